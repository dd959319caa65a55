"""Running minima and sums, and the places of set flags."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax._backend.common import MAX, MIN, largest_value, merge_lowest, shift
from moeahv_jax._backend.control import fusion_barrier, scan
from moeahv_jax._backend.device import on_accelerator, per_backend
from moeahv_jax._backend.indexing import add_at
from moeahv_jax._backend.pairs import (
    count_pairs,
    few_enough_for_pairs,
    min_of_stack,
    reduce_pairs,
    sum_of_stack,
)
from moeahv_jax._backend.primitives import prefix_lowest
from moeahv_jax._backend.sweeps import natively

T = TypeVar("T")

_PASSES_LIMIT = 8192


def _prefixes(values: Array, filler: Array | int) -> Array:
    """A column for each place: the values up to it, and then the filler."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.where(index[:, None] <= index[None], values[:, None], filler)


def prefix_min(values: Array) -> Array:
    """`lax.cummin`. Its CPU code is scalar, so a short array gets a few vectorised passes."""
    n = len(values)
    if few_enough_for_pairs(n):
        return min_of_stack(_prefixes(values, largest_value(values.dtype)))
    if n > _PASSES_LIMIT or on_accelerator():
        return lax.cummin(values)
    passes = max(1, math.ceil(math.log(n, 12)))
    reach = math.ceil(n ** (1 / passes))
    spans = [range(0, min(reach ** (k + 1), n), reach**k) for k in reversed(range(passes))]
    values = jnp.concatenate([jnp.full(sum(span[-1] for span in spans), values[0]), values])
    for span in spans:
        padded, length = fusion_barrier(values), len(values) - span[-1]
        values = functools.reduce(jnp.minimum, [padded[k : k + length] for k in span])
    return fusion_barrier(values)


def scan_lowest(
    term: Callable[[Any], list[Array]],
    answer: Callable[[list[Array], Any], T],
    start: list[Array],
    rows: Any,
) -> T:
    """`answer(lowest, row)` for each row, given the one or two lowest of the earlier rows' terms.

    An accelerator holds all terms at once.
    """
    if not on_accelerator():
        return scan(lambda held, r: (merge_lowest(held, term(r)), answer(held, r)), start, rows)[1]
    terms = zip(start, jax.vmap(term)(rows), strict=True)
    earlier = [jnp.concatenate([first[None], stack[:-1]]) for first, stack in terms]
    return jax.vmap(answer)(jax.vmap(prefix_lowest, 1, 1)(earlier), rows)


def scan_rows(step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any) -> Any:
    """`lax.scan` of a small step, which an accelerator fuses with the steps that follow."""
    return scan(step, start, rows, unroll=per_backend(cpu=1, accelerator=16))


def prefix_sum(counts: Array) -> Array:
    """The running sum of flags or integers, as int32."""
    if few_enough_for_pairs(len(counts)):
        return sum_of_stack(_prefixes(counts.astype(jnp.int32), 0))
    return jnp.cumsum(counts, dtype=jnp.int32)


def count_set_before(flags: Array) -> Array:
    """How many flags are set before each. On a CPU, counting bits in words beats a running sum."""
    if few_enough_for_pairs(len(flags)):
        index = jnp.arange(len(flags), dtype=jnp.int32)
        return count_pairs(lambda row: row < index, index, jnp.where(flags, index, len(flags)))
    if on_accelerator():
        return prefix_sum(flags) - flags
    rows = jnp.pad(flags, (0, -len(flags) % 32)).reshape(-1, 32)
    bit = np.uint32(1) << np.arange(32, dtype=np.uint32)[None]
    words = jnp.where(rows, bit, np.uint32(0)).sum(axis=1, dtype=jnp.uint32)
    totals = lax.population_count(words)
    before = (jnp.cumsum(totals, dtype=jnp.uint32) - totals)[:, None]
    counts = before + lax.population_count(words[:, None] & (bit - 1))
    return counts.reshape(-1)[: len(flags)].astype(jnp.int32)


def nearest_set(flags: Array) -> tuple[Array, Array]:
    """The places of the nearest set flags before and after each; `len(flags)` for none."""
    n = len(flags)
    index = jnp.arange(n, dtype=jnp.int32)
    if few_enough_for_pairs(n):

        def sides(row: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier, later = row[0] & (row[1] < index), row[0] & (row[1] > index)
            return jnp.where(earlier, row[1], -1), jnp.where(later, row[1], n)

        start = jnp.full_like(index, -1), jnp.full_like(index, n)
        before, after = reduce_pairs((MAX, MIN), sides, start, (flags, index))
    else:
        before = -shift(prefix_min(jnp.where(flags, -index, 1)), 1)
        after = shift(prefix_min(jnp.where(flags, index, n)[::-1]), n)[::-1]
    return jnp.where(before < 0, n, before), after


def running_sums(rows: Array) -> Array:
    """The running sums of a matrix of integers, down its columns."""
    if on_accelerator():
        return jnp.cumsum(rows, axis=0, dtype=rows.dtype)
    return natively(lambda r: scan(lambda held, row: (held + row,) * 2, 0 * r[0], r)[1], rows)


def number_flags(flags: Array) -> tuple[Array, Array]:
    """Numbers from 0 on for the set flags, and their count."""
    counts = prefix_sum(flags)
    return counts - 1, counts[-1]


def positions(flags: Array, count: int) -> Array:
    """Where the first `count` set flags are; 0 for those that are missing."""
    slots = jnp.where(flags, count_set_before(flags), count)
    return add_at(jnp.zeros(count, jnp.int32), slots, jnp.arange(len(flags), dtype=jnp.int32))
