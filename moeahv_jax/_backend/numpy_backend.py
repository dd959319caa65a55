"""The primitives in NumPy, for sets that are measured sooner than a program is compiled.

Each stands for its namesake in the modules beside this one, where its meaning is described.
"""

import bisect
from collections.abc import Callable
from typing import Any

import numpy as np

from moeahv_jax._backend.common import LOWEST, MAX, MIN, SUM, Reduction, merge_lowest

# As many as stay in the cache.
_PAIRS_AT_ONCE = 1 << 17


def per_backend(*, cpu: Any, accelerator: Any, numpy: Any = None) -> Any:
    return cpu if numpy is None else numpy


def inner_width(rows: int) -> int:
    return 1


def stop_gradient(arrays: Any) -> Any:
    return arrays


fusion_barrier = materialise = checkpoint = without_subnormals = stop_gradient
divide = np.floor_divide
population_count = np.bitwise_count


def erfc(values: np.ndarray) -> np.ndarray:
    from scipy import special  # It is slow to import.

    return special.erfc(values)


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if not isinstance(tree, list | tuple):
        return function(tree, *others)
    parts = [tree_map(function, *each) for each in zip(tree, *others, strict=True)]
    return getattr(tree, "_make", type(tree))(parts)


def _length(rows: Any) -> int:
    return _length(rows[0]) if isinstance(rows, list | tuple) else len(rows)


def _rows(tree: Any, index: Any) -> Any:
    return tree_map(lambda array: array[index], tree)


def vmap(function: Callable[..., Any], out_axes: int = 0) -> Callable[..., Any]:
    def mapped(*arguments: Any) -> Any:
        results = [function(*_rows(arguments, k)) for k in range(_length(arguments))]
        return tree_map(lambda *parts: np.stack(parts, out_axes), *results)

    return mapped


def map_in_chunks(function: Callable[..., Any], arguments: Any, width: int) -> Any:
    return vmap(function)(*arguments)


def scan(
    step: Callable[..., Any], carry: Any, rows: Any, length: int = 0, reverse: bool = False
) -> Any:
    direction, outputs = -1 if reverse else 1, []
    for k in range(length or _length(rows))[::direction]:
        carry, output = step(carry, None if rows is None else _rows(rows, k))
        outputs.append(output)
    return carry, tree_map(lambda *parts: np.stack(parts), *outputs[::direction])


def repeat(count: int, step: Callable[..., Any], carry: Any) -> Any:
    for k in range(count):
        carry = step(k, carry)
    return carry


def while_loop(pending: Callable[..., Any], step: Callable[..., Any], state: Any) -> Any:
    while pending(state):
        state = step(state)
    return state


def take(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return values.take(index, axis=0)


def window(values: np.ndarray, start: int, size: int, needed: int) -> np.ndarray:
    return values[start : start + needed]


def invert(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _scattered(ufunc: np.ufunc, slots: np.ndarray, index: np.ndarray, values: Any) -> np.ndarray:
    with_bin = np.concatenate([slots, slots[:1]])
    ufunc.at(with_bin, np.minimum(index, len(slots), dtype=np.intp), values)
    return with_bin[: len(slots)]


def add_at(totals: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _scattered(np.add, totals, index, values)


def min_at(lowest: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _scattered(np.minimum, lowest, index, values)


def overwrite(array: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    array[index] = values
    return array


prefix_min = np.minimum.accumulate


def scan_lowest(term: Callable[..., Any], answer: Callable[..., Any], start: Any, rows: Any) -> Any:
    return scan(lambda held, row: (merge_lowest(held, term(row)), answer(held, row)), start, rows)[
        1
    ]


def count_of(flags: np.ndarray) -> np.int32:
    return np.int32(np.count_nonzero(flags))


def running_sums(rows: np.ndarray) -> np.ndarray:
    return np.cumsum(rows, axis=0, dtype=rows.dtype)


def number_flags(flags: np.ndarray) -> tuple[np.ndarray, np.int32]:
    return np.cumsum(flags, dtype=np.int32) - 1, count_of(flags)


def positions(flags: np.ndarray, count: int) -> np.ndarray:
    found = np.flatnonzero(flags)[:count].astype(np.int32)
    return np.pad(found, (0, count - len(found)))


def sort_rows(points: np.ndarray, counted: np.ndarray, tied: bool = False) -> Any:
    order = np.lexsort([*np.where(counted, points.T, 0)[::-1], ~counted]).astype(np.int32)
    return order, invert(order)


def rank_integers(keys: np.ndarray) -> np.ndarray:
    return invert(np.argsort(keys, kind="stable"))


def _accumulate(how: Reduction, total: Any, terms: np.ndarray) -> Any:
    if how is SUM:
        return total + terms.sum(axis=0, dtype=total.dtype)
    if how is LOWEST:
        lowest: list[Any] = [terms.min(axis=0)]
        if len(total) == 2:
            lowest.append(np.where(terms == lowest[0], total[1], terms).min(axis=0))
        return merge_lowest(total, lowest)
    ufunc = {MIN: np.fmin, MAX: np.fmax}[how]
    return ufunc(total, ufunc.reduce(terms))


def reduce_pairs(how: Reduction, term: Callable[..., Any], total: Any, rows: Any, **_: bool) -> Any:
    pairs = _PAIRS_AT_ONCE // (4 if how is MIN else 1)  # Those terms are floats, and not flags.
    size = max(1, pairs // max(_length(total), 1))
    for first in range(0, _length(rows), size):
        total = _accumulate(how, total, term(_rows(rows, np.s_[first : first + size, None])))
    return total


def count_pairs(test: Callable[..., Any], queries: np.ndarray, rows: Any) -> np.ndarray:
    return reduce_pairs(SUM, test, np.zeros(len(queries), np.int32), rows)


def fronts_in_sweep(ranks: list[np.ndarray]) -> np.ndarray:
    # Each front is a staircase: its rising y, and beside them their falling z, negated.
    stairs: list[tuple[list[int], list[int]]] = []
    fronts = []
    for y, z in zip(ranks[0].tolist(), (-ranks[-1]).tolist(), strict=True):
        low, high = 0, len(stairs)
        while low < high:
            ys, zs = stairs[middle := (low + high) // 2]
            if (before := bisect.bisect(ys, y)) and zs[before - 1] > z:
                low = middle + 1
            else:
                high = middle
        if low == len(stairs):
            stairs.append(([], []))
        ys, zs = stairs[low]
        beaten = slice(bisect.bisect(ys, y), bisect.bisect(zs, z))
        ys[beaten], zs[beaten] = [y], [z]
        fronts.append(low)
    return np.array(fronts, np.int32)


def longest_chains(precedes: Callable[..., Any], rows: Any, queries: Any) -> np.ndarray:
    n = _length(rows)
    # The rows in each chain, its last one included. A product with flags picks those that precede.
    counts, size = np.zeros(n, np.int32), max(1, _PAIRS_AT_ONCE // n)
    for first in range(0, n, size):
        end = min(first + size, n)
        earlier = counts[:end]
        table = precedes(_rows(rows, np.s_[None, :end]), _rows(queries, np.s_[first:end, None]))
        for query, flags in enumerate(table, first):
            counts[query] = (earlier * flags).max() + 1
    return counts - 1
