"""Any number of objectives: a walk over the tree of local upper bounds.

Sweep the first objective. In the others, the space that the rows so far leave undominated is what
lies below their *local upper bounds*, each of which has one defining row per objective. A bound
lasts until the first row below it, its *killer*. That row then takes the place of one defining
row to form a new bound, wherever it lies beyond all the other defining rows in that objective
(Klamroth, Lacour and Vanderpooten). So every bound has one parent, and stands for one box.

A stack holds the bounds still to visit, and they are visited a block at a time. The time follows
the number of boxes that the set really has, and the memory is linear in the depth of the tree.

For contributions, a killed bound also goes on as if its killer, the *owner*, were absent. The
boxes of that subtree, cut down to what the owner dominates, are the owner's alone.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax.core.loops import materialise, set_before, take, until_settled
from moeahv_jax.indicators.grid import Boxes, Grid
from moeahv_jax.indicators.work import most_boxes

T = TypeVar("T")


class Block(NamedTuple):
    """Bounds, as the boxes that stay undominated from their birth to their killer."""

    free: Boxes
    killer: Array  # (m, block) ranks; the first is its row, and n if there is none.
    owner: Array  # (m, block) likewise.

    def above(self, corner: Array) -> list[Array]:
        """The lower corners of the boxes, cut down to what `corner` dominates."""
        return [jnp.maximum(a, b) for a, b in zip(self.free.lower, corner, strict=True)]


def _block_size(n: int, m: int) -> int:
    """Small enough that the narrow top and bottom of a typical tree leave few lanes idle."""
    typical_boxes = n * 4 ** (m - 3)
    return min(most_boxes(n, m), 512, max(16, 1 << (typical_boxes // 32).bit_length()))


class _Packing(NamedTuple):
    """Several small numbers to a 32-bit word, so that one look-up or store moves them all."""

    largest: int

    @property
    def bits(self) -> int:
        return self.largest.bit_length()

    def pack(self, numbers: Sequence[Array]) -> list[Array]:
        each = 32 // self.bits
        moved = [v.astype(jnp.uint32) << k % each * self.bits for k, v in enumerate(numbers)]
        return [
            functools.reduce(jnp.bitwise_or, moved[k : k + each])
            for k in range(0, len(moved), each)
        ]

    def unpack(self, words: Sequence[Array], count: int) -> list[Array]:
        each, mask = 32 // self.bits, (1 << self.bits) - 1
        return [
            (words[k // each] >> k % each * self.bits & mask).astype(jnp.int32)
            for k in range(count)
        ]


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


def _first_below(below: Array, upper: list[Array], absent: Array | None, n: int) -> Array:
    """The first row below each bound, or n."""
    bits = functools.reduce(jnp.bitwise_and, map(take, below, upper))
    offsets = 32 * jnp.arange(bits.shape[1], dtype=jnp.int32)[None]
    if absent is not None:
        own = jnp.uint32(1) << (absent & 31).astype(jnp.uint32)
        bits &= ~jnp.where((absent & ~31)[:, None] == offsets, own[:, None], 0)
    lowest_bit = lax.population_count(~bits & (bits - 1)).astype(jnp.int32)
    return jnp.where(bits == 0, n, offsets + lowest_bit).min(axis=1)


def _highest(ranks: Iterable[Array], size: int) -> Array:
    return functools.reduce(jnp.maximum, ranks, jnp.full(size, -1, jnp.int32))


def walk(grid: Grid, visit: Callable[[T, Block], T], start: T, *, owners: bool = False) -> T:
    """Accumulate `visit` over all blocks of bounds."""
    n, m = len(grid.counted), len(grid.ranks)
    below, size, packing = _rows_below(grid), _block_size(n, m), _Packing(n + m)
    table = packing.pack(list(_rank_table(grid) + 1))
    # A bound is its defining row for each later objective, and then its owner.
    width = m - 1 + owners
    depth = min((n + 1) * size * width, most_boxes(n, m) * m) + size

    def ranks_of(rows: Array) -> Array:
        words = materialise([take(word, rows) for word in table])
        return jnp.stack(packing.unpack(words, m)) - 1

    def step(state: tuple[list[Array], Array, T]) -> tuple[list[Array], Array, T]:
        stack, height, total = state
        base = jnp.maximum(height - size, 0)
        words = materialise([lax.dynamic_slice_in_dim(column, base, size) for column in stack])
        bounds, valid = packing.unpack(words, width), jnp.arange(size) < height - base
        # definers[j][k] is the rank in objective j of the row that defines objective k + 1.
        definers = ranks_of(jnp.stack(bounds[: m - 1]))
        upper = [definers[j, j - 1] for j in range(1, m)]
        row = _first_below(below, upper, bounds[-1] if owners else None, n)
        killer = ranks_of(row)
        owner = ranks_of(bounds[-1]) if owners else jnp.full_like(killer, -1)
        lower = [_highest(definers[j, : j - 1], size) for j in range(1, m)]
        free = Boxes([_highest(definers[0], size), *lower], [row, *upper], valid)
        total = visit(total, Block(free, killer, owner))

        rivals = [
            _highest([*definers[j, : j - 1], *definers[j, j:], owner[j]], size) for j in range(1, m)
        ]
        beyond = [killer[j] > rivals[j - 1] for j in range(1, m)] + [owner[0] == n] * owners
        born = materialise((jnp.stack(beyond) & (valid & (row < n))[None]).reshape(-1))
        replaced = np.eye(width, dtype=bool)[..., None]
        children = packing.pack(
            [jnp.where(r, row[None], b[None]) for r, b in zip(replaced, bounds, strict=True)]
        )
        before = set_before(born)
        slots = jnp.where(born, base + before, depth)
        stack = [
            column.at[slots].set(new.reshape(-1), mode="drop", wrap_negative_indices=False)
            for column, new in zip(stack, children, strict=True)
        ]
        return stack, base + before[-1] + born[-1], total

    root = packing.pack([jnp.full(depth, row) for row in [*range(n + 1, n + m), n][:width]])
    return until_settled(lambda state: state[1] > 0, step, (root, jnp.int32(1), start))[2]
