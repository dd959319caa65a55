"""Four objectives and more: sums over the boxes of the tree."""

import functools
from collections.abc import Callable
from typing import Any

from moeahv_jax._backend.primitives import add_at, fusion_barrier
from moeahv_jax._geometry import with_derivative_rule
from moeahv_jax._geometry.boxtree import Block, walk
from moeahv_jax._geometry.grid import Boxes, Grid
from moeahv_jax._util.arrays import Array, xp

Term = Callable[[Block, Any], Any]

# Binary digits for the number of boxes that one row owns.
_SPARE_DIGITS = 7


def covered(block: Block, levels: tuple[Array, ...]) -> Array:
    """What the killers add to each stacked set: their part of each box, on to the reference."""
    sets, n = len(levels[0]), levels[0].shape[1] - 1
    killed, offset = block.free.valid & (block.killer[0] < n), block.tree * (n + 1)
    upper = [offset + n, *(offset + rank for rank in block.free.upper[1:])]
    lower = [offset + xp.maximum(rank, 0) for rank in block.above(block.killer)]
    gained = fusion_barrier(Boxes(lower, upper, killed)).volumes([at.ravel() for at in levels])
    if sets == 1:
        return gained.sum()[None]
    return add_at(xp.zeros(sets, gained.dtype), block.tree, gained)


def add_compensated(total: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Kahan's sum, which keeps float32 precise over many thousands of blocks."""
    term = term - total[1]
    new = total[0] + term
    return new, xp.where(xp.isfinite(new), (new - total[0]) - term, 0)


def volumes(grids: Grid, levels: tuple[Array, ...]) -> Array:
    """The hypervolumes of stacked sets."""

    def visit(total: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        return add_compensated(total, covered(block, levels))

    zeros = xp.zeros_like(levels[0][:, 0])
    return walk(grids, visit, (zeros, zeros))[0]


@with_derivative_rule
def volume(grid: Grid, alone: bool) -> Array:
    """The hypervolume.

    Under vmap on an accelerator, the sets share a walk, and with it the order of their sums. A set
    that walks `alone` is slower there, but its last bits do not depend on the others.
    """
    return volumes(grid.without_levels(), tuple(at[None] for at in grid.levels))[0]


@with_derivative_rule
def sum_over_boxes(term: Term, length: int, owners: bool, grid: Grid, values: Any) -> Array:
    """The sum of the `(length,)` vectors `term(block, values)`, differentiable in reverse mode.

    The grid is without its levels, which are the first of the `values`.
    """

    def visit(total: Array, block: Block) -> Array:
        return total + term(block, values)

    return walk(grid, visit, xp.zeros(length, values[0].dtype), owners=owners)


def _owned_volumes(block: Block, levels: tuple[Array, ...]) -> Array:
    lower = [xp.maximum(rank, 0) for rank in block.above(block.owner)]
    return block.free._replace(lower=lower).volumes(levels)


def owned(block: Block, levels: tuple[Array, ...]) -> Array:
    """What the boxes add to each row's contribution."""
    sizes = _owned_volumes(block, levels)
    return add_at(xp.zeros(len(levels[0]) - 1, sizes.dtype), block.owner[0], sizes)


def contributions(grid: Grid) -> Array:
    """The volume that each row of the grid alone covers."""
    return sum_over_boxes(owned, len(grid.counted), True, grid.without_levels(), grid.levels)


def add_owned_exactly(totals: list[Array], block: Block, levels: tuple[Array, ...]) -> list[Array]:
    """Three parts of each row's contribution, in objectives that span at most 2, after a block.

    The order of a walk differs between the backends, and would decide between rows that tie but for
    rounding. So each volume is cut into two whole numbers of fixed units, whose sums are exact, and
    a rest. The smallest part comes first.
    """
    digits = xp.finfo(levels[0].dtype).nmant
    coarse = 2.0 ** (len(levels) - digits)
    rest, parts = fusion_barrier(_owned_volumes(block, levels)), []
    for unit in (coarse, coarse * 2.0 ** (_SPARE_DIGITS - digits)):
        parts.append(xp.floor(rest * (1 / unit)) * unit)
        rest -= parts[-1]
    return [add_at(t, block.owner[0], v) for t, v in zip(totals, [rest, *parts[::-1]], strict=True)]


def contributions_to_rank(grid: Grid) -> Array:
    """`contributions` that do not depend on the order of the walk; see `add_owned_exactly`."""
    visit = functools.partial(add_owned_exactly, levels=grid.levels)
    start = [xp.zeros(len(grid.counted), grid.levels[0].dtype)] * 3
    return functools.reduce(xp.add, walk(grid.without_levels(), visit, start, owners=True))
