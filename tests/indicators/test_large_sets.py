"""Clouds, sweeps and the real work: all that only sets of some size meet."""

import itertools

import jax
import moocore
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import moeahv_jax as mo
from moeahv_jax._backend import numpy_backend, sweeps
from moeahv_jax._geometry.boxtree import walk
from moeahv_jax._geometry.grid import make_grid
from moeahv_jax._util.arrays import in_numpy_backend
from moeahv_jax.indicators import _call, _segments, _thinning, _work_limit
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")


def clouds(seed, n, m):
    """Uniform, a shell around a front, a coarse grid with many copies, and one long chain."""
    rng = np.random.default_rng(seed)
    shell = oracles.sphere(rng, n, m) * rng.uniform(0.8, 1.2, (n, 1))
    chain = rng.permutation(np.sort(rng.random((n, m)), axis=0))
    return np.stack([1.2 * rng.random((n, m)), shell, rng.integers(1, 9, (n, m)) / 7, chain])


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(2, 5), st.integers(0, 3), st.booleans())
def test_thinning_changes_no_result(seed, m, kind, masked):
    points, rng = clouds(seed, 1200, m)[kind], np.random.default_rng(seed)
    mask, flags = rng.random(1200) < (0.7 if masked else 1), rng.random(m) < 0.5
    signs, ref, rows = np.where(flags, -1, 1), np.full(m, 1.1), points[mask]
    given = np.where(mask[:, None], points * signs, np.nan)
    options = {"mask": mask if masked else None, "maximize": flags}
    with _call.called_once():
        front = mo.is_nondominated(given, **options)
        volume = mo.hypervolume(given, ref * signs, **options)
        own = mo.hv_contributions(given, ref * signs, **options)
        gain = mo.hv_improvement([0.1 * signs], given, ref * signs, **options)
    np.testing.assert_array_equal(front[mask], moocore.is_nondominated(rows, keep_weakly=True))
    np.testing.assert_allclose(volume, moocore.hypervolume(rows, ref=ref), 1e-12)
    np.testing.assert_allclose(volume + gain, moocore.hypervolume([*rows, [0.1] * m], ref=ref))
    assert not front[~mask].any() and not own[~front].any()
    for row in rng.choice(np.flatnonzero(front), 4):
        without = moocore.hypervolume(points[mask & (np.arange(1200) != row)], ref=ref)
        np.testing.assert_allclose(own[row], volume - without, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("depth", [1, 2])
def test_a_grid_drops_only_rows_with_enough_dominators(dtype, m, depth):
    rng, largest, dropped = np.random.default_rng(m), np.finfo(dtype).max, 0
    for share, odd in itertools.product([0.01, 0.7], [np.inf, -np.inf, np.nan, -0.0, largest]):
        sets, mask = clouds(m, 600, m).astype(dtype), rng.random((4, 600)) < 0.9
        sets[rng.random(sets.shape) < share] = odd
        sets[0, :9, 0], sets[3, :, 1] = -largest, 0
        left = _thinning._left_by_floors(sets, mask, depth)
        dropped += mask.sum() - sum(map(len, left))
        for points, own, rows in zip(sets, mask, left, strict=True):
            a, b = points[rows, None], points[np.setdiff1d(np.flatnonzero(own), rows)]
            assert own[rows].all()
            assert (((a <= b).all(-1) & (a < b).any(-1)).sum(axis=0) >= depth).all()
    assert dropped > 3000


def test_a_batch_is_thinned_set_by_set_and_nan_still_shows(compiled):
    points, refs = clouds(0, 9000, 2).reshape(2, 2, 9000, 2), np.array([[[1.1, 1.1]], [[1, 0.9]]])
    points[0, 1, 77, 0], mask = np.nan, np.arange(9000) != 5
    volumes, own = (f(points, refs, mask=mask) for f in (mo.hypervolume, mo.hv_contributions))
    assert compiled == [] and own.shape == (2, 2, 9000) and isinstance(own, np.ndarray)
    assert np.isnan(volumes[0, 1]) and (np.isnan(np.asarray(own)[0, 1]) == mask).all()
    for at in ((0, 0), (1, 0), (1, 1)):
        rows, ref = points[at][mask], refs[at[0], 0]
        np.testing.assert_allclose(volumes[at], moocore.hypervolume(rows, ref=ref), 1e-12)
        expected = moocore.hv_contributions(rows, ref=ref, ignore_dominated=False)
        np.testing.assert_allclose(np.asarray(own)[at][mask], expected, atol=2e-8)
    assert np.isnan(mo.hv_contributions(points[0, 0], [np.nan, 1])).all()
    assert mo.hypervolume(points[0, 0], [0, 0]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2, 3])
