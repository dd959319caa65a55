"""Sorting a few thousand integers on a CPU, by Batcher's merge exchange."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from moeahv_jax._backend.barriers import vectorised
from moeahv_jax._backend.loops import scan

# The network has log(n)**2 vectorised passes, which pay while the numbers fit a CPU's first cache.
NETWORK_BYTES = 1 << 14


def _passes(n: int) -> Iterator[tuple[int, int, int]]:
    """In a pass `(bit, value, reach)`, place i meets place i + reach if `i & bit == value`."""
    bits = [1 << k for k in reversed(range((n - 1).bit_length()))]
    for bit in bits:
        yield bit, 0, bit
        yield from ((bit, bit, higher - bit) for higher in bits if higher > bit)


@sequential_vmap  # XLA does not vectorise a batch of slices at a traced offset.
def sort_integers(numbers: Array) -> Array:
    """Two or more signed integers in ascending order."""
    n, limits = len(numbers), jnp.iinfo(numbers.dtype)
    passes = list(_passes(n))
    margin, index = max(reach for *_, reach in passes), lax.iota(numbers.dtype, n)

    def exchange(padded: Array, one: Array) -> tuple[Array, None]:
        own = padded[margin : margin + n]
        ahead, behind = (
            lax.dynamic_slice_in_dim(padded, start, n, allow_negative_indices=False)
            for start in (margin + one[2], margin - one[2])
        )
        first = index & one[0] == one[1]
        new = jnp.where(first, jnp.minimum(own, ahead), jnp.maximum(own, behind))
        return lax.dynamic_update_slice_in_dim(padded, vectorised(new), margin, 0), None

    # A place whose partner lies in a margin keeps its number.
    low, high = (jnp.full(margin, end, numbers.dtype) for end in (limits.min, limits.max))
    padded = jnp.concatenate([low, numbers, high])
    return scan(exchange, padded, jnp.array(passes, jnp.int32))[0][margin:-margin]
