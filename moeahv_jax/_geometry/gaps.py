"""The gaps between the points of a set and the rows of a front."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from moeahv_jax._backend.common import MIN
from moeahv_jax._backend.primitives import reduce_pairs
from moeahv_jax._geometry import with_derivative_rule
from moeahv_jax._geometry.rows import has_nan, nan_where
from moeahv_jax._util.arrays import Array, in_numpy, xp

Gap = Callable[[Iterable[Array]], Array]

_LEAF_ROWS, _TRIED = 512, 16


def squared(offsets: Iterable[Array]) -> Array:
    """The gap behind IGD, from a point's offsets to a target in each objective."""
    return functools.reduce(xp.add, (offset * offset for offset in offsets))


def squared_excess(offsets: Iterable[Array]) -> Array:
    """The gap behind IGD+."""
    # XLA's maximum is the slower, and NumPy's the faster.
    return squared(xp.maximum(o, 0) if in_numpy() else xp.where(o < 0, 0, o) for o in offsets)


def largest(offsets: Iterable[Array]) -> Array:
    """The gap behind the additive epsilon indicator."""
    return functools.reduce(xp.maximum, offsets)


def gaps_to(gap: Gap, point: Array, front: Array) -> Array:
    """The gaps from a point, or from one for each, to the rows of `front`."""
    return gap(point[..., k] - column for k, column in enumerate(front.T))


def _of_all_pairs(gap: Gap, points: Array, front: Array) -> Array:
    start = xp.full(len(front), xp.inf, front.dtype)
    return reduce_pairs(MIN, lambda point: gaps_to(gap, point, front), start, points)


def _of_near_pairs(gap: Gap, points: Any, front: Any) -> Any:
    """The same in NumPy. It halves `front` as a k-d tree does, and drops far points from a half.

    A point is dropped if its gap to the half's box is more than any row's gap to a few near points.
    """
    gaps = np.empty(len(front), front.dtype)
    halves = [(np.arange(len(front)), front.T.copy(), points.T.copy())]
    while halves:
        rows, targets, near = halves.pop()
        low, high = targets.min(axis=1, keepdims=True), targets.max(axis=1, keepdims=True)
        # The box's nearest place is the nearest in each objective, or for a signed gap its corner.
        least = gap(near - (near.clip(low, high) if gap is squared else high))
        some = near[:, np.argsort(least)[:: max(1, len(least) // 64)][:_TRIED]]
        near = near.compress(~(least > _of_all_pairs(gap, some.T, targets.T).max()), 1)
        if len(rows) <= _LEAF_ROWS:
            gaps[rows] = _of_all_pairs(gap, near.T, targets.T)
            continue
        order = np.argpartition(targets[np.argmax(high - low)], len(rows) // 2)
        halves += [(rows[half], targets.take(half, 1), near) for half in np.array_split(order, 2)]
    return gaps


@with_derivative_rule
def nearest_gaps(gap: Gap, points: Array, front: Array) -> Array:
    """For each row of `front`, the least gap from a point."""
    by_leaves = in_numpy() and len(points) > 4 * _TRIED and len(front) > _LEAF_ROWS
    return (_of_near_pairs if by_leaves else _of_all_pairs)(gap, points, front)


def least_gaps(gap: Gap, points: Array, front: Array, mask: Array) -> Array:
    """For each row of `front`, the least gap from an unmasked point."""
    if len(points) == 0:
        return xp.full(len(front), xp.inf, front.dtype)
    gaps = nearest_gaps(gap, xp.where(mask[:, None], points, xp.inf), front)
    return nan_where((has_nan(points) & mask).any() | has_nan(front), gaps)


def rows_of_largest_gap(points: Any, front: Any) -> Any:
    """In NumPy, a few rows of `front`, among which is one with the largest additive epsilon.

    Any points bound a row's gap from above, and any row's exact gap bounds the largest from below.
    """
    columns, bounds = front.T.copy(), np.full(len(front), np.inf)
    reached, worst, parts = -np.inf, front[:1], -(-len(points) // _TRIED)
    for part in range(parts):
        if not len(bounds):
            break
        bounds = np.minimum(bounds, _of_all_pairs(largest, points[part::parts], columns.T))
        row = columns.T[bounds.argmax()][None]
        if (gap := float(gaps_to(largest, points, row).min())) > reached:
            reached, worst = gap, row
        columns, bounds = columns.compress(bounds > reached, 1), bounds[bounds > reached]
    return np.concatenate([worst, columns.T])


def root(squares: Array) -> Array:
    """The square root, with slope 0 in place of infinity at 0."""
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))
