"""Random draws that need a primitive of the backend."""

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import vectorised
from moeahv_jax._backend.loops import while_loop
from moeahv_jax._util.random import Key, bits, derive


def as_matrix(draw: Array, rows: int) -> Array:
    """A draw as a matrix, filled column by column: more columns leave the first unchanged."""
    return vectorised(draw).reshape(-1, rows).T


def exactly_below(key: Key, limits: Array) -> Array:
    """An integer below each limit. The few words that would favour low ones are drawn again."""
    limits = limits.astype(jnp.uint32)

    def unfair(words: Array) -> Array:
        return words - words % limits > -limits

    def draw_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        words, number = state
        return jnp.where(unfair(words), bits(derive(key, number), len(words)), words), number + 1

    start = bits(key, len(limits)), jnp.uint32(1 << 31)
    words = while_loop(lambda state: unfair(state[0]).any(), draw_again, start)[0]
    return (words % limits).astype(jnp.int32)
