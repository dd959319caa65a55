"""Exact hypervolume and contributions: the public functions, which pick a kernel by shape."""

import jax.numpy as jnp
from jax import Array

from moeahv_jax.core.loops import take
from moeahv_jax.indicators import volume2d, volume3d, volumend
from moeahv_jax.indicators.grid import Grid, make_grid
from moeahv_jax.indicators.inputs import Flags, Operand, Values, apply, has_nan
from moeahv_jax.indicators.work import MAX_WORK, check_work, most_boxes


def inside(points: Array, ref: Array, mask: Array) -> Array:
    """The rows that count: unmasked and strictly better than `ref` in every objective."""
    for column, bound in zip(points.T, ref, strict=True):
        mask = mask & (column < bound)
    return mask


def spoil(result: Array, points: Array, ref: Array, mask: Array) -> Array:
    """`result`, or NaN if the reference or an unmasked row holds one."""
    return jnp.where((has_nan(points) & mask).any() | jnp.isnan(ref).any(), jnp.nan, result)


def two_lowest(points: Array, ref: Array, counted: Array) -> tuple[Array, Array, Array]:
    """One objective: the best row, its value and the second best value."""
    values = jnp.append(ref, jnp.where(counted, points[:, 0], ref))
    best = jnp.argmin(values)
    return best - 1, values[best], values[jnp.argmin(values.at[best].set(jnp.inf))]


def grid_contributions(grid: Grid) -> Array:
    """The contribution of each row of a grid, in the grid's order."""
    if len(grid.ranks) == 2:
        y = jnp.where(grid.counted, take(grid.levels[1], grid.ranks[1]), grid.levels[1][-1])
        return volume2d.exclusive_areas(grid.levels[0], y, grid.levels[1][-1], grid.ranks[0])
    return (volume3d if len(grid.ranks) == 3 else volumend).contributions(grid)


def volume_of_set(
    points: Array, ref: Array, mask: Array, max_work: float | None = MAX_WORK, alone: bool = False
) -> Array:
    """`hypervolume` of one minimised set. For `alone`, see `volumend.volume`."""
    n, m = points.shape
    check_work(most_boxes(n, m), max_work, f"the exact hypervolume of {n:,} points in {m}-D")
    counted = inside(points, ref, mask)
    if n == 0:
        result = jnp.zeros((), points.dtype)
    elif m == 1:
        result = ref[0] - two_lowest(points, ref, counted)[1]
    elif m == 2:
        result = volume2d.volume(points, ref, counted)
    elif m == 3:
        result = volume3d.volume(make_grid(points, ref, counted))
    else:
        result = volumend.volume(make_grid(points, ref, counted), alone)
    return spoil(result, points, ref, mask)


def contributions_within(points: Array, ref: Array, counted: Array) -> Array:
    """The contributions of some rows that are known to lie inside the reference."""
    n, m = points.shape
    if n == 0:
        return jnp.zeros(0, points.dtype)
    if m == 1:
        best, lowest, second = two_lowest(points, ref, counted)
        return jnp.where(jnp.arange(n) == best, second - lowest, 0)
    if m == 2:
        return volume2d.contributions(points, ref, counted)
    grid = make_grid(points, ref, counted)
    return take(grid_contributions(grid), grid.place)


def contributions_of_set(
    points: Array, ref: Array, mask: Array, max_work: float | None = MAX_WORK
) -> Array:
    """`hv_contributions` of one minimised set."""
    n, m = points.shape
    check_work(m * most_boxes(n, m), max_work, f"the exact contributions of {n:,} points in {m}-D")
    result = contributions_within(points, ref, inside(points, ref, mask))
    return jnp.where(mask, spoil(result, points, ref, mask), 0)


def hypervolume(
    points: Values,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    max_work: float | None = MAX_WORK,
) -> Array:
    """The exact volume that the points dominate, up to the reference point.

    Dominated rows, duplicates and rows that are not strictly better than `ref` in every objective
    add nothing, and a set without other rows has volume 0. A NaN in `ref` or in an unmasked row
    makes the result NaN.

    It is differentiable in `points` and `ref`. At a tie the derivative is that of a nearby set in
    which the lexicographically earlier row is better, so a weakly dominated row has gradient 0 and
    the first of duplicates gets all of theirs.

    Args:
        points: `(..., n, m)`; leading axes are batches.
        ref: `(..., m)`, or one number for all objectives.
        mask: `(..., n)`, true where a row counts. Other rows may hold anything.
        maximize: one flag, or one per objective.
        max_work: with four or more objectives, refuse a shape whose worst case has more boxes
            than this; see `hv_estimate` for those. None lifts the limit.

    Returns:
        `(...)`, in the precision of `points`.

    >>> float(hypervolume([[1, 3, 0], [1, 0, 2], [2, 1, 0]], ref=[4, 4, 4]))
    38.0
    """
    return apply(
        volume_of_set,
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        max_work=max_work,
    )


def hv_contributions(
    points: Values,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    max_work: float | None = MAX_WORK,
) -> Array:
    """The volume that each row alone dominates: HV(S) - HV(S without the row).

    Each is a sum of boxes, never a difference of volumes, so small ones keep their precision.
    Dominated rows, duplicates and masked rows get 0. A dominated row does lower the contribution
    of a row that is alone in dominating it. The arguments are those of `hypervolume`; the work is
    `m` times as much. With four or more objectives, derivatives are in reverse mode only.

    Returns:
        `(..., n)`.

    >>> hv_contributions([[1, 1], [2, 2]], ref=[3, 3]).tolist()
    [3.0, 0.0]
    """
    return apply(
        contributions_of_set,
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        max_work=max_work,
    )
