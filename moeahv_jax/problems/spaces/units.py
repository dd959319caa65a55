"""Candidates of real variables as rows of one matrix, in units of each variable's range."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._util.arrays import PyTree
from moeahv_jax.problems.spaces.base import Space
from moeahv_jax.problems.spaces.mixed import map_spaces, parts_of
from moeahv_jax.problems.spaces.real import Real
from moeahv_jax.problems.spaces.weights import Weights

_ROUNDED = 0.1  # The share of a range, at each bound, in which `folded` bends.


def _origin(space: Real) -> Array | float:
    return 0.0 if isinstance(space, Weights) else space._scaled_limits()[0]


def _in_units(part: Real, lengths: Array) -> Array:
    widths = part._scaled_widths()
    return (lengths / jnp.where(widths > 0, widths, 1)).reshape(len(lengths), -1)


def _joined(of_part: Callable[..., Array], space: Space, *stacks: PyTree) -> Array:
    """The columns that a function gives for each real part, side by side."""

    def if_real(part: Space, *own: Array) -> Array | None:
        return of_part(part, *own) if isinstance(part, Real) else None

    return jnp.concatenate(jax.tree.leaves(map_spaces(if_real, space, *stacks)), axis=-1)


def _split(space: Space, rows: Array) -> PyTree:
    """Each real part's columns, in its own shape. The other parts have None."""
    parts, start, each = parts_of(space), 0, list[Array | None]()
    for part in parts:
        if isinstance(part, Real):
            each.append(rows[:, start : start + part.n_var].reshape(len(rows), *part.shape))
            start += part.n_var
        else:
            each.append(None)
    return jax.tree.unflatten(jax.tree.structure(map_spaces(lambda _: 0, space)), each)


def to_units(space: Space, x: PyTree) -> Array:
    """`(count, real variables)`, in which bounds are at 0 and 1."""
    return _joined(lambda part, x: _in_units(part, part._to_scale(x) - _origin(part)), space, x)


def from_units(space: Space, rows: Array) -> PyTree:
    """The inverse of `to_units` for a space of real variables alone, within the bounds."""

    def of_part(part: Real, shares: Array) -> Array:
        return part._from_scale(_origin(part) + shares * part._scaled_widths())

    return map_spaces(of_part, space, _split(space, rows))


def _where_bounded(space: Space, bounded: Array, free: Array) -> Array:
    flags = [(part.n_var, not isinstance(part, Weights)) for part in parts_of(space)]
    if len({flag for _, flag in flags}) == 1:
        return bounded if flags[0][1] else free
    return jnp.where(jnp.concatenate([jnp.full((1, n), f) for n, f in flags], 1), bounded, free)


def folded(space: Space, free: Array) -> Array:
    """Rows of any numbers as rows in units, by mirrors at the bounds whose corners are rounded.

    An optimum at a bound thus becomes a smooth minimum, to which a gradient leads back.
    """
    period, shifted = 2 + 4 * _ROUNDED, free + _ROUNDED
    mirrored = jnp.abs(shifted - period * jnp.round(shifted / period))
    below, above = jnp.maximum(2 * _ROUNDED - mirrored, 0), jnp.maximum(mirrored - 1, 0)
    inside = mirrored - _ROUNDED + (below - above) * (below + above) / (4 * _ROUNDED)
    return _where_bounded(space, inside, free)


def unfolded(space: Space, rows: Array) -> Array:
    """An inverse of `folded`."""
    low, high = (jnp.sqrt(4 * _ROUNDED * gap.clip(0)) - _ROUNDED for gap in (rows, 1 - rows))
    free = jnp.where(rows < _ROUNDED, low, jnp.where(rows > 1 - _ROUNDED, 1 - high, rows))
    return _where_bounded(space, free, rows)


def slopes_in_units(space: Space, x: PyTree, jacobian: PyTree) -> Array:
    """`(count, rows, real variables)`: the Jacobians at `x` with respect to `to_units`."""

    def of_part(part: Real, x: Array, slopes: Array) -> Array:
        factors = part._scaled_widths() * x if part.log else part._scaled_widths()
        return (slopes * factors[:, None]).reshape(*slopes.shape[:2], -1)

    return _joined(of_part, space, x, jacobian)


def room_in_units(space: Space, x: PyTree) -> tuple[Array, Array]:
    """The least and the largest step of each real variable that stays within its bounds."""

    def to_limit(side: int, part: Real, x: Array) -> Array:
        return _in_units(part, part._scaled_limits()[side] - part._to_scale(x))

    low, high = (_joined(functools.partial(to_limit, side), space, x) for side in (0, 1))
    return low, high


def moved_in_units(space: Space, x: PyTree, steps: Array) -> PyTree:
    """Candidates whose real variables have made those steps. A step of 0 changes no bit."""

    def of_part(part: Space, x: Array, own: Array) -> Array:
        return part._moved(x, own * part._scaled_widths()) if isinstance(part, Real) else x

    return map_spaces(of_part, space, x, _split(space, steps))
