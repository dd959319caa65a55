"""Permutations."""

import jax.numpy as jnp
from jax import Array

from moeahv_jax._util.checks import MOST_VARIABLES, check_count
from moeahv_jax._util.pytree import pytree
from moeahv_jax._util.random import Key
from moeahv_jax.problems.spaces.base import ArraySpace


@pytree
class Permutation(ArraySpace):
    """The orderings of `n` items. A candidate holds each number from 0 to `n - 1` once.

    Args:
        n: the number of items.

    Examples:
        >>> Permutation(8).n_var
        8
    """

    def __init__(self, n: int) -> None:
        n = check_count("the length of a permutation", n, 1, MOST_VARIABLES)
        vars(self).update(shape=(n,), size=n)

    def sample(self, key: Key, count: int) -> Array:
        place = jnp.arange(self.n_var)[None]
        keys = jnp.where(place < self.size, self._shares(key, count), place.astype(float))
        return jnp.argsort(keys, axis=1).astype(jnp.int32)

    def _contains(self, x: Array) -> Array:
        return (jnp.sort(x, axis=1) == jnp.arange(self.n_var)[None]).all(axis=1)
