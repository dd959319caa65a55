"""Three objectives: O(n) boxes, each found by quadrant queries and no search tree.

Sweep z upwards and watch the staircase that the points so far form in (x, y). For a point c,

- its *top* is the lowest point in y among those before it in x and z: its neighbour on the stairs;
- its *cover* is the lowest in z among those before it in x and y: the one that ends its step.

What a point adds to the staircase splits into strips: one under its top, and one under each point
that it covers. So a strip is a pair (wall, lid). The wall bounds it in y, the lid is the point
that adds it, and it runs in x up to the first point below the wall in y and the lid in z. The pairs
are (top of c, c) and (c, cover of c).

The region that one point alone covers is made of the same strips, continued in x past that first
point up to the second, and of the strips that appear when c's top or cover is taken away.
"""

import bisect
import math
from collections.abc import Sequence

from moeahv_jax._backend.primitives import add_at, min_at, take, tree_map
from moeahv_jax._geometry.grid import Boxes, Grid, product
from moeahv_jax._geometry.quadrant import lowest_below
from moeahv_jax._util.arrays import Array, in_numpy, xp

_MOST_MAPPED = 256


def _neighbours(grid: Grid, axis: int, count: int = 1) -> list[Array]:
    """The lowest ranks in one objective of the rows before each row in the other two."""
    others = [ranks for k, ranks in enumerate(grid.ranks) if k != axis]
    return lowest_below(others, grid.visible(axis), count)


def _rank_of(grid: Grid, axis: int, known_axis: int, known: Array) -> Array:
    """The `axis` rank of the rows with these ranks in `known_axis`; 0 for the reference."""
    ranks = xp.pad(grid.ranks[axis], (0, 1))
    return take(ranks, take(grid.rows[known_axis], known))


def on_front(grid: Grid) -> Array:
    """The rows that count and that no earlier row weakly dominates."""
    return grid.counted & (grid.ranks[1] < _neighbours(grid, 1)[0])


def _strips(grid: Grid, known: Sequence[Array] = ()) -> tuple[list[Array], list[Array], Array]:
    """The 2n strips: their lower (x, y), their (end, wall, lid), and which exist.

    The rows' tops and covers may be `known`.
    """
    x, y, z = grid.ranks
    right, top, cover = [*(_neighbours(grid, axis)[0] for axis in range(3 - len(known))), *known]
    exists = grid.counted & (y < top)
    # Under its top, a point's strip ends at the first point that it covers. Under the point
    # itself, it ends at the first that has it for a top. Without those, at its right neighbour.
    own_x = xp.where(exists, x, len(x))
    ends = [min_at(right, take(grid.rows[k], at), own_x) for k, at in ((2, cover), (1, top))]
    lower = [xp.tile(x, 2), xp.concatenate([y, _rank_of(grid, 1, 2, cover)])]
    upper = [xp.concatenate(pair) for pair in (ends, (top, y), (z, cover))]
    return lower, upper, xp.tile(exists, 2)


def volume(grid: Grid) -> Array:
    """Each strip, from its lid up to the reference."""
    (_, floor), upper, exists = tree_map(lambda a: a.reshape(2, -1), _strips(grid))
    (x, y, z), (end, wall, lid) = grid.levels, upper
    sides = take(x, end) - x[None, :-1], take(y, wall) - take(y, floor), z[-1] - take(z, lid)
    return xp.where(exists, product(*sides), 0).sum()


def strip_areas(grid: Grid) -> tuple[Array, Array]:
    """The area of each strip, and the rank in z from which it is covered."""
    (start, floor), (end, wall, lid), exists = _strips(grid)
    return Boxes([start, floor], [end, wall], exists).volumes(grid.levels[:2]), lid


def free_boxes(grid: Grid, known: Sequence[Array] = ()) -> Boxes:
    """What no row dominates: the space under each strip, and all that lies before the first row."""
    n = len(grid.counted)
    (x, y), upper, exists = _strips(grid, known)
    y = xp.where(upper[2] < n, y.astype(xp.int32), -1)
    lower = [xp.append(r.astype(xp.int32), xp.int32(-1)) for r in (x, y, xp.full_like(y, -1))]
    first = [grid.visible(0).min(), xp.int32(n), xp.int32(n)]
    upper = [xp.append(r.astype(xp.int32), edge) for r, edge in zip(upper, first, strict=True)]
    return Boxes(lower, upper, xp.append(exists, True))


