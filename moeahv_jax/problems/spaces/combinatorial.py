"""Bits, subsets and permutations."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.random import Key, as_matrix
from moeahv_jax._util.checks import MOST_VARIABLES, check_count
from moeahv_jax._util.pytree import pytree, static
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


# Their places leave enough of a random word to rank them by.
_MOST_THINGS = 10**6


@pytree
class Subset(ArraySpace):
    """The subsets of `k` out of `n` items. A candidate is `n` booleans, of which `k` are True.

    Args:
        n: the number of items.
        k: the size of a subset, or the pair `(fewest, most)`. All sizes in that range are drawn
            equally often.

    Examples:
        >>> import jax
        >>> Subset(10, 3).sample(jax.random.key(0), 2).sum(axis=1).tolist()
        [3, 3]
        >>> sorted(set(Subset(10, (2, 4)).sample(jax.random.key(0), 50).sum(axis=1).tolist()))
        [2, 3, 4]
    """

    k: int | tuple[int, int] = static()

    def __init__(self, n: int, k: int | Sequence[int]) -> None:
        n = check_count("the number of things", n, 1, _MOST_THINGS)
        if np.shape(k) not in ((), (2,)):
            raise TypeError(f"k must be a number, or the pair (fewest, most); got {k!r}")
        ends: Any = k if np.ndim(k) else (k, k)
        fewest, most = (check_count("k", end, 0, n) for end in ends)
        if fewest > most:
            raise ValueError(f"k is (fewest, most), but {fewest} is more than {most}")
        vars(self).update(shape=(n,), size=n, k=fewest if fewest == most else (fewest, most))

    @property
    def _sizes(self) -> tuple[int, int]:
        """The fewest and the most members."""
        return self.k if isinstance(self.k, tuple) else (self.k, self.k)

    def sample(self, key: Key, count: int) -> Array:
        fewest, most = self._sizes
        sizes = jnp.full(count, fewest)
        if fewest < most:
            sizes += random.below(random.derive(key, 0), count, most - fewest + 1)
        return self._some_of(key, jnp.ones((count, self.n_var), bool), sizes)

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
        (fewest, most), sizes = self._sizes, x.sum(axis=1)
        return ((x == 0) | (x == 1)).all(axis=1) & (sizes >= fewest) & (sizes <= most)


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
