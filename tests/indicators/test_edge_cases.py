import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo

NAN, INF = np.nan, np.inf


def test_every_row_order_gives_the_same_volume():
    orders = list(itertools.permutations([(1, 3, 0), (1, 0, 2), (2, 1, 0)]))
    assert mo.hypervolume(orders, (4, 4, 4)).tolist() == [38] * 6


@pytest.mark.parametrize(
    ("points", "ref", "maximize", "volume", "contributions"),
    [
        ([(1, 1), (2, 2)], (3, 3), False, 4, [3, 0]),
        ([(1, 4), (3, 1), (3, 1)], (5, 5), False, 10, [2, 0, 0]),
        ([(6, 6), (5, 1)], (5, 5), False, 0, [0, 0]),
        ([], (5, 5), False, 0, []),
        ([(-3, -1, -2)], (0, 0, 0), False, 6, [6]),
        ([(1, 4), (3, 6)], (5, 2), [False, True], 12, [4, 4]),
        ([(1, 4), (3, 6)], 0, True, 18, [0, 14]),
        ([(2,), (3,)], (7,), False, 5, [1, 0]),
        ([(1, 1), (0, INF)], (3, 3), False, 4, [4, 0]),
        ([(1, 1), (-INF, 2)], (3, 3), False, INF, [2, INF]),
        ([(-0.0, 1), (0.0, 0)], (3, 3), False, 9, [0, 3]),
    ],
)
def test_known_values(points, ref, maximize, volume, contributions):
    assert mo.hypervolume(points, ref, maximize=maximize) == volume
    assert mo.hv_contributions(points, ref, maximize=maximize).tolist() == contributions


@pytest.mark.parametrize("m", [1, 2, 3])
def test_rows_that_do_not_count_reach_neither_value_nor_gradient(m):
    points = np.repeat(np.float32([[1], [NAN], [INF], [3], [4]]), m, axis=1)
    masks = np.array([[1, 0, 1, 1, 1], [0, 0, 1, 1, 1], [0, 0, 0, 0, 0], [1, 1, 1, 1, 1]], bool)

    def volume(points, ref, mask):
        return mo.hypervolume(points, ref, mask=mask)

    each = jax.jit(jax.vmap(jax.value_and_grad(volume, (0, 1)), (None, None, 0)))
    values, (by_point, by_ref) = each(points, np.full(m, 3, np.float32), masks)
    np.testing.assert_array_equal(values, [2**m, 0, 0, NAN])
    np.testing.assert_array_equal(by_point[0], [[-(2 ** (m - 1))] * m] + [[0] * m] * 4)
    np.testing.assert_array_equal(by_ref[0], [2 ** (m - 1)] * m)
    assert not by_point[1:3].any()
    assert not by_ref[1:3].any()


def test_an_unmasked_nan_at_any_index():
    sets = np.tile([[1.0, 3], [2, 2], [3, 3]], (6, 1, 1))
    sets.reshape(6, 6)[np.diag_indices(6)] = NAN
    broken = np.isnan(sets).any(axis=2)
    assert np.isnan(mo.hypervolume(sets, [4, 4])).all()
    assert np.isnan(mo.hv_contributions(sets, [4, 4])).all()
    assert not mo.is_nondominated(sets)[broken].any()
    ranks = np.asarray(mo.pareto_rank(sets))
    assert (ranks[broken] > ranks[~broken].reshape(6, 2).max(axis=1)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_wide_input_is_rounded_only_at_the_end(dtype):
    points = np.array([[1, 3], [2, 2], [2, 3]], dtype) + 10**9
    ref = np.array([4, 4], dtype) + 10**9
    volume = mo.hypervolume(points, ref)
    assert (volume, volume.dtype) == (5, np.float32)
    assert jax.jit(lambda: mo.hypervolume(points, ref))() == 5
    assert mo.hv_contributions(points, ref).tolist() == [1, 2, 0]
    assert mo.pareto_rank(points).tolist() == [0, 0, 1]
    assert mo.is_nondominated(points).tolist() == [True, True, False]
    assert mo.igd(points[:1], points[2:]) == 1
    assert not jax.config.jax_enable_x64


def test_batches_broadcast():
    points = jnp.array([[1.0, 2], [2, 1]])
    refs, masks = np.array([[[3, 3]], [[4, 4]]]), np.array([[True, True], [True, False]])
    assert mo.hypervolume(points, refs, mask=masks).tolist() == [[3, 2], [8, 6]]
    assert mo.hypervolume(np.zeros((0, 2, 2)), [1, 1]).shape == (0,)


def test_the_input_may_change_once_the_call_has_returned():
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
