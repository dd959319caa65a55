"""What each row adds to the hypervolume of the rows before it.

Time is one more objective, the first. The volume is then a sum of boxes that each begin at some
row's time, and their cross-sections are what that row adds.
"""

from moeahv_jax._backend.primitives import add_at, take
from moeahv_jax._geometry import volume2d, volume3d, volumend
from moeahv_jax._geometry.boxtree import Block
from moeahv_jax._geometry.grid import Boxes, make_grid, product
from moeahv_jax._geometry.rows import inside
from moeahv_jax._geometry.work import check_work, most_boxes
from moeahv_jax._util.arrays import Array, xp


def _on_a_line(points: Array, ref: Array, counted: Array) -> Array:
    lowest = volume2d.running_min(xp.append(ref[1], xp.where(counted, points[:, 1], ref[1])))
    return product(lowest[:-1] - lowest[1:])


def _in_the_plane(points: Array, ref: Array, counted: Array) -> Array:
    grid = make_grid(xp.roll(points, -1, axis=1), xp.roll(ref, -1), counted)
    areas, times = volume3d.strip_areas(grid)
    by_time = add_at(xp.zeros(len(points), points.dtype), times, areas)
    return take(take(by_time, grid.ranks[2]), grid.place)


def _sections(block: Block, levels: tuple[Array, ...]) -> Array:
    lower = [xp.maximum(rank, 0) for rank in block.above(block.killer)]
    sizes = Boxes(lower[1:], block.free.upper[1:], block.free.valid).volumes(levels[1:])
    return add_at(xp.zeros(len(levels[0]) - 1, sizes.dtype), block.killer[0], sizes)


def _in_space(points: Array, ref: Array, counted: Array) -> Array:
    if volume3d.fits_a_height_map(points, ref):
        gains = volume3d.gains_by_heights(points[counted, 1:], ref[1:])
        return add_at(xp.zeros(len(points), gains.dtype), xp.flatnonzero(counted), gains)
    grid = make_grid(points, ref, counted)
    ranks = grid.without_levels()
    return take(
        volumend.sum_over_boxes(_sections, len(points), False, ranks, grid.levels), grid.place
    )


def gains_in_turn(points: Array, ref: Array, mask: Array, max_work: float | None) -> Array:
    """Those of one minimised set, whose first column rises."""
    n, m = points.shape
    check_work(most_boxes(n, m), max_work, f"the exact curve of {n:,} points in {m - 1}-D")
    if n == 0:
        return xp.zeros(0, points.dtype)
    kernel = {2: _on_a_line, 3: _in_the_plane}.get(m, _in_space)
    return kernel(points, ref, inside(points, ref, mask))
