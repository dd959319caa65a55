"""The hypervolume and the contributions of one set, by the kernel that fits its shape."""

from moeahv_jax._backend.primitives import per_backend, take
from moeahv_jax._geometry import volume2d, volume3d, volumend
from moeahv_jax._geometry.boxtree import walk_bytes
from moeahv_jax._geometry.grid import Grid, make_grid
from moeahv_jax._geometry.rows import inside, propagate_nan
from moeahv_jax._geometry.work import MAX_WORK, check_work, linear_bytes, most_boxes
from moeahv_jax._util.arrays import Array, in_jax, in_numpy, xp

_scratch_budget = in_jax("moeahv_jax._backend.chunks", "scratch_budget")


def two_lowest(points: Array, ref: Array, counted: Array) -> tuple[Array, Array, Array]:
    """One objective: the best row, its value and the second best value."""
    values = xp.append(ref, xp.where(counted, points[:, 0], ref))
    best = xp.argmin(values)
    second = xp.argmin(xp.where(xp.arange(len(values)) == best, xp.inf, values))
    return best - 1, take(values, best), take(values, second)


def grid_contributions(grid: Grid, to_rank: bool = False) -> Array:
    """The contribution of each row of a grid, in the grid's order.

    Survival wants them `to_rank`; see `volumend.contributions_to_rank`.
    """
    if len(grid.ranks) == 2:
        y = xp.where(grid.counted, take(grid.levels[1], grid.ranks[1]), grid.levels[1][-1])
        return volume2d.exclusive_areas(grid.levels[0], y, grid.levels[1][-1], grid.ranks[0])
    if len(grid.ranks) == 3:
        return volume3d.contributions(grid)
    return volumend.contributions_to_rank(grid) if to_rank else volumend.contributions(grid)


def volume_of_set(
    points: Array,
    ref: Array,
    mask: Array,
    max_work: float | None = MAX_WORK,
    alone: bool = False,
    tied: bool = False,
) -> Array:
    """`hypervolume` of one minimised set. See `volumend.volume` and `sort_rows` for the flags."""
    n, m = points.shape
    check_work(most_boxes(n, m), max_work, f"the exact hypervolume of {n:,} points in {m}-D")
    counted = inside(points, ref, mask)
    if n == 0:
        result = xp.zeros((), points.dtype)
    elif m == 1:
        result = ref[0] - two_lowest(points, ref, counted)[1]
    elif m == 2:
        result = volume2d.volume(points, ref, counted)
    elif m == 3 and in_numpy():
        result = volume3d.staircase_volume(points[counted], ref)
    elif m == 3:
        result = volume3d.volume(make_grid(points, ref, counted, tied))
    elif volume3d.fits_a_height_map(points, ref):
        rows = points[counted][points[counted, 0].argsort()]
        result = volume3d.gains_by_heights(rows[:, 1:], ref[1:]) @ (ref[0] - rows[:, 0])
    else:
        result = volumend.volume(make_grid(points, ref, counted, tied), alone)
    return propagate_nan(result, points, ref, mask)


def volume_bytes(n: int, m: int, k: int = 0) -> int:
    """An upper estimate of the scratch that any exact kernel takes for one set."""
    return linear_bytes(n, m) + walk_bytes(n, m)


def sets_in_walk(n: int, m: int) -> int:
    """How many sets can share a walk for their hypervolumes. A CPU gains nothing by it."""
    sets, budget = 1, per_backend(cpu=0, accelerator=_scratch_budget())
    while walk_bytes(n, m, 2 * sets) + 2 * sets * linear_bytes(n, m) <= budget:
        sets *= 2
    return sets


def shared_volume_bytes(n: int, m: int, k: int = 0) -> int:
    """`volume_bytes` of a hypervolume in a batch, whose sets share a block and a stack."""
    sets = sets_in_walk(n, m) if most_boxes(n, m) else 1
    return volume_bytes(n, m) if sets == 1 else _scratch_budget() // sets


def contributions_within(points: Array, ref: Array, counted: Array, to_rank: bool = False) -> Array:
    """The contributions of some rows that are known to lie inside the reference."""
    n, m = points.shape
    if n == 0:
        return xp.zeros(0, points.dtype)
    if m == 1:
        best, lowest, second = two_lowest(points, ref, counted)
        return xp.where(xp.arange(n) == best, second - lowest, 0)
    if m == 2:
        return volume2d.contributions(points, ref, counted)
    grid = make_grid(points, ref, counted)
    return take(grid_contributions(grid, to_rank), grid.place)


def contributions_of_set(
    points: Array, ref: Array, mask: Array, max_work: float | None = MAX_WORK
) -> Array:
    """`hv_contributions` of one minimised set."""
    n, m = points.shape
    check_work(m * most_boxes(n, m), max_work, f"the exact contributions of {n:,} points in {m}-D")
    result = contributions_within(points, ref, inside(points, ref, mask))
    return xp.where(mask, propagate_nan(result, points, ref, mask), 0)
