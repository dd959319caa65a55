import functools
from fractions import Fraction

import jax
import moocore
import numpy as np
import pytest
from hypothesis import given

import moeahv_jax as mo
from moeahv_jax._backend.sorting import counting_limit
from moeahv_jax._geometry.quadrant import pairs_limit
from moeahv_jax.indicators._call import called_once
from tests import oracles

TOLERANCE = {"float32": 1e-5, "float64": 1e-12}


def check_against_moocore(n, m, precision):
    sets, ref = oracles.assorted_sets(0, n, m).astype(precision), np.full(m, 1.1, precision)
    volumes, contributions = mo.hypervolume(sets, ref), mo.hv_contributions(sets, ref)
    assert volumes.dtype == contributions.dtype == precision
    for points, volume, values in zip(sets, volumes, contributions, strict=True):
        assert volume == pytest.approx(moocore.hypervolume(points, ref=ref), TOLERANCE[precision])
        expected = oracles.moocore_contributions(points, ref)
        # moocore subtracts volumes here, and so has an error of its own.
        allowed = TOLERANCE[precision] * expected.max() + 2e-14 * volume
        np.testing.assert_allclose(values, expected, rtol=0, atol=allowed)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("m", "precision"), [(2, "float64"), (3, "float32")], indirect=["precision"]
)
def test_agrees_with_moocore(every_backend, m, precision):
    check_against_moocore(100, m, precision)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "m", "dtype"),
    [
        (255, 3, "float32"),  # The last size whose ranks fit a byte.
        ("quadrant", 3, "float32"),
        ("past quadrant", 3, "float64"),
        ("counting", 2, "float32"),
        ("past counting", 2, "float32"),
        ("past counting", 3, "float32"),
        (260, 4, "float64"),
        (30, 5, "float32"),
        (12, 9, "float64"),
    ],
)
def test_each_kernel_on_both_sides_of_its_limits(backend, n, m, dtype):
    limits = {"quadrant": pairs_limit(), "counting": counting_limit()}
    n = (limits | {f"past {name}": limit + 1 for name, limit in limits.items()}).get(n, n)
    with jax.enable_x64(dtype == "float64"):
        check_against_moocore(n, m, dtype)


@pytest.mark.optimised
@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.slow
def test_a_large_set_with_near_ties_needs_little_memory(m, x64, backend):
    rng, n = np.random.default_rng(0), 70_000
    points, ref = oracles.sphere(rng, n, m), np.full(m, 1.1)
    points[1:4000:2] = points[:4000:2] + 1e-13 * rng.normal(size=(2000, m))
    points = points[moocore.is_nondominated(points)][:68_000]

    def everything(p):
        return jax.value_and_grad(mo.hypervolume)(p, ref), mo.hv_contributions(p, ref)

    program = jax.jit(everything).lower(points).compile()
    # The CPU's compiler stores the accelerator's blocks of 256 pairs a row; CUDA's does not.
    each = 16_000 if backend == "accelerator" else 2000
    assert program.memory_analysis().temp_size_in_bytes < each * n
    (volume, grads), contributions = jax.device_get(program(points))
    assert volume == pytest.approx(moocore.hypervolume(points, ref=ref), 1e-12)
    # The volume is homogeneous of degree m in the distances to the reference.
    assert np.vdot(grads, points - ref) == pytest.approx(m * volume, 1e-10)
    expected = moocore.hv_contributions(points, ref=ref)
    np.testing.assert_allclose(contributions, expected, rtol=0, atol=1e-12 * expected.max())


def test_work_past_the_limit_is_refused_before_compiling(every_backend, compiled):
    for function, n, m in [(mo.hypervolume, 1000, 10), (mo.hv_contributions, 9000, 4)]:
        with pytest.raises(ValueError, match=r"use hv_estimate.*max_work=None"):
            jax.jit(function)(np.zeros((n, m)), 1)
        lifted = functools.partial(function, ref=1, max_work=None)
        assert jax.eval_shape(lifted, np.zeros((n, m), np.float32)).dtype == np.float32
    with pytest.raises(ValueError, match="past max_work=1e"):
        mo.hypervolume(oracles.sphere(np.random.default_rng(0), 10, 4), 1, max_work=10)
    assert not compiled


