"""A bounded store of the best points seen, and the choice of a first population from too many."""

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.loops import update_if
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._backend.scans import positions
from moeahv_jax._backend.sorting import count_ahead
from moeahv_jax._geometry.dominance import front_by_pairs
from moeahv_jax._util.random import Key
from moeahv_jax.operators._parts.contribution import thin_by_contribution
from moeahv_jax.operators._parts.crowding import thin_by_crowding
from moeahv_jax.operators._parts.far_points import demote_far_points
from moeahv_jax.operators._parts.fronts import Split, split
from moeahv_jax.operators.population import Population, merge, pick


def empty_archive(like: Population, size: int) -> Population:
    """An archive whose rows are all unused: they have infinite violation.

    Their objectives are 0, since a NaN would stop a user who runs with `jax_debug_nans`.
    """
    x, f, violation = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)
    return Population(x, f, violation + jnp.inf)


def update_archive(
    key: Key, archive: Population, new: Population, parents: Population, ranges: Array
) -> Population:
    """Keep the feasible, non-dominated, distinct points; of too many, the top contributors.

    Far points are judged against the `parents`, as in survival.
    """
    size, everyone = len(archive.f), merge(archive, new)
    near = demote_far_points(merge(parents, everyone), len(parents.f), ranges).feasible
    best = front_by_pairs(everyone.f, near[len(parents.f) :])
    index = jnp.arange(len(best), dtype=jnp.int32)
    best &= count_ahead(jnp.where(best, index, len(best)), *everyone.f.T) == 0
    crowd = Split(jnp.zeros_like(best), best, count_of(best) - size)
    best = update_if(
        crowd.excess > 0, lambda _: thin_by_contribution(key, everyone.f, crowd, None), best
    )
    x, f, _ = pick(everyone, positions(best, size))
    used = jnp.arange(size) < count_of(best)
    return Population(
        x, jnp.where(used[:, None], f, 0), jnp.where(used, 0, jnp.inf).astype(f.dtype)
    )


def select_down(population: Population, size: int) -> Population:
    """The best `size` by feasibility, front and crowding."""
    if len(population.f) == size:
        return population
    return pick(
        population, positions(thin_by_crowding(population.f, split(population, size)), size)
    )
