"""Reductions over all pairs of some rows and some queries, in memory that is linear in both.

A CPU takes in one row at a time, which is some thirty times faster there than reducing a
broadcast. An accelerator's compiler fuses the broadcast into one kernel, and never stores it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax._backend.common import (
    ARGMIN,
    FEW_QUERIES,
    LOWEST,
    MAX,
    MIN,
    MOST_STORED_PAIRS,
    SUM,
    Reduction,
    largest_value,
    merge_lowest,
)
from moeahv_jax._backend.control import repeat, scan, scan_large
from moeahv_jax._backend.device import current_target, on_accelerator

T = TypeVar("T")


# XLA takes a reduction of int32 for a matrix product, and makes it a Triton kernel that can need
# minutes to compile. So these two reduce unsigned integers.
def sum_of_stack(terms: Array) -> Array:
    """The sum along the leading axis of a broadcast."""
    if terms.dtype == jnp.int32:
        return terms.astype(jnp.uint32).sum(axis=0, dtype=jnp.uint32).astype(jnp.int32)
    return terms.sum(axis=0, dtype=terms.dtype)


def min_of_stack(terms: Array) -> Array:
    """The minimum along the leading axis of a broadcast."""
    if terms.dtype == jnp.int32:
        sign = np.uint32(1 << 31)
        return ((terms.astype(jnp.uint32) ^ sign).min(axis=0) ^ sign).astype(jnp.int32)
    return terms.min(axis=0)


def _numbers(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def _lesser(least: Array, term: Array) -> Array:
    return jnp.where(term < least, term, least)


def _greater(most: Array, term: Array) -> Array:
    return jnp.where(term > most, term, most)


def _lowest_of_stack(lowest: list[Array], terms: Array) -> list[Array]:
    if len(lowest) == 1:
        return merge_lowest(lowest, [min_of_stack(terms)])
    none = largest_value(terms.dtype)
    two = lax.reduce([terms, jnp.full_like(terms, none)], [none, none], merge_lowest, (0,))
    return merge_lowest(lowest, two)


def _first_least(best: tuple[Array, Array], term: tuple[Array, Array]) -> tuple[Array, Array]:
    better = term[0] < best[0]
    return jnp.where(better, term[0], best[0]), jnp.where(better, term[1], best[1])


def _first_least_of_stack(
    best: tuple[Array, Array], terms: tuple[Array, Array]
) -> tuple[Array, Array]:
    def earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])

    values = _lesser(best[0][None], terms[0])
    operands = values, jnp.broadcast_to(terms[1][:, None], values.shape)
    none = largest_value(values.dtype), largest_value(terms[1].dtype)
    return _first_least(best, lax.reduce(operands, none, earlier, (0,)))


# How a total takes in one term, and how it takes in a whole stack of them.
_ONE: dict[Reduction, Callable[..., Any]] = {
    SUM: jnp.add,
    MIN: _lesser,
    MAX: _greater,
    LOWEST: lambda lowest, term: merge_lowest(lowest, [term]),
    ARGMIN: _first_least,
}
_STACK: dict[Reduction, Callable[..., Any]] = {
    SUM: lambda total, terms: total + sum_of_stack(terms.astype(total.dtype)),
    MIN: lambda least, terms: min_of_stack(_lesser(least[None], terms)),
    MAX: lambda most, terms: -min_of_stack(-_greater(most[None], terms)),
    LOWEST: _lowest_of_stack,
    ARGMIN: _first_least_of_stack,
}


def _all_rows(how: Any, term: Callable[[Any], Any], start: T, rows: Any) -> T:
    terms = jax.vmap(term)(rows)
    return jax.tree.map(lambda r, total, stack: _STACK[r](total, stack), how, start, terms)


def _unshared(how: Any, term: Callable[[Any], Any], start: Any, rows: Any) -> Any:
    """`_all_rows`, with terms of its own for each reduction. XLA would store any that two share."""
    if isinstance(how, Reduction):
        return _all_rows(how, term, start, lax.optimization_barrier(rows))
    totals: list[Any] = []
    for k, one in enumerate(how):
        rows, totals = lax.optimization_barrier((rows, totals))
        totals.append(_all_rows(one, lambda row, k=k: term(row)[k], start[k], rows))  # type: ignore[misc]
    return tuple(totals)


def _in_blocks(how: Any, term: Callable[[Any], Any], start: T, rows: Any, size: int) -> T:
    """`_all_rows`, for `size` rows at a time, of which a backward pass keeps nothing."""
    block = functools.partial(_all_rows, how, term)
    count = len(jax.tree.leaves(rows)[0])
    whole = count - (count - 1) % size - 1
    if whole:
        blocks = jax.tree.map(lambda a: a[:whole].reshape(-1, size, *a.shape[1:]), rows)
        start = scan_large(lambda totals, some: (block(totals, some), None), start, blocks)[0]
    return jax.checkpoint(block)(start, jax.tree.map(lambda a: a[whole:], rows))


def reduce_pairs(
    how: Any,
    term: Callable[[Any], Any],
    start: T,
    rows: Any,
    *,
    unroll: bool = True,
    stored: bool = False,
) -> T:
    """Reduce `term(row)`, which has a value for each query, over the leading axis of `rows`.

    `how` is a `Reduction`, or a tuple of them for a tuple of terms. A term that is large by itself
    should not `unroll`. A `range` among the rows gives their numbers, for which a CPU then compiles
    no array. A term that is differentiated may be `stored` by the backward pass.
    """
    count = len(jax.tree.leaves(rows)[0])
    if not count:
        return start
    if on_accelerator() or not unroll:
        rows = jax.tree.map(lambda a: _numbers(count) if type(a) is range else a, rows)
    if on_accelerator():
        queries = jax.tree.leaves(start)[0].size
        if stored:
            return _in_blocks(how, term, start, rows, max(1, MOST_STORED_PAIRS // max(queries, 1)))
        return (_unshared if count * queries > FEW_QUERIES**2 else _all_rows)(
            how, term, start, rows
        )

    def accumulate(totals: T, row: Any) -> T:
        return jax.tree.map(lambda r, total, one: _ONE[r](total, one), how, totals, term(row))

    term = jax.checkpoint(term) if stored else term
    if not unroll:
        return scan(lambda totals, row: (accumulate(totals, row), None), start, rows)[0]

    # Under vmap, a scan over the rows would first transpose each of their arrays.
    def accumulate_row(k: Array, totals: T) -> T:
        def entry(a: Array | range) -> Array:
            if isinstance(a, range):
                return jnp.int32(k)
            return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)

        return accumulate(totals, jax.tree.map(entry, rows))

    # A remainder would be compiled as a second copy of the step.
    usual = current_target().unroll
    at_once = next((u for u in range(usual, 2 * usual) if count % u == 0), usual)
    return repeat(count, accumulate_row, start, unroll=at_once)


def count_pairs(test: Callable[[Any], Array], queries: Array, rows: Any) -> Array:
    """For each of the `queries`, the number of rows that pass the test."""
    # A counter as wide as the values keeps the comparison in one vector register of a CPU.
    bits = 32 if on_accelerator() else max(32, 8 * queries.dtype.itemsize)
    return reduce_pairs(SUM, test, jnp.zeros(len(queries), f"int{bits}"), rows).astype(jnp.int32)


def count_of(flags: Array) -> Array:
    """The number of set flags."""
    if on_accelerator():
        return flags.sum(dtype=jnp.int32)
    # The CPU compiler makes three kernels of a plain sum, and one of a sum of two operands.
    ones, zero = flags.astype(jnp.int32), jnp.int32(0)
    total, seen = lax.reduce(
        (ones, ones), (zero, zero), lambda a, b: (a[0] + b[0], a[1] | b[1]), (0,)
    )
    return total * seen


def few_enough_for_pairs(queries: int) -> bool:
    """Whether an accelerator should do linear work by one kernel over all pairs, not by several."""
    return queries <= FEW_QUERIES and on_accelerator()


def sum_of_rows(rows: Array) -> Array:
    """The sum along the leading axis, in an order that no batch around it changes on a CPU."""
    flat = rows.reshape(len(rows), -1)
    return reduce_pairs(SUM, lambda row: row, jnp.zeros_like(flat[0]), flat).reshape(rows.shape[1:])