def test_a_set_with_the_most_boxes_fits_the_stack(every_backend, x64):
    # Two fronts in separate pairs of objectives need a box for each pair of their points.
    t = np.linspace(0.1, 0.9, 130)[:, None]
    line, zeros = np.hstack([t, 1 - t]), np.zeros((130, 2))
    points = np.block([[line, zeros], [zeros, line]])[None].repeat(4, axis=0)
    expected = moocore.hypervolume(points[0], ref=[1.1] * 4)
    np.testing.assert_allclose(mo.hypervolume(points, np.full(4, 1.1)), expected, rtol=1e-12)


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_counts_the_cells_of_a_grid(every_backend, m):
    @given(oracles.masked_grids(10, m, 4))
    def check(case):
        points, mask = case
        volume, contributions = oracles.count_cells(points[mask], 4)
        assert mo.hypervolume(points, [4] * m, mask=mask) == volume
        ours = np.asarray(mo.hv_contributions(points, [4] * m, mask=mask))
        assert ours[mask].tolist() == contributions.tolist()
        assert not ours[~mask].any()

    check()


@pytest.mark.slow
def test_agrees_with_pygmo(x64):
    pygmo = pytest.importorskip("pygmo")
    sets, ref = oracles.sphere(np.random.default_rng(1), 4, 100, 3), np.full(3, 1.1)
    theirs = [pygmo.hypervolume(points) for points in sets]
    np.testing.assert_allclose(mo.hypervolume(sets, ref), [h.compute(ref) for h in theirs], 1e-12)
    expected = [h.contributions(ref) for h in theirs]
    np.testing.assert_allclose(mo.hv_contributions(sets, ref), expected, rtol=1e-10)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_a_tiny_contribution_keeps_its_precision(every_backend, m):
    gap = 2.0**-20
    points = np.full((m + 1, m), 1, np.float32)
    points[1:] += (np.eye(m) * gap - (1 - np.eye(m))).astype(np.float32)
    assert Fraction(float(mo.hv_contributions(points, [1000] * m)[0])) == Fraction(gap) ** m


@pytest.mark.slow
def test_sets_that_share_a_walk_keep_their_own_volumes_and_slopes(backend, x64):
    # 90 sets of 50 rows are more than one walk takes.
    sets = oracles.sphere(np.random.default_rng(0), 90 * 50, 4).reshape(90, 50, 4)
    sets[0, 0, 0], sets[1] = -np.inf, 2
    both = jax.vmap(jax.value_and_grad(lambda points: mo.hypervolume(points, 1.1)))
    volumes, grads = jax.device_get(both(sets))
    assert volumes[:2].tolist() == [np.inf, 0]
    sets, volumes, grads = sets[2:], volumes[2:], grads[2:]
    expected = np.array([moocore.hypervolume(one, ref=[1.1] * 4) for one in sets])
    np.testing.assert_allclose(volumes, expected, rtol=1e-12)
    # Euler's theorem: the volume is homogeneous of degree 4 about the reference.
    np.testing.assert_allclose((grads * (sets - 1.1)).sum(axis=(1, 2)), 4 * expected, rtol=1e-12)


def test_an_empty_batch_in_four_objectives(every_backend):
    assert mo.hypervolume(np.zeros((0, 3, 4)), 1).shape == (0,)


@pytest.mark.parametrize(("n", "m"), [(255, 3), (1100, 2), (1100, 3), (60, 4), (30, 5), (12, 9)])
def test_numpy_agrees_with_moocore(n, m, monkeypatch, compiled):
    monkeypatch.delenv("MOEAHV_KERNELS", raising=False)
    with called_once():
        check_against_moocore(n, m, "float64")
    assert not compiled


@pytest.mark.parametrize("m", [2, 3])
def test_a_batch_of_short_sets_is_thinned_to_the_same_values(m, monkeypatch):
    monkeypatch.delenv("MOEAHV_KERNELS", raising=False)
    rng = np.random.default_rng(m)
    sets, mask = rng.integers(0, 50, (5, 600, m)) / 50, rng.random((5, 600)) < 0.8
    sets[~mask], mask[0], sets[1, 7], mask[1, 7] = -1, False, np.nan, True
    with called_once():
        volumes, shares = (f(sets, 1, mask=mask) for f in (mo.hypervolume, mo.hv_contributions))
        fronts = mo.is_nondominated(sets, mask=mask)
    assert volumes[0] == 0 and np.isnan(volumes[1])
    for k in range(2, 5):
        own = sets[k, mask[k]]
        assert volumes[k] == pytest.approx(moocore.hypervolume(own, ref=1), 1e-12)
        expected = oracles.moocore_contributions(own, np.ones(m))
        np.testing.assert_allclose(shares[k, mask[k]], expected, 0, 1e-13)
        np.testing.assert_array_equal(
            fronts[k, mask[k]], moocore.is_nondominated(own, keep_weakly=True)
        )