def exclusive_boxes(grid: Grid) -> tuple[Boxes, Array, tuple[Array, Array]]:
    """Boxes that fill what only one row covers, the row of each, and the rows' tops and covers."""
    x, y, z = grid.ranks
    n = len(x)
    (top, next_top), (cover, next_cover) = (_neighbours(grid, axis, 2) for axis in (1, 2))
    # The last strip lies before every point in x, and has the reference for wall and lid.
    far, near = xp.full(1, n, x.dtype), xp.zeros(1, x.dtype)
    wall = xp.concatenate([top, next_top, y, y, far])
    lid = xp.concatenate([z, z, cover, next_cover, far])
    exists = [y < top, (y < next_top) & (top < n), z < cover, (z < next_cover) & (cover < n)]
    valid = xp.append(xp.concatenate([grid.counted & flags for flags in exists]), True)

    owner, end = lowest_below([y, z], grid.visible(0), 2, corners=[wall, lid])
    lower = [
        xp.maximum(owner, xp.concatenate([x, x, x, x, near])),
        xp.maximum(take(xp.pad(y, (0, 1)), owner), _rank_of(grid, 1, 2, lid)),
        take(xp.pad(z, (0, 1)), owner),
    ]
    return Boxes(lower, [end, wall, lid], valid), owner, (top, cover)


def owned_volumes(grid: Grid, boxes: Boxes, owner: Array) -> Array:
    """For each row, the volume of its `exclusive_boxes`."""
    volumes = boxes.volumes(grid.levels)
    return add_at(xp.zeros(len(grid.counted), volumes.dtype), owner, volumes)


def contributions(grid: Grid) -> Array:
    """The volume that each row of the grid alone covers."""
    return owned_volumes(grid, *exclusive_boxes(grid)[:2])


# The hypervolume in three objectives by a plain sweep, for sets that are not compiled for.
#
# Python takes a point in about a microsecond, which is what NumPy needs to begin each of the
# hundreds of operations in `volume3d.py`. The strips are the same.
def staircase_volume(points: Array, ref: Array) -> Array:
    """Of NumPy rows that all lie inside the reference."""
    right, top, lid = ref.tolist()
    # The corners of the staircase in (x, y), between two that end it.
    xs, ys, total = [-math.inf, right], [top, -math.inf], 0.0
    for x, y, z in points[points[:, 2].argsort()].tolist():
        first = end = bisect.bisect(xs, x)
        if (wall := ys[first - 1]) <= y:
            continue
        area = (xs[end] - x) * (wall - y)
        while (wall := ys[end]) > y:
            end += 1
            area += (xs[end] - xs[end - 1]) * (wall - y)
        xs[first:end], ys[first:end] = (x,), (y,)
        total += area * (lid - z)
    # Only an infinite side makes a NaN, and every row's box has some volume.
    return xp.array(math.inf if math.isnan(total) else total, points.dtype)


def fits_a_height_map(points: Array, ref: Array) -> bool:
    """Whether NumPy takes a set in four objectives sooner by `gains_by_heights` than by a tree."""
    is_small = in_numpy() and points.shape[1] == 4 and len(points) <= _MOST_MAPPED
    return bool(is_small and xp.isfinite(points.sum() + ref.sum()))


def gains_by_heights(points: Array, ref: Array) -> Array:
    """What each of a few rows adds to those before it, from the lowest z over each cell in x, y."""
    x, y, z = points.T.astype(float)
    widths, depths = (xp.diff(xp.sort(a), append=edge) for a, edge in ((x, ref[0]), (y, ref[1])))
    heights, gains = xp.full((len(z), len(z)), float(ref[2])), []
    for i, j, own in zip(
        x.argsort().argsort().tolist(), y.argsort().argsort().tolist(), z.tolist(), strict=True
    ):
        before = heights[i:, j:]
        after = xp.minimum(before, own)
        gains.append((before - after).dot(depths[j:]).dot(widths[i:]))
        before[:] = after  # type: ignore[index]
    return xp.array(gains, points.dtype)
