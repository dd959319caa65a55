"""Random numbers as a keyed hash of their position.

Entry i of a draw depends on the key and i but not on the draw's length, so padding a problem with
unused variables leaves its runs unchanged. The hash also costs a small part of Threefry's time to
compile and run on a CPU. It is not cryptographic. Every function takes a JAX key or a `Stream`.

For one i, each round of `derive` can be undone, so distinct keys stay distinct. A stream has 2**32
entries, and a uniform float has 23 random bits in either precision.
"""

import hashlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax._backend.control import fusion_barrier, while_loop

_GOLDEN = np.uint32(0x9E3779B9)


class Stream(NamedTuple):
    """A key as two separate words, whose arithmetic fuses into the draw that uses them."""

    high: Array
    low: Array


Key = Array | Stream


def _mix(word: Array) -> Array:
    """A bijection on 32 bits in which each input bit flips half the output bits.

    It is MurmurHash3's `fmix32` (Austin Appleby, public domain).
    """
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def as_stream(key: Key) -> Stream:
    """The stream of a JAX key of any implementation."""
    if isinstance(key, Stream):
        return key
    data = jax.random.key_data(key)
    if data.shape == (2,):
        return Stream(data[0], data[1])
    if data.shape != (4,):
        raise ValueError(f"expected one random key, got a batch of shape {data.shape[:-1]}")
    return Stream(data[0] ^ _mix(data[2]), data[1] ^ _mix(data[3]))


def as_jax_key(key: Key) -> Array:
    """A key for `jax.random`."""
    return jax.random.wrap_key_data(jnp.stack(derive(key, 0)), impl="threefry2x32")


def key_words(key: Key, count: int) -> Array:
    """The data `(count, 2)` of independent keys for `jax.random`."""
    return jnp.stack(derive(key, lax.iota(jnp.uint32, count)), axis=-1)


def derive(key: Key, number: int | Array) -> Stream:
    """The independent stream with this number."""
    high, low = as_stream(key)
    high = high ^ _mix(low + (jnp.asarray(number).astype(jnp.uint32) + 1) * _GOLDEN)
    low = low ^ _mix(high + _GOLDEN)
    return Stream(high ^ _mix(low), low)


def split(key: Key, count: int = 2) -> list[Stream]:
    """`count` independent streams. A draw mixes its key well, so distant constants suffice here."""
    high, low = as_stream(key)
    salts = np.frombuffer(hashlib.shake_128().digest(8 * count), "<u4").reshape(count, 2)
    return [Stream(low + first, high * _GOLDEN + second) for first, second in salts]


def bits(key: Key, count: int) -> Array:
    """Uniform 32-bit words."""
    return derive(key, lax.iota(jnp.uint32, count)).high


def to_unit(words: Array) -> Array:
    """Floats strictly between 0 and 1 from the top 23 bits, the same in either precision."""
    return ((words >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def uniform(key: Key, count: int) -> Array:
    """Uniform floats strictly between 0 and 1."""
    return to_unit(bits(key, count))


def below(key: Key, count: int, limit: int | Array) -> Array:
    """Integers from 0 to `limit - 1`, uniform to within `limit / 2**32`."""
    limits = jnp.broadcast_to(jnp.asarray(limit).astype(jnp.uint32), (count,))
    return (bits(key, count) % limits).astype(jnp.int32)


def row_hashes(rows: Array, salt: int) -> Array:
    """A hash of each row of integers, which zeros at the end do not change."""
    columns = bits(Stream(jnp.uint32(salt), jnp.uint32(1)), rows.shape[1])[None]
    words = rows.astype(jnp.uint32)
    return jnp.where(words == 0, 0, _mix(_mix(words) ^ columns)).sum(axis=1, dtype=jnp.uint32)


def as_matrix(draw: Array, rows: int) -> Array:
    """A draw as a matrix, filled column by column: more columns leave the first unchanged."""
    return fusion_barrier(draw).reshape(-1, rows).T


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
