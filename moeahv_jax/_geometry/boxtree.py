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

import copy
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from moeahv_jax._backend.primitives import (
    number_flags,
    overwrite,
    per_backend,
    take,
    tree_map,
    vmap,
    while_loop,
    window,
)
from moeahv_jax._geometry.grid import Boxes, Grid
from moeahv_jax._geometry.killers import (
    Bands,
    Packing,
    first_below,
    rows_below,
    rows_in_bands,
    table_bytes,
)
from moeahv_jax._geometry.work import most_boxes
from moeahv_jax._util.arrays import Array, in_jax, xp

T = TypeVar("T")

_USUAL_BLOCKS, _NARROW = 32, 8
_take_one_by_one = in_jax("moeahv_jax._geometry.depth_first", "take_one_by_one")


class Block(NamedTuple):
    """Bounds, as the boxes that stay undominated from their birth to their killer."""

    free: Boxes
    killer: list[Array]  # Its rank in each objective. The first is its row, and n if there is none.
    owner: list[Array]  # Likewise.
    ends: list[Array]  # The row at its upper face in each objective; n or more at the reference.
    tree: Array  # Which of the stacked sets each bound belongs to.

    def above(self, corner: Sequence[Array]) -> list[Array]:
        """The lower corners of the boxes, cut down to what `corner` dominates."""
        return [xp.maximum(a, b) for a, b in zip(self.free.lower, corner, strict=True)]


def _walks_one_by_one() -> bool:
    return per_backend(cpu=True, accelerator=False, numpy=False)


