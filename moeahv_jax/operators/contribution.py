"""Survival by hypervolume contribution: exact where that is affordable, estimated beyond."""

import jax.numpy as jnp
from jax import Array

from moeahv_jax.core.loops import until_settled
from moeahv_jax.core.random import Key
from moeahv_jax.indicators.estimate import exclusive_volume, exclusive_volumes, rays
from moeahv_jax.indicators.greedy import remove_least_contributors
from moeahv_jax.indicators.work import MAX_WORK, most_boxes

_MOST_EXACT_IN_4D = 400
_RAYS = 128


def is_exact(n: int, m: int, exact: bool | None) -> bool:
    """Whether the contributions of `n` individuals are exact, by the user's choice or the rule."""
    if exact and m * most_boxes(n, m) > MAX_WORK:
        raise ValueError(
            f"exact contributions of {n:,} individuals in {m} objectives are past the work limit; "
            "leave exact=True out to have them estimated"
        )
    return m <= 3 or (m == 4 and n <= _MOST_EXACT_IN_4D) if exact is None else exact


def remove_least_estimated(sides: Array, among: Array, excess: Array, slowness: Array) -> Array:
    """Greedy removal by estimates along fixed rays.

    Removal only raises the others' estimates, so old ones are lower bounds: the least is computed
    afresh, and goes if it is still the least.
    """
    index = jnp.arange(len(sides))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        alive, bounds, left = state
        suspect = jnp.argmin(bounds)
        bounds = jnp.where(
            index == suspect, exclusive_volume(sides, suspect, alive, slowness), bounds
        )
        goes = (left > 0) & (jnp.argmin(bounds) == suspect)
        alive &= ~(goes & (index == suspect))
        return alive, jnp.where(alive, bounds, jnp.inf), left - goes

    bounds = jnp.where(among, exclusive_volumes(sides, among, slowness), jnp.inf)
    return until_settled(lambda state: state[2] > 0, step, (among, bounds, excess))[0]


def remove_by_contribution(
    key: Key, f: Array, ref: Array, among: Array, excess: Array, exact: bool | None
) -> Array:
    """Who is left after `excess` removals of the least contributor, of objectives near [0, 1]."""
    if is_exact(len(f), len(ref), exact):
        return remove_least_contributors(f, ref, among, excess)
    return remove_least_estimated(ref[None] - f, among, excess, rays(key, _RAYS, len(ref), f.dtype))
