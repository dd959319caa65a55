"""The first step of every survival: feasibility, then whole fronts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core.loops import count_of, positions, take, until_settled, update_if
from moeahv_jax.indicators.dominance import front_by_pairs, rank_of_set
from moeahv_jax.indicators.ordering import stable_rank
from moeahv_jax.operators.population import Population

# Peeling costs one pass over all pairs for each front. Few are needed once a run is under way,
# but a large random population has hundreds, and then a full sort is cheaper.
_PEELING_LIMIT = 512


class Split(NamedTuple):
    """Who survives for certain, who competes for the other places, and how many must go."""

    kept: Array
    contested: Array
    excess: Array


def leading_fronts(population: Population, size: int) -> tuple[Array, Array]:
    """Each row's front, as far as the one that fills `size` places, and the number of that one.

    Rows behind it, and those that are not feasible, get a higher number.
    """
    f, feasible, n = population.f, population.feasible, len(population.f)
    if n > _PEELING_LIMIT:
        fronts = rank_of_set(f, feasible)
        return fronts, jnp.minimum(jnp.sort(fronts)[size - 1], n - 1)
    wanted = jnp.minimum(size, count_of(feasible))

    def pending(state: tuple[Array, Array]) -> Array:
        return count_of(state[0] < n) < wanted

    def next_front(state: tuple[Array, Array]) -> tuple[Array, Array]:
        (fronts, last), due = state, pending(state)
        joining = due & front_by_pairs(f, feasible & (fronts == n))
        return jnp.where(joining, last + 1, fronts), last + due

    return until_settled(pending, next_front, (jnp.full(n, n, jnp.int32), jnp.int32(-1)))


def split(population: Population, size: int, *, by_dominance: bool = True) -> Split:
    """Decide as much of the survival of `size` individuals as feasibility and dominance can.

    With too few feasible individuals, the least violation survives and nothing is contested.
    Otherwise whole fronts are kept, and the one that fills the last place is contested. Without
    `by_dominance`, all feasible individuals are.
    """
    feasible = population.feasible
    nobody = jnp.zeros_like(feasible)
    groups = nobody, feasible
    if by_dominance:
        fronts, last = leading_fronts(population, size)
        groups = fronts < last, fronts == last
    kept, contested = update_if(
        count_of(feasible) < size,
        lambda _: (stable_rank(population.violation) < size, nobody),
        groups,
    )
    return Split(kept, contested, count_of(kept | contested) - size)


def admit_in_groups(
    survivors: Callable[[Population], Array], everyone: Population, size: int, groups: int
) -> Array:
    """Who is left when the rows after the first `size` challenge those, a group at a time."""
    n = len(everyone.f)
    width = -(-(n - size) // groups)
    # Row n fills up the last group. It has failed and comes last, so it never survives.
    f, violation = jnp.pad(everyone.f, ((0, 1), (0, 0))), jnp.append(everyone.violation, jnp.inf)
    waiting = jnp.minimum(jnp.arange(size, n + -(n - size) % width, dtype=jnp.int32), n)

    def challenge(holders: Array, group: Array) -> tuple[Array, None]:
        rows = jnp.concatenate([holders, group])
        flags = survivors(Population(None, take(f, rows), take(violation, rows)))
        return take(rows, positions(flags, size)), None

    holders = lax.scan(challenge, jnp.arange(size, dtype=jnp.int32), waiting.reshape(-1, width))[0]
    return jnp.zeros(n, bool).at[holders].set(True)
