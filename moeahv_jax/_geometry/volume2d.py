"""Two objectives: a sweep along the first, with one strip between neighbouring points."""

from moeahv_jax._backend.common import shift
from moeahv_jax._backend.primitives import add_at, fusion_barrier, prefix_min, sort_rows, take
from moeahv_jax._geometry import with_derivative_rule
from moeahv_jax._geometry.grid import product
from moeahv_jax._util.arrays import Array, xp


def strips(points: Array, ref: Array, counted: Array) -> tuple[Array, Array, Array]:
    """The rows in sweep order, the `n + 1` edges of the strips, and each row's second objective."""
    order, _ = sort_rows(points, counted)
    rows = fusion_barrier(take(xp.where(counted[:, None], points, ref[None]), order))
    return order, fusion_barrier(xp.append(rows[:, 0], ref[0])), rows[:, 1]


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
    return add_at(xp.zeros_like(y), take(labels, places_of_minima(lowest)), areas)


def contributions(points: Array, ref: Array, counted: Array) -> Array:
    """The area that each row alone covers."""
    order, edges, y = strips(points, ref, counted)
    return exclusive_areas(edges, y, ref[1], order)


def free_corners(points: Array, ref: Array, counted: Array) -> tuple[list[Array], list[Array]]:
    """The lower and upper corners of the `n + 1` boxes that no row dominates."""
    _, edges, y = strips(points, ref, counted)
    left = shift(edges, -xp.inf)
    return [left, xp.full_like(left, -xp.inf)], [edges, xp.append(ref[1], running_min(y))]


def places_of_minima(lowest: Array) -> Array:
    """For a running minimum, the place at which each of its values was first reached."""
    index = xp.arange(len(lowest), dtype=xp.int32)
    return -prefix_min(xp.where(lowest < shift(lowest, xp.inf), -index, 0))


@with_derivative_rule
def running_min(values: Array) -> Array:
    """The least value up to each place. At a tie, the derivative follows the earlier value."""
    return prefix_min(values)
