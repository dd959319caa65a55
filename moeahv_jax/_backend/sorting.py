"""Exact lexicographic ranks. Small sets count, for each row, the rows before it.

An accelerator gives large sets to XLA's comparator sort. That is slow on a CPU, which has a radix
sort. A CPU also looks at the first column alone, and sorts by the others only if it leaves the
order open.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend.common import FEW_QUERIES, SUM
from moeahv_jax._backend.control import fusion_barrier, scan, update_if, while_loop
from moeahv_jax._backend.device import on_accelerator, per_backend
from moeahv_jax._backend.indexing import add_at, invert, take
from moeahv_jax._backend.pairs import count_pairs, reduce_pairs
from moeahv_jax._backend.sweeps import order_by_digits

# Leading bits that a sort resolves besides those that tell all pairs apart: a float's sign and
# exponent, and a margin. Rows closer than that are few, and are swapped.
_SPARE_BITS, _WIDEST_DIGIT = 14, 12
_SWAP_ROUNDS = 6

# All keys of the rows, which are made only where a first one leaves ties.
AllKeys = Callable[[], Any]


def counting_limit() -> int:
    """The most rows that are ranked by counting."""
    return per_backend(cpu=768, accelerator=FEW_QUERIES)


def sorts_population(n: int) -> bool:
    """Whether a CPU sorts so many rows by comparison sooner than it compares all pairs."""
    return n > per_backend(cpu=2048, accelerator=n)


def _to_keys(values: Array, counted: Array) -> Array:
    """Integers in the order of the floats. Rows that do not count come last, in their own order."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    largest = jnp.iinfo(integer).max
    raw = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    keys = jnp.where(raw < 0, -(raw & largest), raw)
    # These keys are bit patterns of NaN. Keeping them distinct saves a masked set the tie-break.
    spare = jnp.maximum(jnp.arange(1 - len(values), 1, dtype=integer), -(1 << 22))
    return jnp.where(counted, keys, largest + spare)


def without_subnormals(points: Array) -> Array:
    """Floats in the same order within each column, none of which XLA would take for 0.

    A column with a subnormal number moves up by one binade, so that its values past half the
    largest float tie.
    """
    info, integer = jnp.finfo(points.dtype), jnp.dtype(f"uint{8 * points.dtype.itemsize}")
    raw = lax.bitcast_convert_type(lax.stop_gradient(points), integer)
    sign, binade = (integer.type(1 << bit) for bit in (info.bits - 1, info.nmant))
    size, largest = raw & ~sign, sign - binade - 1
    moves = (
        ((size > 0) & (size < binade)).any(axis=0, keepdims=True) & (size > 0) & (size <= largest)
    )
    moved = (raw & sign) | jnp.minimum(size + binade, largest)
    return fusion_barrier(lax.bitcast_convert_type(jnp.where(moves, moved, raw), points.dtype))


