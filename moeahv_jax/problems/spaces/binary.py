"""Bits."""

import jax.numpy as jnp
from jax import Array

from moeahv_jax._util.checks import MOST_VARIABLES, check_count
from moeahv_jax._util.pytree import pytree
from moeahv_jax._util.random import Key
from moeahv_jax.problems.spaces.base import ArraySpace


@pytree
class Binary(ArraySpace):
    """A space of bits. A candidate is a boolean array.

    Args:
        n: the number of bits.

    Examples:
        >>> Binary(80).n_var
        80
    """

    def __init__(self, n: int) -> None:
        n = check_count("the number of bits", n, 1, MOST_VARIABLES)
        vars(self).update(shape=(n,), size=n)

    def sample(self, key: Key, count: int) -> Array:
        return (self._shares(key, count) < 0.5) & (jnp.arange(self.n_var) < self.size)[None]

    def _contains(self, x: Array) -> Array:
        return ((x == 0) | (x == 1)).all(axis=1)
