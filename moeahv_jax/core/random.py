"""Random numbers as a keyed hash of their position.

Entry i of a draw depends on the key and i but not on the draw's length, so padding a problem with
unused variables leaves its runs unchanged. The hash also costs a small part of Threefry's time to
compile and run on a CPU. It is not cryptographic. Keys are ordinary JAX keys.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax.core.loops import materialise

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(word: Array) -> Array:
    """A bijection on 32 bits in which each input bit flips half the output bits."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _words(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key)
    if data.shape == (2,):
        return data[0], data[1]
    if data.shape != (4,):
        raise ValueError(f"expected one random key, got a batch of shape {data.shape[:-1]}")
    return data[0] ^ _mix(data[2]), data[1] ^ _mix(data[3])


def _absorb(high: Array, low: Array, number: Array) -> tuple[Array, Array]:
    high = high ^ _mix(low + (number + 1) * _GOLDEN)
    low = low ^ _mix(high + _GOLDEN)
    return high ^ _mix(low), low


def derive(key: Array, number: int | Array) -> Array:
    """The key of the independent stream with this number."""
    words = _absorb(*_words(key), jnp.asarray(number).astype(jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def split(key: Array, count: int = 2) -> list[Array]:
    """The keys of `count` independent streams."""
    return [derive(key, number) for number in range(count)]


def bits(key: Array, count: int) -> Array:
    """Uniform 32-bit words."""
    return _absorb(*_words(key), lax.iota(jnp.uint32, count))[0]


def as_rows(draw: Array, rows: int) -> Array:
    """A draw as a matrix, filled column by column: more columns leave the first unchanged."""
    return materialise(draw).reshape(-1, rows).T


def to_unit(words: Array) -> Array:
    """Floats strictly between 0 and 1 from the top 23 bits, the same in either precision."""
    return ((words >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def uniform(key: Array, count: int) -> Array:
    """Uniform floats strictly between 0 and 1."""
    return to_unit(bits(key, count))


def below(key: Array, count: int, limit: int | Array) -> Array:
    """Integers from 0 to `limit - 1`, uniform to within `limit / 2**32`."""
    limits = jnp.broadcast_to(jnp.asarray(limit).astype(jnp.uint32), (count,))
    return (bits(key, count) % limits).astype(jnp.int32)
