"""A set in rank space, where the kernels do their geometry.

Ranks are distinct, so kernels meet no ties, and small, so many fit a vector register. A kernel
finds boxes as ranks and only then looks up their corners' coordinates. The volume is therefore a
sum of positive products: nothing cancels, and its derivatives are those of a polynomial.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moeahv_jax._backend.primitives import count_of, inner_width, map_in_chunks, sort_rows, take
from moeahv_jax._util.arrays import Array, xp


class Grid(NamedTuple):
    """Rows are renumbered in lexicographic order; number and rank `n` stand for the reference."""

    source: Array  # (n,) where each row stood in the input
    place: Array  # (n,) the number of each input row
    counted: Array  # (n,) whether each row counts
    ranks: tuple[Array, ...]  # for each objective, (n,) the rank of each row
    rows: tuple[Array, ...]  # for each objective, (n + 1,) the row at each rank
    levels: tuple[Array, ...]  # for each objective, (n + 1,) the coordinate at each rank

    def visible(self, axis: int) -> Array:
        """The ranks in an objective, with `n` for rows that do not count."""
        return xp.where(self.counted, self.ranks[axis], len(self.counted))

    def without_levels(self) -> "Grid":
        """The ranks alone, which have no derivative."""
        return self._replace(levels=())


def rank_dtype(n: int) -> np.dtype:
    """The narrowest integer that holds 0 to `n`."""
    return np.dtype(xp.uint8 if n < 1 << 8 else xp.int16 if n < 1 << 15 else xp.int32)


def make_grid(points: Array, ref: Array, counted: Array, tied: bool = False) -> Grid:
    """Rank every objective. Ties go to the lexicographically earlier row, so dominance is kept."""
    n = len(points)
    source, place = sort_rows(points, counted, tied)
    index = xp.arange(n, dtype=xp.int32)
    counted, columns = index < count_of(counted), take(points, source).T
    later = map_in_chunks(
        lambda c: sort_rows(c[:, None], counted, tied), [columns[1:]], inner_width(n)
    )
    # The first ranks must seem to depend on the set. Under grad, JAX would otherwise lift their
    # comparisons out of a loop over sets, and store all pairs.
    orders, ranks = [index, *later[0]], [xp.where(counted, index, index), *later[1]]
    padded = xp.concatenate([xp.where(counted, columns, ref[:, None]), ref[:, None]], axis=1)
    rows = tuple(xp.append(order, xp.int32(n)) for order in orders)
    levels = (padded[0], *(take(c, row) for c, row in zip(padded[1:], rows[1:], strict=True)))
    narrow = tuple(rank.astype(rank_dtype(n)) for rank in ranks)
    return Grid(source, place, counted, narrow, rows, levels)


def product(*sides: Array) -> Array:
    """Volumes of boxes from their sides. A side of no length cancels an infinite one."""
    volume = sides[0]
    for side in sides[1:]:
        volume = volume * side
    return xp.where(xp.isnan(volume), 0, volume)


class Boxes(NamedTuple):
    """Boxes by the ranks of their corners in each objective. A lower rank of -1 is unbounded."""

    lower: list[Array]
    upper: list[Array]
    valid: Array

    def volumes(self, levels: Sequence[Array]) -> Array:
        """The volumes of bounded boxes; 0 for an invalid one."""
        sides = zip(levels, self.lower, self.upper, strict=True)
        return xp.where(self.valid, product(*(take(at, b) - take(at, a) for at, a, b in sides)), 0)

    def corners(self, levels: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The coordinates of the lower and the upper corners. An invalid box ends at -inf."""
        floors = [xp.pad(at, (1, 0), constant_values=-xp.inf) for at in levels]
        lower = [take(at, a.astype(xp.int32) + 1) for at, a in zip(floors, self.lower, strict=True)]
        upper = (take(at, b) for at, b in zip(levels, self.upper, strict=True))
        return lower, [xp.where(self.valid, edge, -xp.inf) for edge in upper]
