"""The gaps between the points of a set and the rows of a front."""

import functools
from collections.abc import Callable, Sequence

from moeahv_jax._backend.common import MIN
from moeahv_jax._backend.primitives import reduce_pairs
from moeahv_jax._geometry import with_derivative_rule
from moeahv_jax._geometry.rows import has_nan
from moeahv_jax._util.arrays import Array, xp

Gap = Callable[[Sequence[Array]], Array]


def squared(offsets: Sequence[Array]) -> Array:
    """The gap behind IGD, from a point's offsets to a target in each objective."""
    return functools.reduce(xp.add, [offset * offset for offset in offsets])


def squared_excess(offsets: Sequence[Array]) -> Array:
    """The gap behind IGD+."""
    return squared([xp.maximum(offset, 0) for offset in offsets])


def largest(offsets: Sequence[Array]) -> Array:
    """The gap behind the additive epsilon indicator."""
    return functools.reduce(xp.maximum, offsets)


def gaps_to(gap: Gap, point: Array, front: Array) -> Array:
    """The gaps from a point, or from one for each, to the rows of `front`."""
    return gap([point[..., k] - column for k, column in enumerate(front.T)])


@with_derivative_rule
def nearest_gaps(gap: Gap, points: Array, front: Array) -> Array:
    """For each row of `front`, the least gap from a point."""
    start = xp.full(len(front), xp.inf, front.dtype)
    return reduce_pairs(MIN, lambda point: gaps_to(gap, point, front), start, points)


def least_gaps(gap: Gap, points: Array, front: Array, mask: Array) -> Array:
    """For each row of `front`, the least gap from an unmasked point."""
    if len(points) == 0:
        return xp.full(len(front), xp.inf, front.dtype)
    gaps = nearest_gaps(gap, xp.where(mask[:, None], points, xp.inf), front)
    return xp.where((has_nan(points) & mask).any() | has_nan(front), xp.nan, gaps)


def root(squares: Array) -> Array:
    """The square root, with slope 0 in place of infinity at 0."""
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))
