import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo

NAN, INF = np.nan, np.inf


CASES = [
    *(
        (order, (4, 4, 4), 38, None)
        for order in itertools.permutations([(1, 3, 0), (1, 0, 2), (2, 1, 0)])
    ),
    ([(1, 1), (2, 2)], (3, 3), 4, [3, 0]),
    ([(1, 4), (3, 1), (3, 1)], (5, 5), 10, [2, 0, 0]),
    ([(6, 6), (5, 1)], (5, 5), 0, [0, 0]),
    ([], (5, 5), 0, []),
    ([(-3, -1, -2)], (0, 0, 0), 6, [6]),
    ([(2,), (3,)], (7,), 5, [1, 0]),
    ([(1, 1), (0, INF)], (3, 3), 4, [4, 0]),
    ([(1, 1), (-INF, 2)], (3, 3), INF, [2, INF]),
    ([(-0.0, 1), (0.0, 0)], (3, 3), 9, [0, 3]),
    ([(1, 1), (NAN, 0)], (3, 3), NAN, [NAN, NAN]),
]


@pytest.mark.parametrize(
    ("n", "m"),
    [
        (4, 1),
        (4, 2),
        (4, 3),
        (4, 5),
        *(pytest.param(800, m, marks=pytest.mark.slow) for m in (2, 3)),
    ],
)
def test_known_values_in_every_kernel(backend, n, m):
    """Each case gets further objectives of length 1, and masked rows of NaN."""

    @jax.jit
    def measure(points, ref, mask):
        volume = jax.value_and_grad(lambda p, r: mo.hypervolume(p, r, mask=mask), (0, 1))
        return *volume(points, ref), mo.hv_contributions(points, ref, mask=mask)

    for rows, corner, volume, contributions in (case for case in CASES if len(case[1]) <= m):
        points, ref = np.full((n, m), NAN, np.float32), np.ones(m, np.float32)
        mask = np.arange(n) >= n - len(rows)
        points[mask] = 0
        points[mask, : len(corner)], ref[: len(corner)] = (
            np.reshape(rows, (-1, len(corner))),
            corner,
        )
        value, (by_point, by_ref), values = jax.device_get(measure(points, ref, mask))
        np.testing.assert_equal(value, volume)
        assert not values[~mask].any()
        if contributions is not None:
            np.testing.assert_array_equal(values[mask], contributions)
        if np.isfinite(volume):
            assert not by_point[~(mask & (points < ref).all(axis=1))].any()
            # Moving points and reference together changes nothing.
            np.testing.assert_array_equal(by_ref, -by_point.sum(axis=0))
            assert by_ref[-1] == volume or len(corner) == m


def test_lists_signs_and_a_single_number_as_reference(every_backend):
    assert mo.hypervolume([], (5, 5)) == 0
    assert mo.hv_contributions([], (5, 5)).shape == (0,)
    assert mo.hypervolume([(1, 4), (3, 6)], (5, 2), maximize=[False, True]) == 12
    assert mo.hv_contributions([(1, 4), (3, 6)], 0, maximize=True).tolist() == [0, 14]


def test_an_unmasked_nan_at_any_index(every_backend):
    sets = np.tile([[1.0, 3], [2, 2], [3, 3]], (6, 1, 1))
    sets.reshape(6, 6)[np.diag_indices(6)] = NAN
    broken = np.isnan(sets).any(axis=2)
    assert np.isnan(mo.hypervolume(sets, [4, 4])).all()
    assert np.isnan(mo.hv_contributions(sets, [4, 4])).all()
    assert not mo.is_nondominated(sets)[broken].any()
    ranks = np.asarray(mo.pareto_rank(sets))
    assert (ranks[broken] > ranks[~broken].reshape(6, 2).max(axis=1)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_wide_input_is_not_rounded(every_backend, dtype):
    points = np.array([[1, 3], [2, 2], [2, 3]], dtype) + 10**9
    ref = np.array([4, 4], dtype) + 10**9
    volume = mo.hypervolume(points, ref)
    assert (volume, volume.dtype) == (5, np.float64)
    assert jax.jit(lambda: mo.hypervolume(points, ref))() == 5
    assert mo.hv_contributions(points, ref).tolist() == [1, 2, 0]
    assert mo.pareto_rank(points).tolist() == [0, 0, 1]
    assert mo.is_nondominated(points).tolist() == [True, True, False]
    assert mo.igd(points[:1], points[2:]) == 1
    assert not jax.config.jax_enable_x64


def test_batches_broadcast(every_backend):
    points = jnp.array([[1.0, 2], [2, 1]])
    refs, masks = np.array([[[3, 3]], [[4, 4]]]), np.array([[True, True], [True, False]])
    assert mo.hypervolume(points, refs, mask=masks).tolist() == [[3, 2], [8, 6]]
    assert mo.hypervolume(np.zeros((0, 2, 2)), [1, 1]).shape == (0,)


def test_the_input_may_change_once_the_call_has_returned(every_backend):
    points = np.ones((2, 2))
    volume = mo.hypervolume(points, [3, 3])
    points[:] = 0
    assert volume == 4


@pytest.mark.parametrize(
    ("points", "ref", "options", "message"),
    [
        ([[1, 2]], [3, 3, 3], {}, r"\(1, 2\).*\(3,\)"),
        ([1, 2], [3, 3], {}, r"points has shape \(2,\) and ref has shape \(2,\)"),
        ([[1, 2]], [3, 3], {"mask": [True, False]}, r"mask has shape \(2,\)"),
        ([[1, 2]], [3, 3], {"mask": [1]}, "mask must be boolean"),
        ([[1, 2]], [3, 3], {"maximize": [True]}, "2 objectives"),
        ([[1, 2]], [3, 3], {"maximize": "yes"}, "maximize"),
        ([[1, 2], [1]], [3, 3], {}, "rectangular"),
        ([["a", "b"]], [3, 3], {}, "real numbers"),
        (np.ones((2, 1, 2)), np.ones((3, 2)), {}, "do not broadcast"),
    ],
)
def test_bad_input_is_named(points, ref, options, message, compiled):
    with pytest.raises((ValueError, TypeError), match=message):
        mo.hypervolume(points, ref, **options)
    assert not compiled


@pytest.mark.parametrize("m", [1, 2, 3, 4, 7])
def test_an_empty_set_however_often_it_comes(every_backend, m):
    empty, one = np.zeros((0, m)), np.full((1, m), 0.5)
    for _ in range(3):
        assert mo.hypervolume(empty, 1.0) == 0
        assert mo.hv_contributions(empty, 1.0).shape == mo.pareto_rank(empty).shape == (0,)
        assert mo.hv_improvement(one, empty, 1.0).tolist() == [0.5**m]
    assert mo.hypervolume(np.zeros((2, 0, m)), 1.0).tolist() == [0, 0]
