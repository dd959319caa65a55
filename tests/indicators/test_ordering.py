import jax
import numpy as np
import pytest

from moeahv_jax._backend.sorting import _order_by_radix, count_ahead, sort_rows, stable_rank

pytestmark = pytest.mark.usefixtures("backend")


def test_the_sort_of_leading_bits_needs_no_repair_for_32_bits():
    # A repair would hide a wrong digit from every other test, and only cost time.
    rng = np.random.default_rng(0)
    keys = rng.integers(-(2**31), 2**31, 900, np.int32) >> rng.integers(0, 31, 900, np.int32)
    order = jax.jit(lambda k: _order_by_radix([k], 40))(keys)
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))


def test_a_large_population_is_ranked_within_its_groups():
    rng = np.random.default_rng(0)
    keys, group = rng.integers(0, 50, (2, 2100), np.int32)
    value = rng.choice(np.float32([0.0, -0.0, 1, np.inf]), 2100)
    alone, within, place = jax.jit(
        lambda k, g, v: (count_ahead(k), count_ahead(k, g, v), stable_rank(v, k))
    )(keys, group, value)
    lower = keys[None] < keys[:, None]
    same = (group[None] == group[:, None]) & (value[None] == value[:, None])
    np.testing.assert_array_equal([alone, within], [lower.sum(axis=1), (lower & same).sum(axis=1)])
    np.testing.assert_array_equal(np.argsort(place), np.lexsort([keys, value]))


def test_rows_that_float32_cannot_tell_apart(x64):
    values = np.array([1 + 1e-12, 1, 2e300, 1e300, -1e300, 2e-300, 1e-300, -1e-300, 0.0, -0.0, 1])
    points = np.stack([values, -np.arange(11.0)], axis=1)
    order, _ = jax.jit(sort_rows)(points, np.ones(11, bool))
    np.testing.assert_array_equal(order, np.lexsort(points.T[::-1]))
