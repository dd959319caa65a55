"""Candidates of real variables as rows of one matrix, in units of each variable's range."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.arrays import PyTree
from moeahv_jax.problems.spaces.base import Space
from moeahv_jax.problems.spaces.mixed import map_spaces, parts_of
from moeahv_jax.problems.spaces.real import Real
from moeahv_jax.problems.spaces.weights import Weights

_ROUNDED = 0.1  # The share of a range, at each bound, in which `folded` bends.


def _origin(space: Real) -> Array | float:
    return 0.0 if isinstance(space, Weights) else space._scaled_limits()[0]


def to_units(space: Space, x: PyTree) -> Array:
    """`(count, n_var)`, in which bounds are at 0 and 1."""

    def of_part(part: Real, x: Array) -> Array:
        widths = part._scaled_widths()
        shares = (part._to_scale(x) - _origin(part)) / jnp.where(widths > 0, widths, 1)
        return shares.reshape(len(x), -1)

    return jnp.concatenate(jax.tree.leaves(map_spaces(of_part, space, x)), axis=1)


def from_units(space: Space, rows: Array) -> PyTree:
    """The inverse of `to_units`, within the bounds."""
    parts = parts_of(space)
    columns = jnp.split(rows, np.cumsum([part.n_var for part in parts])[:-1], axis=1)

    def of_part(part: Real, shares: Array) -> Array:
        shares = shares.reshape(len(rows), *part.shape)
        return part._from_scale(_origin(part) + shares * part._scaled_widths())

    structure = jax.tree.structure(map_spaces(lambda _: 0, space))
    return map_spaces(of_part, space, jax.tree.unflatten(structure, columns))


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
