"""Which rows of a set count, and what a NaN among them does."""

import functools

from moeahv_jax._backend.primitives import stop_gradient
from moeahv_jax._util.arrays import Array, xp


def has_nan(points: Array) -> Array:
    """Which rows hold a NaN."""
    return functools.reduce(xp.logical_or, map(xp.isnan, points.T))


def inside(points: Array, ref: Array, mask: Array) -> Array:
    """The rows that count: unmasked and strictly better than `ref` in every objective."""
    for column, bound in zip(points.T, ref, strict=True):
        mask = mask & (column < bound)
    return mask


def nan_where(flags: Array, values: Array) -> Array:
    """NaN where a flag is set. Without one none is made, at which `jax_debug_nans` would stop."""
    return xp.where(flags, xp.sqrt(-flags.astype(values.dtype)), values)


def propagate_nan(result: Array, points: Array, ref: Array, mask: Array) -> Array:
    """`result`, or NaN if the reference or an unmasked row holds one."""
    return nan_where((has_nan(points) & mask).any() | xp.isnan(ref).any(), result)


def unit_factors(points: Array, ref: Array, mask: Array) -> tuple[Array, Array]:
    """For each objective, a power of two that brings the longest side near 1; and its exponent.

    Volumes in those units have the same digits, and neither overflow nor underflow.
    """
    info, whole = xp.finfo(points.dtype), f"int{8 * points.dtype.itemsize}"
    sides = xp.where(inside(points, ref, mask)[:, None], ref[None] - points, 0)
    longest, bias = stop_gradient(sides).max(axis=0, initial=0), info.maxexp - 1
    exponents = xp.clip(bias - 1 - (longest.view(whole) >> info.nmant), 1 - bias, bias)
    exponents = xp.where((longest > 0) & (longest < xp.inf), exponents, 0)
    return ((exponents + bias) << info.nmant).view(points.dtype), exponents