def block_size(n: int, m: int, sets: int) -> int:
    """On a CPU, small enough that the last block of a typical tree leaves few places idle.

    An accelerator has threads to spare, and should visit a whole level of the tree at once. In
    NumPy each pass has a high fixed cost.
    """
    typical_boxes = n * 4 ** (m - 3)
    blocks, for_one, for_all = per_backend(
        cpu=(2, 1024, 1024), accelerator=(8, 1 << 14, 1 << 18), numpy=(4, 1024, 1024)
    )
    for_one = min(most_boxes(n, m), for_one, max(16, 1 << (typical_boxes // blocks).bit_length()))
    return min(sets * for_one, for_all)


def _stack_size(n: int, m: int, sets: int, width: int) -> tuple[int, int | None]:
    """The stack's entries and, if it may fill, the height above which blocks must be narrow.

    A child's killer comes after its parent's, so no bound is deeper than n. A pass takes from the
    top, and its children are deeper than the least deep layer that it took. So the layers' least
    depths rise towards the top, and the stack holds the children of at most n + 1 passes. Writes
    are not checked, so a change must keep both facts.

    Real trees need a small part of that. An accelerator's blocks are too wide to provide for the
    worst, so it does that for narrow blocks only, on top of a stack of the usual height.
    """
    size = 1 if _walks_one_by_one() else block_size(n, m, sets)
    worst = min((n + 1) * size * width, sets * most_boxes(n, m) * m) + size + sets
    usual = _USUAL_BLOCKS * size + sets
    guarded = usual + (n + 1) * _NARROW * width + size
    return (
        (guarded, usual)
        if guarded < worst and per_backend(cpu=False, accelerator=True)
        else (worst, None)
    )


def walk_bytes(n: int, m: int, sets: int = 1) -> int:
    """An upper estimate of the scratch that the shared walk of some sets takes."""
    if not most_boxes(n, m):
        return 0
    stack = 4 * Packing([n + m] * m + [sets]).words * _stack_size(n, m, sets, m)[0]
    each_bound = 16 * m * m + 64 * m + 4 * Bands.of(n).words
    return 2 * stack + 2 * sets * table_bytes(n, m) + block_size(n, m, sets) * each_bound


def _rank_table(grid: Grid) -> Array:
    """(m, n + m) ranks: the rows, "no row", and for each later objective a row at its reference."""
    n, m = len(grid.counted), len(grid.ranks)
    extra = xp.where(xp.eye(m, dtype=bool), n, -1).astype(xp.int32)
    return xp.concatenate([xp.stack(grid.ranks).astype(xp.int32), extra], axis=1)


def _highest(ranks: Iterable[Array]) -> Array:
    return functools.reduce(xp.maximum, ranks)


class Worklist(NamedTuple):
    """The bounds still to visit, as packed words, and how many have been visited."""

    words: list[Array]
    height: Array
    visited: Array


class Bounds(NamedTuple):
    """Some bounds, or a single one, unpacked."""

    rows: list[Array]  # The defining row for each later objective, and then any owner.
    tree: Array  # The set.
    definers: list[tuple[Array, ...]]  # [j][k] is the rank in objective j of `rows[k]`.

    @property
    def upper(self) -> list[Array]:
        """The ranks in the later objectives."""
        return [ranks[k] for k, ranks in enumerate(self.definers[1:])]


class Tables(NamedTuple):
    """What a walk looks up, for all its sets."""

    ranks: list[Array]  # Packed, for each entry of `_rank_table`.
    below: Array
    in_bands: list[Array]


class Tree:
    """The bounds of one grid or of stacked ones. `owners` may also flag the rows that can own."""

    def __init__(self, grid: Grid, owners: bool | Array) -> None:
        grids = tree_map(xp.atleast_2d, grid)
        (sets, n), m = grids.counted.shape, len(grid.ranks)
        self.sets, self.n, self.m, self.owners = sets, n, m, owners is not False
        self.width, self._read = m - 1 + self.owners, take
        self._as_ranks = Packing([n + 1] * m + [1])
        self._as_bound = Packing([n + m - 1] * self.width + [sets - 1])
        ranks = vmap(_rank_table, out_axes=1)(grids).reshape(m, -1) + 1
        can_own = xp.pad(grids.counted & xp.atleast_2d(owners), ((0, 0), (0, m))).ravel()
        in_bands = [] if _walks_one_by_one() else vmap(rows_in_bands)(grids)
        self.tables = Tables(
            self._as_ranks.pack([*ranks, can_own]),
            vmap(rows_below)(grids).reshape(-1, Bands.of(n).words),
            [word.reshape(-1, word.shape[-1]) for word in in_bands],
        )

    def with_tables(self, tables: Tables, read: Callable[[Array, Array], Array]) -> "Tree":
        """The tree of other sets of the same shape, whose ranks are looked up with `read`."""
        other = copy.copy(self)
        other.tables, other._read = tables, read
        return other

    def roots(self) -> list[Array]:
        """The first bound of each set."""
        n = self.n
        rows = [xp.full(self.sets, row) for row in [*range(n + 1, n + self.m), n][: self.width]]
        return self._as_bound.pack([*rows, xp.arange(self.sets, dtype=xp.int32)])

    def first_stack(self) -> Worklist:
        depth = _stack_size(self.n, self.m, self.sets, self.width)[0]
        words = [xp.pad(word, (0, depth + 1 - self.sets)) for word in self.roots()]
        return Worklist(words, xp.int32(self.sets), xp.int32(0))

    def ranks_of(self, tree: Array, rows: Array) -> tuple[list[Array], Array]:
        """The ranks of some rows in each objective, and whether those rows can own."""
        words = [self._read(word, tree * (self.n + self.m) + rows) for word in self.tables.ranks]
        *ranks, can_own = self._as_ranks.unpack(words)
        return [rank - 1 for rank in ranks], can_own > 0

    def unpack(self, words: list[Array]) -> Bounds:
        *rows, tree = self._as_bound.unpack(words)
        ranks = [self.ranks_of(tree, row)[0] for row in rows]
        return Bounds(rows, tree, list(zip(*ranks, strict=True)))

    def children(self, bounds: Bounds, killer: Array) -> tuple[list[Array], list[list[Array]]]:
        """Which of the possible children of some bounds exist, and the words of each."""
        (rows, tree, definers), born = bounds, []
        ranks, can_own = self.ranks_of(tree, killer)
        for k, (rank, others) in enumerate(zip(ranks[1:], definers[1:], strict=True)):
            # "No row" has rank -1 in the later objectives, so it has no children.
            born.append(rank > _highest([*others[:k], *others[k + 1 :]]))
        born += [can_own & (rows[-1] == self.n)] * self.owners
        replaced = ([*rows[:k], killer, *rows[k + 1 :], tree] for k in range(self.width))
        return born, [self._as_bound.pack(child) for child in replaced]

    def block(self, bounds: Bounds, killer: Array, valid: Array) -> Block:
        """The boxes of some bounds."""
        (rows, tree, definers), m, none = bounds, self.m, xp.full_like(killer, -1)
        lower = [_highest([none, *ranks[:k]]) for k, ranks in enumerate(definers[1:])]
        free = Boxes([_highest(definers[0][: m - 1]), *lower], [killer, *bounds.upper], valid)
        owner = [ranks[-1] if self.owners else none for ranks in definers]
        return Block(free, self.ranks_of(tree, killer)[0], owner, [killer, *rows[: m - 1]], tree)

    def expand(self, words: list[Array], valid: Array) -> tuple[Block, Array, list[Array]]:
        """Some bounds as boxes, then which of their possible children exist, and those."""
        bounds = self.unpack(words)
        owner = bounds.rows[-1] if self.owners else xp.full_like(bounds.tree, self.n)
        killer = first_below(*self.tables[1:], self.n, bounds.tree, bounds.upper, owner)
        born, children = self.children(bounds, killer)
        packed = [xp.concatenate(column) for column in zip(*children, strict=True)]
        return self.block(bounds, killer, valid), xp.concatenate([b & valid for b in born]), packed

    def _take_at_once(self, stack: Worklist, size: int) -> tuple[Worklist, Block]:
        """Take a block of bounds off the stack, and push their children."""
        depth, usual = _stack_size(self.n, self.m, self.sets, self.width)
        columns, height, visited = stack
        spare = 0 if usual is None else (usual - height) // (self.width - 1)
        base = xp.maximum(height - (size if usual is None else xp.clip(spare, _NARROW, size)), 0)
        words = [window(column, base, size, height - base) for column in columns]
        valid = xp.arange(len(words[0]), dtype=xp.int32) < height - base
        block, born, children = self.expand(words, valid)
        places, count = number_flags(born)
        slots = xp.where(born, base + places, depth)  # The last slot is a bin.
        columns = [overwrite(c, slots, new) for c, new in zip(columns, children, strict=True)]
        return Worklist(columns, base + count, visited + height - base), block

    def advance(
        self, stack: Worklist, visit: Callable[[T, Block], T], start: T, most: int | None = None
    ) -> tuple[Worklist, T]:
        """Accumulate `visit` over blocks of bounds, until none is left or about `most` are done.

        Where there are owners, bounds that have none may be left out.
        """
        size = block_size(self.n, self.m, self.sets)
        take_block = _take_one_by_one if _walks_one_by_one() else Tree._take_at_once

        def pending(state: tuple[Worklist, T]) -> Array:
            left = state[0].height > 0
            return left if most is None else left & (state[0].visited < most)

        def step(state: tuple[Worklist, T]) -> tuple[Worklist, T]:
            rest, block = take_block(self, state[0], size)
            rest = rest._replace(visited=state[0].visited) if most is None else rest
            return rest, visit(state[1], block)

        return while_loop(pending, step, (stack, start))


def walk(
    grid: Grid, visit: Callable[[T, Block], T], start: T, *, owners: bool | Array = False
) -> T:
    """Accumulate `visit` over all blocks of bounds, of one grid or of stacked ones."""
    tree = Tree(grid, owners)
    return tree.advance(tree.first_stack(), visit, start)[1]