def test_the_sweep_finds_moocores_fronts(m):
    sets, mask = clouds(m, 2100, m), np.arange(2100) % 7 > 0
    # moocore wants two objectives.
    expected = [moocore.pareto_rank(np.tile(points[mask], 1 + (m == 1))) for points in sets]
    compiled = jax.jit(jax.vmap(lambda points: mo.pareto_rank(points, mask=mask)))(sets)
    with _call.called_once():
        for ranks in (np.asarray(compiled), mo.pareto_rank(sets, mask=mask)):
            np.testing.assert_array_equal(ranks[:, mask], expected)
            assert (ranks[:, ~mask] == 2100).all()


def test_the_traced_front_of_many_objectives():
    sets = clouds(0, 700, 5)
    expected = [moocore.is_nondominated(points, keep_weakly=True) for points in sets]
    np.testing.assert_array_equal(jax.jit(mo.is_nondominated)(sets), expected)


@pytest.mark.slow
def test_a_traced_cloud_has_the_value_and_gradient_of_its_front():
    function, ref = jax.jit(jax.value_and_grad(mo.hypervolume)), np.full(4, 1.1)
    for points in (clouds(0, 4100, 4)[0], oracles.sphere(np.random.default_rng(0), 4100, 4)):
        value, grads = function(points, ref)
        np.testing.assert_allclose(value, moocore.hypervolume(points, ref=ref), 1e-12)
        np.testing.assert_allclose(np.vdot(grads, points - 1.1), 4 * value, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "accelerator", "numpy"])
def test_large_fronts_with_ties_in_many_objectives(backend, monkeypatch):
    # Past 511 rows, the table of rows below a rank has one entry for several ranks.
    monkeypatch.setenv("MOEAHV_KERNELS", "" if backend == "numpy" else backend)
    rng, ref = np.random.default_rng(0), np.full(4, 41.0)
    lattice = rng.multinomial(40, np.full(4, 0.25), 1100) * 1.0  # A front, with many copies.
    mask = rng.random(1100) < 0.9

    def both(points):
        return mo.hypervolume(points, ref, mask=mask), mo.hv_contributions(points, ref, mask=mask)

    measure = _call.called_once()(both) if backend == "numpy" else jax.jit(both)
    for points in (lattice, 40 * oracles.sphere(rng, 1100, 4), np.round(lattice / 3) * 3):
        volume, own = map(np.asarray, measure(points))
        np.testing.assert_allclose(volume, moocore.hypervolume(points[mask], ref=ref), 1e-12)
        for row in [*np.argsort(-own)[:3], *rng.choice(1100, 5)]:
            without = moocore.hypervolume(points[mask & (np.arange(1100) != row)], ref=ref)
            np.testing.assert_allclose(own[row], volume - without, atol=1e-7)


def with_operation_count(folder, function, *arguments):
    """The results, and how many operations XLA ran. A native loop is one, however long it is."""
    program = jax.jit(function).lower(*arguments).compile()
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with jax.profiler.trace(folder, profiler_options=options):
        results = jax.block_until_ready(program(*arguments))
    profile = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    return results, sum(1 for plane in profile.planes for line in plane.lines for _ in line.events)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("n", "m"), [(40, 8), (12_000, 4)])
def test_a_cpu_walks_the_tree_in_a_native_loop(n, m, tmp_path):
    # Many objectives make the loop's body large, and many points its tables.
    points = oracles.sphere(np.random.default_rng(0), n, m)
    volume, operations = with_operation_count(tmp_path, mo.hypervolume, points, 1.1)
    assert 10 < operations < 20_000
    np.testing.assert_allclose(volume, moocore.hypervolume(points, ref=1.1), 1e-12)


