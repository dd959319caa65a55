import jax
import numpy as np
import pytest
from scipy import stats

from moeahv_jax._backend import random
from moeahv_jax._backend.random import as_matrix

KEY = jax.random.key(0)


def test_uniform_numbers_are_uniform_and_serially_independent():
    u = np.asarray(random.uniform(KEY, 200_000))
    assert 0 < u.min() < u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    for lag in (1, 2, 50, 100):
        cells = np.histogram2d(u[:-lag], u[lag:], bins=16)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-3


def test_streams_of_neighbouring_seeds_and_numbers_are_unrelated():
    def draw(seed, number):
        return random.bits(random.derive(jax.random.key(seed), number), 32)

    numbers = np.arange(64)
    words = np.asarray(jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(numbers, numbers))
    assert len(np.unique(words)) > words.size - 12
    for axis in range(3):
        flips = np.delete(words, 0, axis) ^ np.delete(words, -1, axis)
        shares = [(flips >> bit & 1).mean() for bit in range(32)]
        np.testing.assert_allclose(shares, 0.5, atol=0.006)


def test_more_columns_leave_the_first_unchanged():
    narrow, wide = (as_matrix(random.uniform(KEY, 5 * d), 5) for d in (3, 8))
    np.testing.assert_array_equal(narrow, wide[:, :3])


def test_every_kind_of_key_works_and_a_batch_is_refused():
    np.testing.assert_array_equal(random.bits(jax.random.PRNGKey(0), 4), random.bits(KEY, 4))
    first, second = (random.bits(jax.random.key(seed, impl="rbg"), 4) for seed in (1, 2))
    assert (first != second).all()
    with pytest.raises(ValueError, match="one random key"):
        random.bits(jax.random.split(KEY, 2), 4)
