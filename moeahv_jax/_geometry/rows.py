"""Which rows of a set count, and what a NaN among them does."""

import functools

from moeahv_jax._util.arrays import Array, xp


def has_nan(points: Array) -> Array:
    """Which rows hold a NaN."""
    return functools.reduce(xp.logical_or, map(xp.isnan, points.T))


def inside(points: Array, ref: Array, mask: Array) -> Array:
    """The rows that count: unmasked and strictly better than `ref` in every objective."""
    for column, bound in zip(points.T, ref, strict=True):
        mask = mask & (column < bound)
    return mask


def propagate_nan(result: Array, points: Array, ref: Array, mask: Array) -> Array:
    """`result`, or NaN if the reference or an unmasked row holds one."""
    return xp.where((has_nan(points) & mask).any() | xp.isnan(ref).any(), xp.nan, result)
