"""Subsets of a fixed size."""

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.draws import as_matrix
from moeahv_jax._util import random
from moeahv_jax._util.checks import check_count
from moeahv_jax._util.pytree import pytree, static
from moeahv_jax._util.random import Key
from moeahv_jax.problems.spaces.base import ArraySpace

# Their places leave enough of a random word to rank them by.
_MOST_THINGS = 10**6


@pytree
class Subset(ArraySpace):
    """`k` of `n` things; a candidate is `n` booleans, of which exactly `k` are true.

    Args:
        n: how many there are.
        k: how many are chosen.

    Examples:
        >>> import jax
        >>> Subset(10, 3).sample(jax.random.key(0), 2).sum(axis=1).tolist()
        [3, 3]
    """

    k: int = static()

    def __init__(self, n: int, k: int) -> None:
        n = check_count("the number of things", n, 1, _MOST_THINGS)
        vars(self).update(shape=(n,), size=n, k=check_count("k", k, 0, n))

    def sample(self, key: Key, count: int) -> Array:
        return self._some_of(key, jnp.ones((count, self.n_var), bool), jnp.full(count, self.k))

    def _some_of(self, key: Key, flags: Array, counts: Array) -> Array:
        """In each row, so many of the set flags at random."""
        index_bits = self.n_var.bit_length()
        words = as_matrix(random.bits(key, self._draws(len(flags))), len(flags))
        # With its place in the low bits, each is distinct.
        ranked = (words >> (index_bits + 1) << index_bits) | jnp.arange(
            self.n_var, dtype=jnp.uint32
        )[None]
        ranked = jnp.where(flags, ranked, np.uint32(1 << 31))
        last = jnp.take_along_axis(jnp.sort(ranked, axis=1), jnp.maximum(counts - 1, 0)[:, None], 1)
        return flags & (ranked <= last) & (counts > 0)[:, None]

    def _kind(self) -> Hashable:
        return "Subset", self.shape, self.k

    def _contains(self, x: Array) -> Array:
        return ((x == 0) | (x == 1)).all(axis=1) & (x.sum(axis=1) == self.k)