def precedes(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Lexicographic order of rows that are given as columns."""
    before = first[-1] < second[-1]
    for a, b in zip(first[-2::-1], second[-2::-1], strict=True):
        before = (a < b) | ((a == b) & before)
    return before


def _count_before(columns: Any) -> Array:
    """For each row, the rows before it, ties by index. The columns may be those of one matrix."""
    n, rows = len(columns[0]), columns.T if isinstance(columns, Array) else columns

    def is_before(row: tuple[Any, Array]) -> Array:
        return precedes([*row[0], row[1]], [*columns, jnp.arange(n, dtype=jnp.int32)])

    return count_pairs(is_before, columns[0], (rows, range(n)))


def _order_by_comparing(columns: Sequence[Array]) -> Array:
    index = jnp.arange(len(columns[0]), dtype=jnp.int32)
    return lax.sort([*columns, index], num_keys=len(columns))[-1]


def count_ahead(keys: Array, *groups: Array) -> Array:
    """For each row, how many rows that equal it in all of `groups` have a lower key."""
    if sorts_population(len(keys)):
        order = _order_by_comparing(lax.stop_gradient([*groups, keys]))
        index = jnp.arange(len(keys), dtype=jnp.int32)
        starts = [index * (c != jnp.roll(c, 1)) for c in (take(a, order) for a in (*groups, keys))]
        group = lax.cummax(functools.reduce(jnp.maximum, starts[:-1])) if groups else 0
        return take(jnp.maximum(lax.cummax(starts[-1]) - group, 0), invert(order))

    def is_ahead(row: tuple[Array, tuple[Array, ...]]) -> Array:
        before = row[0] < keys
        for theirs, own in zip(row[1], groups, strict=True):
            before &= theirs == own
        return before

    return count_pairs(is_ahead, keys, (keys, groups))


def count_below(ascending: Array, values: Array) -> Array:
    """For each value, how many of some sorted numbers are lower."""
    return jnp.searchsorted(
        ascending, values, method=per_backend(cpu="scan", accelerator="compare_all")
    )


def stable_rank(*columns: Array) -> Array:
    """Each row's place in lexicographic order, ties by index."""
    n = len(columns[0])
    if sorts_population(n) or (on_accelerator() and n > counting_limit()):
        return invert(_order_by_comparing(lax.stop_gradient(columns)))
    return _count_before(columns)


def _rank_with_ties(columns: Any) -> Array:
    """`_count_before`. A CPU first ranks each column of 64 bits alone, for narrower keys."""
    if on_accelerator() or columns.dtype.itemsize < 8:
        return _count_before(columns)
    alone = jax.vmap(lambda keys: count_pairs(lambda key: key < keys, keys, keys))(columns)
    narrow = [*fusion_barrier(alone.astype(jnp.int16)), jnp.arange(len(alone.T), dtype=jnp.int16)]
    ranks = reduce_pairs(SUM, lambda row: precedes(row, narrow), 0 * narrow[0], narrow)
    return ranks.astype(jnp.int32)


def _rank_by_counting(keys: Array, all_keys: AllKeys) -> Array:
    ranks = count_pairs(lambda key: key < keys, keys, keys)
    tied = ranks.sum() != len(keys) * (len(keys) - 1) // 2
    return update_if(tied, lambda _: _rank_with_ties(all_keys()), ranks)


def _order_by_radix(columns: Sequence[Array], bits: int) -> Array:
    """A stable sort of rows of signed integers, by at least so many leading bits of each."""
    n, width = len(columns[0]), 8 * columns[0].dtype.itemsize
    passes = -(-min(bits, width) // min(max(n.bit_length() - 1, 8), _WIDEST_DIGIT))
    size = -(-min(bits, width) // passes)
    shifts = [max(width - size * k, 0) for k in range(passes, 0, -1)]
    unsigned = jnp.dtype(f"uint{width}")
    words = jnp.stack(columns).astype(unsigned) ^ unsigned.type(1 << width - 1)

    def by_digit(order: Array, at: Array) -> tuple[Array, None]:
        shifted = take(words[at[0]], order) >> at[1].astype(unsigned)
        digits = fusion_barrier(shifted.astype(jnp.int32) & (1 << size) - 1)
        counts = add_at(jnp.zeros(1 << size, jnp.int32), digits, jnp.ones_like(digits))
        return order_by_digits(digits, jnp.cumsum(counts, dtype=jnp.int32) - counts, order), None

    turns = jnp.array(list(itertools.product(range(len(columns))[::-1], shifts)), jnp.int32)
    return scan(by_digit, jnp.arange(n, dtype=jnp.int32), turns)[0]


def _order_by_sorting(keys: Array, all_keys: AllKeys) -> Array:
    index = jnp.arange(len(keys), dtype=jnp.int32)

    def inversions(rows: list[Array]) -> Array:
        return jnp.append(precedes([r[1:] for r in rows], [r[:-1] for r in rows]), False)

    def swap_neighbours(
        state: tuple[list[Array], Array, Array],
    ) -> tuple[list[Array], Array, Array]:
        rows, wrong, rounds = state
        up = wrong & ((index + rounds) & 1 == 0)
        source = index + up - jnp.roll(up, 1)
        rows = [take(column, source) for column in rows]
        return rows, inversions(rows), rounds + 1

    def repair(order: Array) -> Array:
        columns = all_keys()
        rows = [*(fusion_barrier(take(column, order)) for column in columns), order]
        (*_, order), wrong, _ = while_loop(
            lambda state: state[1].any() & (state[2] < _SWAP_ROUNDS),
            swap_neighbours,
            (rows, inversions(rows), jnp.int32(0)),
        )
        return update_if(wrong.any(), lambda _: _order_by_radix(columns, 64), order)

    bits = _SPARE_BITS + 2 * len(keys).bit_length()
    order = _order_by_radix([keys], bits)
    first = fusion_barrier(take(keys, order))
    return update_if((first[1:] <= first[:-1]).any(), repair, order)


def _order_and_rank(keys: Array, all_keys: AllKeys, tied: bool) -> tuple[Array, Array]:
    wide = on_accelerator()
    if len(keys) <= counting_limit():
        ranks = _rank_with_ties(all_keys()) if tied or wide else _rank_by_counting(keys, all_keys)
        return invert(ranks), ranks
    order = _order_by_comparing(all_keys()) if wide else _order_by_sorting(keys, all_keys)
    return order, invert(order)


def rank_integers(keys: Array) -> Array:
    """Each key's place in ascending order, ties by index."""
    return _order_and_rank(keys, lambda: [keys], False)[1]


def sort_rows(points: Array, counted: Array, tied: bool = False) -> tuple[Array, Array]:
    """The rows in lexicographic order, those that do not count last, and each row's place in it.

    `tied` says that ties are the rule, as in a population, and skips the attempt without them.
    """
    columns = lax.stop_gradient(points).T
    # Rounding keeps the order, seldom ties a small set, and fits twice as many keys in a register.
    first = columns[0].astype(jnp.float32) if len(points) <= counting_limit() else columns[0]

    def all_keys() -> Any:
        if on_accelerator():  # It would spend a launch on cutting a matrix into its columns.
            return [_to_keys(column, counted) for column in columns]
        return jax.vmap(_to_keys, (0, None))(columns, counted)

    return _order_and_rank(_to_keys(first, counted), all_keys, tied)
