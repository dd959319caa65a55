"""Any number of objectives: a walk over the tree of local upper bounds.

Sweep the first objective. In the others, the space that the rows so far leave undominated is what
lies below their *local upper bounds*, each of which has one defining row per objective. A bound
lasts until the first row below it, its *killer*. That row then takes the place of one defining
row to form a new bound, wherever it lies beyond all the other defining rows in that objective
(Klamroth, Lacour and Vanderpooten). So every bound has one parent, and stands for one box.

A stack holds the bounds still to visit, and they are visited a block at a time. The time follows
the number of boxes that the set really has, and the memory is linear in the depth of the tree.
Several sets can share one stack, which keeps the blocks full where a single tree is narrow.

For contributions, a killed bound also goes on as if its killer, the *owner*, were absent. The
boxes of that subtree, cut down to what the owner dominates, are the owner's alone.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax.core.loops import lanes_for, materialise, take, until_settled
from moeahv_jax.indicators.grid import Boxes, Grid
from moeahv_jax.indicators.work import most_boxes

T = TypeVar("T")


class Block(NamedTuple):
    """Bounds, as the boxes that stay undominated from their birth to their killer."""

    free: Boxes
    killer: list[Array]  # Its rank in each objective. The first is its row, and n if there is none.
    owner: list[Array]  # Likewise.
    tree: Array  # Which of the stacked sets each bound belongs to.

    def above(self, corner: Sequence[Array]) -> list[Array]:
        """The lower corners of the boxes, cut down to what `corner` dominates."""
        return [jnp.maximum(a, b) for a, b in zip(self.free.lower, corner, strict=True)]


def _block_size(n: int, m: int, sets: int) -> int:
    """Small enough that the narrow top and bottom of typical trees leave few lanes idle."""
    typical_boxes = n * 4 ** (m - 3)
    for_one = min(most_boxes(n, m), 512, max(16, 1 << (typical_boxes // 32).bit_length()))
    return min(sets * for_one, lanes_for(8))


class _Packing:
    """Several small numbers to a 32-bit word, so that one look-up or store moves them all."""

    def __init__(self, largest: Sequence[int]) -> None:
        self.fields, word, shift = [], 0, 0
        for bits in (value.bit_length() for value in largest):
            if shift + bits > 32:
                word, shift = word + 1, 0
            self.fields.append((word, shift % 32, (1 << bits) - 1))
            shift += bits

    def pack(self, numbers: Sequence[Array]) -> list[Array]:
        words: dict[int, Array] = {}
        for number, (word, shift, _) in zip(numbers, self.fields, strict=True):
            moved = number.astype(jnp.uint32) << shift
            words[word] = words[word] | moved if word in words else moved
        return list(words.values())

    def unpack(self, words: Sequence[Array]) -> list[Array]:
        return [(words[k] >> shift & mask).astype(jnp.int32) for k, shift, mask in self.fields]


def _rank_table(grid: Grid) -> Array:
    """(m, n + m) ranks: the rows, "no row", and for each later objective a row at its reference."""
    n, m = len(grid.counted), len(grid.ranks)
    extra = jnp.where(jnp.eye(m, dtype=bool), n, -1).astype(jnp.int32)
    return jnp.concatenate([jnp.stack(grid.ranks).astype(jnp.int32), extra], axis=1)


def _rows_below(grid: Grid) -> Array:
    """For each later objective and rank, the rows below it as bits: (m - 1, n + 1, words)."""
    n = len(grid.counted)
    rows = jnp.stack(grid.rows[1:])[:, :n]
    bit = take(grid.counted, rows).astype(jnp.uint32) << (rows & 31).astype(jnp.uint32)
    words = jnp.arange(-(-n // 32))[None, None]
    single = jnp.where((rows >> 5)[..., None] == words, bit[..., None], 0)
    return jnp.pad(jnp.cumsum(single, axis=1, dtype=jnp.uint32), ((0, 0), (1, 0), (0, 0)))


def _first_below(below: list[Array], upper: list[Array], absent: Array | None, n: int) -> Array:
    """The first row below each bound, or n."""
    bits = functools.reduce(jnp.bitwise_and, map(take, below, upper))
    offsets = 32 * jnp.arange(bits.shape[1], dtype=jnp.int32)[None]
    if absent is not None:
        own = jnp.uint32(1) << (absent & 31).astype(jnp.uint32)
        bits &= ~jnp.where((absent & ~31)[:, None] == offsets, own[:, None], 0)
    lowest_bit = lax.population_count(~bits & (bits - 1)).astype(jnp.int32)
    return jnp.where(bits == 0, n, offsets + lowest_bit).min(axis=1)


def _places(flags: Array) -> tuple[Array, Array]:
    """`set_before` and the count, in an order of its own that vectorises and suits a stack."""
    rows = jnp.pad(flags, (0, -len(flags) % 32)).reshape(32, -1)
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)[:, None]
    words = materialise(jnp.where(rows, bits, np.uint32(0)).sum(axis=0, dtype=jnp.uint32))
    counts = lax.population_count(words)
    ends = jnp.cumsum(counts, dtype=jnp.uint32)
    places = materialise((ends - counts)[None] + lax.population_count(words[None] & (bits - 1)))
    return places.ravel()[: len(flags)].astype(jnp.int32), ends[-1].astype(jnp.int32)


def _highest(ranks: Iterable[Array], size: int) -> Array:
    return functools.reduce(jnp.maximum, ranks, jnp.full(size, -1, jnp.int32))


def walk(grid: Grid, visit: Callable[[T, Block], T], start: T, *, owners: bool = False) -> T:
    """Accumulate `visit` over all blocks of bounds, of one grid or of stacked ones."""
    grids = jax.tree.map(jnp.atleast_2d, grid)
    (sets, n), m = grids.counted.shape, len(grid.ranks)
    size = _block_size(n, m, sets)
    # A bound is its defining row for each later objective, then its owner, and then its set.
    width = m - 1 + owners
    as_ranks, as_bound = _Packing([n + 1] * m), _Packing([n + m - 1] * width + [sets - 1])
    below = list(jax.vmap(_rows_below, out_axes=1)(grids).reshape(m - 1, sets * (n + 1), -1))
    table = as_ranks.pack(list(jax.vmap(_rank_table, out_axes=1)(grids).reshape(m, -1) + 1))
    depth = min((n + 1) * size * width, sets * most_boxes(n, m) * m) + size + sets

    def step(state: tuple[list[Array], Array, T]) -> tuple[list[Array], Array, T]:
        stack, height, total = state
        base = jnp.maximum(height - size, 0)
        words = materialise([lax.dynamic_slice_in_dim(column, base, size) for column in stack])
        (*bounds, tree), valid = as_bound.unpack(words), lax.iota(jnp.int32, size) < height - base

        def ranks_of(rows: Array) -> list[Array]:
            entries = materialise([take(word, tree * (n + m) + rows) for word in table])
            return [rank - 1 for rank in as_ranks.unpack(entries)]

        # definers[j][k] is the rank in objective j of the row that defines objective k + 1.
        definers = list(zip(*map(ranks_of, bounds[: m - 1]), strict=True))
        upper = [definers[j][j - 1] for j in range(1, m)]
        entries = [tree * (n + 1) + rank for rank in upper]
        row = _first_below(below, entries, bounds[-1] if owners else None, n)
        killer = ranks_of(row)
        owner = ranks_of(bounds[-1]) if owners else [jnp.full_like(row, -1)] * m
        lower = [_highest(definers[j][: j - 1], size) for j in range(1, m)]
        free = Boxes([_highest(definers[0], size), *lower], [row, *upper], valid)
        total = visit(total, Block(free, killer, owner, tree))

        rivals = [
            _highest([*definers[j][: j - 1], *definers[j][j:], owner[j]], size) for j in range(1, m)
        ]
        beyond = [killer[j] > rivals[j - 1] for j in range(1, m)] + [owner[0] == n] * owners
        born = materialise(jnp.concatenate([flags & valid & (row < n) for flags in beyond]))
        children = [as_bound.pack([*bounds[:k], row, *bounds[k + 1 :], tree]) for k in range(width)]
        places, count = _places(born)
        slots = jnp.where(born, base + places, depth)  # The last slot is a bin.
        stack = [
            column.at[slots].set(new, mode="promise_in_bounds", wrap_negative_indices=False)
            for column, new in zip(
                stack, map(jnp.concatenate, zip(*children, strict=True)), strict=True
            )
        ]
        return stack, base + count, total

    rows = [jnp.full(depth + 1, row) for row in [*range(n + 1, n + m), n][:width]]
    roots = as_bound.pack([*rows, jnp.minimum(lax.iota(jnp.int32, depth + 1), sets - 1)])
    return until_settled(lambda state: state[1] > 0, step, (roots, jnp.int32(sets), start))[2]
