"""The first step of every survival: feasibility, then whole fronts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core.loops import count_of, positions, select, take, until_settled, update_if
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


def _peel(f: Array, feasible: Array, size: int) -> tuple[Array, Array]:
    def pending(state: tuple[Array, Array]) -> Array:
        reached = state[0] | state[1]
        return count_of(reached) < jnp.minimum(size, count_of(feasible))

    def next_front(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = state[0] | state[1]
        return select(pending(state), (kept, front_by_pairs(f, feasible & ~kept)), state)

    nobody = jnp.zeros_like(feasible)
    return until_settled(pending, next_front, (nobody, nobody))


def _sort(f: Array, feasible: Array, size: int) -> tuple[Array, Array]:
    ranks = rank_of_set(f, feasible)
    last = jnp.sort(ranks)[size - 1]
    return feasible & (ranks < last), feasible & (ranks == last)


def split(population: Population, size: int, *, by_dominance: bool = True) -> Split:
    """Decide as much of the survival of `size` individuals as feasibility and dominance can.

    With too few feasible individuals, the least violation survives and nothing is contested.
    Otherwise whole fronts are kept, and the one that fills the last place is contested. Without
    `by_dominance`, all feasible individuals are.
    """
    feasible = population.feasible
    nobody = jnp.zeros_like(feasible)
    by_fronts = _peel if len(feasible) <= _PEELING_LIMIT else _sort
    groups = by_fronts(population.f, feasible, size) if by_dominance else (nobody, feasible)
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