@pytest.mark.slow
def test_traced_clouds_have_the_results_of_concrete_ones():
    sets, mask = clouds(0, 17_000, 2)[[0, 1, 2, 3, 0]], np.arange(17_000) % 7 > 0
    sets[4, 1, 0] = np.nan

    def results(points):
        return mo.is_nondominated(points, mask=mask), mo.hv_contributions(points, 1.1, mask=mask)

    for traced, concrete in zip(jax.jit(results)(sets), results(sets), strict=True):
        np.testing.assert_allclose(traced, concrete, 1e-12)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("n", [3000, 70_000])
def test_each_sweep_is_one_native_loop_and_right(n, tmp_path):
    # Otherwise it would still be right, and take seconds where it should take milliseconds.
    y, z, x = (np.random.default_rng(k).permutation(n).astype(np.int32) for k in range(3))

    def swept(y, z, x):
        fronts = [sweeps.fronts_in_sweep(ranks) for ranks in ([y], [y, z])]
        return fronts, sweeps.order_by_digits(y, np.arange(n, dtype=np.int32), x)

    (fronts, moved), operations = with_operation_count(tmp_path, swept, y, z, x)
    assert 3 < operations < 1000
    # A row's answers depend only on the rows before it, so the first rows can be checked alone.
    first = [y[:3000], z[:3000]]
    expected = [numpy_backend.fronts_in_sweep(ranks) for ranks in (first[:1], first)]
    np.testing.assert_array_equal(np.array(fronts)[:, :3000], expected)
    np.testing.assert_array_equal(moved, x[np.argsort(y)])


@pytest.mark.parametrize(("n", "m", "owners"), [(600, 5, False), (60, 9, False), (150, 6, True)])
def test_the_number_of_boxes_is_estimated_well(n, m, owners):
    with in_numpy_backend():
        points = oracles.sphere(np.random.default_rng(0), n, m)
        grid = make_grid(points, np.full(m, 1.1), np.ones(n, bool))
        boxes = walk(grid, lambda count, block: count + block.free.valid.sum(), 0, owners=owners)
        assert boxes > 20_000
        assert 0.7 < _work_limit.count_steps(grid, owners, np.inf) / boxes < 1.4


def test_ordinary_sets_past_the_limit_of_their_shape_are_measured():
    points = np.random.default_rng(0).random((20_000, 5))
    with _call.called_once():
        volume = mo.hypervolume(points, 1)
    np.testing.assert_allclose(volume, moocore.hypervolume(points, ref=[1] * 5), 1e-12)
    with pytest.raises(ValueError, match="20,000 points in 5-D"):
        jax.jit(mo.hypervolume)(points, 1)


@pytest.mark.parametrize("name", ["hypervolume", "hv_contributions"])
def test_long_work_goes_in_segments_and_shows_a_bar(name, monkeypatch, capsys):
    monkeypatch.setattr(_segments, "_SEGMENT_BOXES", 5000)
    sets, ref = oracles.sphere(np.random.default_rng(0), 3, 280, 6), np.full(6, 1.1)
    sets[1, 0, 0] = np.nan
    found = getattr(mo, name)(sets, ref, max_work=2e6, progress=True)
    assert "100%" in capsys.readouterr().err and np.isnan(found[1]).all()
    volume = moocore.hypervolume(sets[2], ref=ref)
    if name == "hypervolume":
        np.testing.assert_allclose(found[2], volume, 1e-12)
    else:
        without = [moocore.hypervolume(np.delete(sets[2], k, 0), ref=ref) for k in range(5)]
        np.testing.assert_allclose(found[2, :5], volume - np.array(without), atol=1e-13)


@pytest.mark.parametrize("shape", [(1000, 15), (20_000, 8), (3, 400, 12)])
def test_hopeless_sets_are_refused_without_compiling(shape, compiled):
    with pytest.raises(ValueError, match=r"points that matter.*hv_estimate"):
        mo.hypervolume(oracles.sphere(np.random.default_rng(0), *shape), 1.1)
    assert compiled == []
