"""Greedy removal of the least contributors, many at a time and yet exactly.

Removing a point can only raise the contributions of the others, and only of its neighbours. So a
point whose neighbours all contribute more keeps its present value until its own turn comes, and
that turn comes no later than its place in the present order. Every such point whose place is
within the number still to be removed can go at once. The outcome is that of removing one point at
a time, ties going to the lexicographically earlier point, in a few rounds.
"""

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax.core.loops import count_of, materialise, take, until_settled
from moeahv_jax.indicators.grid import Grid, make_grid
from moeahv_jax.indicators.hypervolume import grid_contributions
from moeahv_jax.indicators.ordering import stable_rank
from moeahv_jax.indicators.quadrant import lowest_below, lowest_by_pairs


def _reach(grid: Grid) -> list[Array]:
    """The far corner of a box around each row's own region. Its neighbours lie below it."""
    ranks = jnp.stack(grid.ranks)
    n, m = len(grid.counted), len(grid.ranks)

    def along(rolled: Array) -> Array:
        own, *others = rolled
        (bound,) = lowest_below(others, jnp.where(grid.counted, own, n))
        return jnp.maximum(bound, own)

    return list(jax.vmap(along)(jnp.stack([jnp.roll(ranks, -k, axis=0) for k in range(m)])))


def _certain_to_go(grid: Grid, values: Array, left: Array) -> Array:
    place = stable_rank(values).astype(grid.ranks[0].dtype)
    corners = [jnp.minimum(reach, len(values) - 1) + 1 for reach in _reach(grid)]
    (first_nearby,) = lowest_by_pairs(grid.ranks, place, corners, 1, len(values))
    return grid.counted & (place == first_nearby) & (place.astype(jnp.int32) < left)


def removal_values(points: Array, ref: Array, among: Array, excess: Array) -> Array:
    """Each row's contribution when it goes, in `excess` removals from rows inside the reference.

    The values rise in the order of removal. Rows that are left get +inf, and all others -inf.
    """
    grid = make_grid(points, ref, among, tied=True)

    def one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        removed, left = state
        present = grid._replace(counted=removed == jnp.inf)
        values = materialise(jnp.where(present.counted, grid_contributions(present), jnp.inf))
        going = _certain_to_go(present, values, left)
        return jnp.where(going, values, removed), left - count_of(going)

    start = jnp.where(grid.counted, jnp.inf, -jnp.inf).astype(points.dtype), excess
    return take(until_settled(lambda state: state[1] > 0, one_round, start)[0], grid.place)
