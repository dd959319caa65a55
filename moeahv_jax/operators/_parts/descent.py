"""Trajectories of gradient descent, one for each individual, in units of each variable's range.

A trajectory goes on from each of its steps whether or not that survives, as an optimiser does.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from moeahv_jax._backend.pairs import sum_of_rows
from moeahv_jax._backend.sorting import count_below
from moeahv_jax._util import random
from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.optimizers import RowOptimizer
from moeahv_jax._util.random import Key
from moeahv_jax.operators._parts.objective_weights import objective_weights
from moeahv_jax.operators.population import Population, extent, span_of, where_rows
from moeahv_jax.problems.spaces import Space
from moeahv_jax.problems.spaces.units import room_in_units, slopes_in_units, to_units

# The step of the variable that moves most: at first, at least, and at most.
_FIRST_SIZE, _LEAST_SIZE, _LARGEST_SIZE = 0.01, 1e-6, 0.1
# Its factors when the slope still falls at the end of a step, and when it rises.
_GROWTH, _DECAY = 1.15, 0.87
_CONVERGED, _JUMP_SPREAD, _SENSITIVITY_RATE = 1e-3, 0.15, 0.1
_PENALTY = 2.0  # The length of the violation's gradient, beside that of the objectives.


class Trajectories(NamedTuple):
    x: PyTree
    f: Array
    violation: Array
    direction: Array  # Its largest entry is 1, or it is 0 until the first gradient is known.
    size: Array  # 0 where there is no slope.
    optimizer_state: Any


def begun(space: Space, optimizer: RowOptimizer, at: Population) -> Trajectories:
    """Trajectories that know no gradient yet."""
    rows = to_units(space, at.x)
    size = jnp.full(len(rows), _FIRST_SIZE, rows.dtype)
    return Trajectories(*at, jnp.zeros_like(rows), size, optimizer.init(rows))


def gradient_steps(space: Space, paths: Trajectories) -> Array:
    """A step goes half of the way to a bound that it would pass, where slopes often vanish."""
    steps = paths.size[:, None] * paths.direction
    within = jnp.clip(steps, *room_in_units(space, paths.x))
    return jnp.where(within == steps, steps, within / 2)


def jumps(key: Key, space: Space, x: PyTree, sensitivity: Array) -> Array:
    """A long step in one variable, which is drawn in proportion to its sensitivity."""
    choosing, drawing = random.split(key)
    (low, high), shares = room_in_units(space, x), jnp.cumsum(sensitivity)
    chosen = count_below(shares, random.uniform(choosing, len(low)) * shares[-1])
    steps = _JUMP_SPREAD * ndtri(random.uniform(drawing, len(low)))[:, None]
    mirrored = 2 * jnp.clip(steps, low, high) - steps
    return jnp.where(chosen[:, None] == jnp.arange(len(shares))[None], mirrored, 0)


def _lengths(rows: Array) -> Array:
    return jnp.sqrt((rows**2).sum(axis=1, keepdims=True))


def by_largest(rows: Array) -> Array:
    """Rows whose largest magnitude is 1, unless they are 0."""
    largest = jnp.abs(rows).max(axis=-1, keepdims=True)
    return rows / jnp.where(largest > 0, largest, 1)


def finite_slopes(space: Space, at: Population, jacobian: PyTree) -> Array:
    """The Jacobians in units, with 0 for each slope that is not finite."""
    slopes = slopes_in_units(space, at.x, jacobian)
    return jnp.where(jnp.isfinite(slopes) & jnp.isfinite(at.violation)[:, None, None], slopes, 0)


def update_sensitivity(sensitivity: Array, slopes: Array) -> Array:
    """A running mean of each variable's slope, as a share of the steepest."""
    shares = sum_of_rows(by_largest(jnp.abs(slopes)).reshape(-1, len(sensitivity))) / len(slopes)
    return sensitivity + _SENSITIVITY_RATE * (shares - sensitivity)


def followed(
    space: Space,
    optimizer: RowOptimizer,
    paths: Trajectories,
    children: Population,
    stepped: Array,
    jumped: Array,
    survived: Array,
) -> tuple[Trajectories, Array]:
    """The trajectories once they have moved to their children, and which of them have.

    One begins anew at a child of another origin if that survives. One that has converged also
    follows a jump to a worse place, from which it may descend to a better one.
    """
    sound, hopped = jnp.isfinite(children.violation), jumped & (paths.size < _CONVERGED)
    fresh = begun(space, optimizer, children)
    fresh = fresh._replace(size=jnp.where(hopped | (paths.size == 0), fresh.size, paths.size))
    arrived = where_rows(stepped, Trajectories(*children, *paths[3:]), fresh)
    # A step that has failed is tried at half its size, and in the end given up.
    can_retry = (paths.size > _LEAST_SIZE) & (paths.direction != 0).any(axis=1)
    stayed = paths._replace(size=jnp.where(stepped, can_retry * paths.size / 2, paths.size))
    moved = sound & (stepped | hopped | survived)
    return where_rows(moved, arrived, stayed), moved


def weighted_sums(
    key: Key, paths: Trajectories, slopes: Array, population: Population, ranges: Array, exact: Any
) -> tuple[Array, Array]:
    """Each trajectory's weighted sum and its gradient. The population's extent is the unit."""
    m, known = paths.f.shape[1], jnp.isfinite(population.violation)
    low, high = extent(
        population.f, jnp.where(population.feasible.any(), population.feasible, known)
    )
    span = span_of(low, high, jnp.where(jnp.isfinite(ranges), ranges, 1))[None]
    f = jnp.where(jnp.isfinite(paths.violation)[:, None], paths.f - low[None], 0) / span
    weights = objective_weights(key, f, paths.violation == 0, exact)
    gradients = functools.reduce(
        jnp.add, ((weights / span)[:, k, None] * slopes[:, k] for k in range(m))
    )
    if slopes.shape[1] > m:
        away = by_largest(slopes[:, m]) * (paths.violation > 0)[:, None]
        wanted = _PENALTY * jnp.where(_lengths(gradients) > 0, _lengths(gradients), 1)
        gradients += away * wanted / jnp.maximum(_lengths(away), 1)
    return (weights * f).sum(axis=1), gradients


def turned(
    space: Space, optimizer: RowOptimizer, paths: Trajectories, values: Array, gradients: Array
) -> Trajectories:
    """Trajectories that have just arrived, with their next directions and sizes."""
    low, high = room_in_units(space, paths.x)
    gradients = jnp.where(jnp.where(gradients > 0, low, high) == 0, 0, gradients)
    updates, state = optimizer.update(
        gradients, paths.optimizer_state, to_units(space, paths.x), values
    )
    slope = (gradients * paths.direction).sum(axis=1)
    factor = jnp.select([slope < 0, slope > 0], [_GROWTH, _DECAY], 1)
    size = jnp.clip(paths.size * factor, _LEAST_SIZE, _LARGEST_SIZE) * (gradients != 0).any(axis=1)
    direction = by_largest(jnp.where(jnp.isfinite(updates), updates, 0))
    return paths._replace(direction=direction, size=size, optimizer_state=state)
