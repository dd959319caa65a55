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

from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.primitives import (
    number_flags,
    overwrite,
    per_backend,
    population_count,
    reduce_pairs,
    take,
    tree_map,
    vectorised,
    vmap,
    while_loop,
    window,
)
from moeahv_jax._geometry.grid import Boxes, Grid
from moeahv_jax._geometry.work import most_boxes
from moeahv_jax._util.arrays import Array, xp

T = TypeVar("T")

_USUAL_BLOCKS, _NARROW = 32, 8


class Block(NamedTuple):
    """Bounds, as the boxes that stay undominated from their birth to their killer."""

    free: Boxes
    killer: list[Array]  # Its rank in each objective. The first is its row, and n if there is none.
    owner: list[Array]  # Likewise.
    tree: Array  # Which of the stacked sets each bound belongs to.

    def above(self, corner: Sequence[Array]) -> list[Array]:
        """The lower corners of the boxes, cut down to what `corner` dominates."""
        return [xp.maximum(a, b) for a, b in zip(self.free.lower, corner, strict=True)]


def block_size(n: int, m: int, sets: int) -> int:
    """On a CPU, small enough that the narrow top and bottom of typical trees leave few lanes idle.

    An accelerator has lanes to spare, and should visit a whole level of the tree at once. In
    NumPy each pass has a high fixed cost.
    """
    typical_boxes = n * 4 ** (m - 3)
    blocks, for_one, for_all = per_backend(
        cpu=(32, 512, 512), accelerator=(8, 1 << 14, 1 << 18), numpy=(4, 1024, 1024)
    )
    for_one = min(most_boxes(n, m), for_one, max(16, 1 << (typical_boxes // blocks).bit_length()))
    return min(sets * for_one, for_all)


def _stack_size(n: int, m: int, sets: int, width: int) -> tuple[int, int | None]:
    """The stack's entries and, if it may fill, the height above which blocks must be narrow.

    A child's killer comes after its parent's, so the stack holds the children of at most n + 1
    blocks. Real trees need a small part of that. An accelerator's blocks are too wide to provide
    for the worst, so it does that for narrow blocks only, on top of a stack of the usual height.
    """
    size = block_size(n, m, sets)
    worst = min((n + 1) * size * width, sets * most_boxes(n, m) * m) + size + sets
    usual = _USUAL_BLOCKS * size + sets
    guarded = usual + (n + 1) * _NARROW * width + size
    return (
        (guarded, usual)
        if guarded < worst and per_backend(cpu=False, accelerator=True)
        else (worst, None)
    )


def walk_bytes(n: int, m: int) -> int:
    """An upper estimate of the scratch that one set's walk takes."""
    if not most_boxes(n, m):
        return 0
    words = 1 + m * (n + m).bit_length() // 24
    stack, table = 4 * words * _stack_size(n, m, 1, m)[0], 4 * m * (n + 1) * (n // 32 + 1)
    return 2 * stack + 3 * table + block_size(n, m, 1) * (16 * m * m + 64 * m + n // 8)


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
            moved = number.astype(xp.uint32) << shift
            words[word] = words[word] | moved if word in words else moved
        return list(words.values())

    def unpack(self, words: Sequence[Array]) -> list[Array]:
        return [(words[k] >> shift & mask).astype(xp.int32) for k, shift, mask in self.fields]


def _rank_table(grid: Grid) -> Array:
    """(m, n + m) ranks: the rows, "no row", and for each later objective a row at its reference."""
    n, m = len(grid.counted), len(grid.ranks)
    extra = xp.where(xp.eye(m, dtype=bool), n, -1).astype(xp.int32)
    return xp.concatenate([xp.stack(grid.ranks).astype(xp.int32), extra], axis=1)


def _rows_below_by_pairs(grid: Grid) -> Array:
    n = len(grid.counted)
    ranks = xp.stack([grid.visible(k) for k in range(1, len(grid.ranks))]).astype(xp.int32)
    ranks = xp.pad(ranks, ((0, 0), (0, -n % 32)), constant_values=n).reshape(len(ranks), -1, 32)
    rows = vectorised(xp.moveaxis(ranks, 2, 0)), xp.uint32(1) << xp.arange(32, dtype=xp.uint32)
    bounds = xp.arange(n + 1, dtype=xp.int32)[None, None]

    def bit_below(row: tuple[Array, Array]) -> Array:
        return xp.where(row[0][..., None] < bounds, row[1], 0)

    start = xp.zeros((*ranks.shape[:2], n + 1), xp.uint32)
    return reduce_pairs(SUM, bit_below, start, rows).swapaxes(1, 2)


def _rows_below(grid: Grid) -> Array:
    """For each later objective and rank, the rows below it as bits: (m - 1, n + 1, words)."""
    n = len(grid.counted)
    if n <= per_backend(cpu=512, accelerator=0, numpy=0):  # A CPU's running sums are scalar.
        return _rows_below_by_pairs(grid)
    rows = xp.stack(grid.rows[1:])[:, :n]
    bit = take(grid.counted, rows).astype(xp.uint32) << (rows & 31).astype(xp.uint32)
    words = xp.arange(-(-n // 32))[None, None]
    single = xp.where((rows >> 5)[..., None] == words, bit[..., None], 0)
    return xp.pad(xp.cumsum(single, axis=1, dtype=xp.uint32), ((0, 0), (1, 0), (0, 0)))


def _first_below(below: list[Array], upper: list[Array], absent: Array | None, n: int) -> Array:
    """The first row below each bound, or n."""
    bits = functools.reduce(xp.bitwise_and, map(take, below, upper))
    offsets = 32 * xp.arange(bits.shape[1], dtype=xp.int32)[None]
    if absent is not None:
        own = xp.uint32(1) << (absent & 31).astype(xp.uint32)
        bits &= ~xp.where((absent & ~31)[:, None] == offsets, own[:, None], 0)
    lowest_bit = population_count(~bits & (bits - 1)).astype(xp.int32)
    return xp.where(bits == 0, n, offsets + lowest_bit).min(axis=1)


def _highest(ranks: Iterable[Array], size: int) -> Array:
    return functools.reduce(xp.maximum, ranks, xp.full(size, -1, xp.int32))


class Stack(NamedTuple):
    """The bounds still to visit, as packed words, and how many have been visited."""

    words: list[Array]
    height: Array
    visited: Array


class Tree:
    """The bounds of one grid or of stacked ones.

    A bound is its defining row for each later objective, then its owner, and then its set.
    """

    def __init__(self, grid: Grid, owners: bool) -> None:
        grids = tree_map(xp.atleast_2d, grid)
        (sets, n), m = grids.counted.shape, len(grid.ranks)
        self.sets, self.n, self.m, self.owners, self.width = sets, n, m, owners, m - 1 + owners
        self._as_ranks = _Packing([n + 1] * m)
        self._as_bound = _Packing([n + m - 1] * self.width + [sets - 1])
        below = vmap(_rows_below, out_axes=1)(grids)
        self._below = list(below.reshape(m - 1, sets * (n + 1), -1))
        ranks = vmap(_rank_table, out_axes=1)(grids)
        self._table = self._as_ranks.pack(list(ranks.reshape(m, -1) + 1))

    def roots(self) -> list[Array]:
        """The first bound of each set."""
        n = self.n
        rows = [xp.full(self.sets, row) for row in [*range(n + 1, n + self.m), n][: self.width]]
        return self._as_bound.pack([*rows, xp.arange(self.sets, dtype=xp.int32)])

    def first_stack(self) -> Stack:
        depth = _stack_size(self.n, self.m, self.sets, self.width)[0]
        words = [xp.pad(word, (0, depth + 1 - self.sets)) for word in self.roots()]
        return Stack(words, xp.int32(self.sets), xp.int32(0))

    def expand(self, words: list[Array], valid: Array) -> tuple[Block, Array, list[Array]]:
        """Some bounds as boxes, then which of their possible children exist, and those."""
        n, m, owners = self.n, self.m, self.owners
        (*bounds, tree), lanes = self._as_bound.unpack(words), len(words[0])

        def ranks_of(rows: Array) -> list[Array]:
            entries = vectorised([take(word, tree * (n + m) + rows) for word in self._table])
            return [rank - 1 for rank in self._as_ranks.unpack(entries)]

        # definers[j][k] is the rank in objective j of the row that defines objective k + 1.
        definers = list(zip(*map(ranks_of, bounds[: m - 1]), strict=True))
        upper = [definers[j][j - 1] for j in range(1, m)]
        entries = [tree * (n + 1) + rank for rank in upper]
        row = _first_below(self._below, entries, bounds[-1] if owners else None, n)
        killer = ranks_of(row)
        owner = ranks_of(bounds[-1]) if owners else [xp.full_like(row, -1)] * m
        lower = [_highest(definers[j][: j - 1], lanes) for j in range(1, m)]
        free = Boxes([_highest(definers[0], lanes), *lower], [row, *upper], valid)

        rivals = [
            _highest([*definers[j][: j - 1], *definers[j][j:], owner[j]], lanes)
            for j in range(1, m)
        ]
        beyond = [killer[j] > rivals[j - 1] for j in range(1, m)] + [owner[0] == n] * owners
        born = vectorised(xp.concatenate([flags & valid & (row < n) for flags in beyond]))
        children = [
            self._as_bound.pack([*bounds[:k], row, *bounds[k + 1 :], tree])
            for k in range(self.width)
        ]
        packed = [xp.concatenate(column) for column in zip(*children, strict=True)]
        return Block(free, killer, owner, tree), born, packed

    def advance(
        self, stack: Stack, visit: Callable[[T, Block], T], start: T, most: int | None = None
    ) -> tuple[Stack, T]:
        """Accumulate `visit` over blocks of bounds, until none is left or about `most` are done."""
        size = block_size(self.n, self.m, self.sets)
        depth, usual = _stack_size(self.n, self.m, self.sets, self.width)

        def pending(state: tuple[Stack, T]) -> Array:
            left = state[0].height > 0
            return left if most is None else left & (state[0].visited < most)

        def step(state: tuple[Stack, T]) -> tuple[Stack, T]:
            (columns, height, visited), total = state
            spare = 0 if usual is None else (usual - height) // (self.width - 1)
            base = xp.maximum(
                height - (size if usual is None else xp.clip(spare, _NARROW, size)), 0
            )
            words = vectorised([window(column, base, size, height - base) for column in columns])
            valid = xp.arange(len(words[0]), dtype=xp.int32) < height - base
            block, born, children = self.expand(words, valid)
            places, count = number_flags(born)
            slots = xp.where(born, base + places, depth)  # The last slot is a bin.
            columns = [overwrite(c, slots, new) for c, new in zip(columns, children, strict=True)]
            visited = visited if most is None else visited + height - base
            return Stack(columns, base + count, visited), visit(total, block)

        return while_loop(pending, step, (stack, start))


def walk(grid: Grid, visit: Callable[[T, Block], T], start: T, *, owners: bool = False) -> T:
    """Accumulate `visit` over all blocks of bounds, of one grid or of stacked ones."""
    tree = Tree(grid, owners)
    return tree.advance(tree.first_stack(), visit, start)[1]
