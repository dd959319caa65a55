"""Two objectives: a sweep along the first, with one strip between neighbouring points."""

from moeahv_jax._backend.common import shift
from moeahv_jax._backend.primitives import add_at, sort_rows, take, vectorised
from moeahv_jax._geometry.grid import product
from moeahv_jax._geometry.running import record_holders, running_min
from moeahv_jax._util.arrays import Array, xp


def strips(points: Array, ref: Array, counted: Array) -> tuple[Array, Array, Array]:
    """The rows in sweep order, the `n + 1` edges of the strips, and each row's second objective."""
    order, _ = sort_rows(points, counted)
    rows = vectorised(take(xp.where(counted[:, None], points, ref[None]), order))
    return order, vectorised(xp.append(rows[:, 0], ref[0])), rows[:, 1]


def volume(points: Array, ref: Array, counted: Array) -> Array:
    """The area from the lowest point so far up to the reference, over all strips."""
    _, edges, y = strips(points, ref, counted)
    return product(xp.diff(edges), ref[1] - running_min(y)).sum()


def exclusive_areas(edges: Array, y: Array, ceiling: Array, labels: Array) -> Array:
    """Give each strip's area between its two lowest points to the label of the lowest."""
    lowest = running_min(y)
    before = shift(lowest, ceiling)
    second = running_min(xp.where(y < before, before, y))
    areas = product(xp.diff(edges), second - lowest)
    return add_at(xp.zeros_like(y), take(labels, record_holders(lowest)), areas)


def contributions(points: Array, ref: Array, counted: Array) -> Array:
    """The area that each row alone covers."""
    order, edges, y = strips(points, ref, counted)
    return exclusive_areas(edges, y, ref[1], order)


def free_corners(points: Array, ref: Array, counted: Array) -> tuple[list[Array], list[Array]]:
    """The lower and upper corners of the `n + 1` boxes that no row dominates."""
    _, edges, y = strips(points, ref, counted)
    left = shift(edges, -xp.inf)
    return [left, xp.full_like(left, -xp.inf)], [edges, xp.append(ref[1], running_min(y))]
