"""Feasibility and whole fronts, which every survival begins with; and crowding in a front."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.control import batch_max, materialise, repeat, update_if, while_loop
from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.indexing import invert, min_at, take
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._backend.scans import count_set_before, positions
from moeahv_jax._backend.sorting import sort_rows, stable_rank
from moeahv_jax._geometry.dominance import front_by_pairs, rank_of_set
from moeahv_jax.operators.population import Population, span_of

# Peeling costs one pass over all pairs for each front. Few are needed once a run is under way,
# but a large random population has hundreds, and then a full sort is cheaper on a CPU.
_PEELING_LIMIT = 512


class Split(NamedTuple):
    """Who survives for certain, who competes for the other places, and how many must go."""

    kept: Array
    last_front: Array
    excess: Array


def leading_fronts(f: Array, feasible: Array, size: int) -> tuple[Array, Array]:
    """Each row's front, as far as the one that fills `size` places, and the number of that one.

    Rows behind it, and those that are not feasible, get a higher number.
    """
    n = len(f)
    if n > per_backend(cpu=_PEELING_LIMIT, accelerator=n):
        fronts = rank_of_set(f, feasible)
        return fronts, jnp.minimum(jnp.sort(fronts)[size - 1], n - 1)
    count = count_of(feasible)

    def pending(state: tuple[Array, Array]) -> Array:
        return state[1] > jnp.maximum(count - size, 0)

    # A row that still waits holds the complement of the number of fronts that are ahead of it.
    def next_front(state: tuple[Array, Array]) -> tuple[Array, Array]:
        joining = front_by_pairs(f, (state[0] < 0) & pending(state))
        fronts = jnp.where(joining, ~state[0], state[0] - (state[0] < 0))
        return fronts, count_of(fronts < 0)

    # Counted anew, since a GPU would take a launch to copy `count` into the loop's state.
    start = jnp.where(feasible, -1, n).astype(jnp.int32)
    fronts = while_loop(pending, next_front, (start, count_of(start < 0)))[0]
    return jnp.where(fronts < 0, n, fronts), jnp.where(feasible, fronts, -1).max(initial=-1)


def _or_least_violation(population: Population, size: int, groups: tuple[Array, Array]) -> Split:
    """The kept and the last front; with too few feasible ones, those of least violation."""
    nobody = jnp.zeros_like(population.feasible)
    kept, last_front = update_if(
        count_of(population.feasible) < size,
        lambda _: (stable_rank(population.violation) < size, nobody),
        groups,
        cheap=True,
    )
    return Split(kept, last_front, count_of(kept | last_front) - size)


def split(population: Population, size: int, *, by_dominance: bool = True) -> Split:
    """Decide as much of the survival of `size` individuals as feasibility and dominance can.

    With too few feasible individuals, the least violation survives and none compete. Otherwise
    whole fronts are kept, and the one that fills the last place is the last front. Without
    `by_dominance`, all feasible individuals are.
    """
    feasible = population.feasible
    groups = jnp.zeros_like(feasible), feasible
    if by_dominance:
        fronts, last = leading_fronts(population.f, feasible, size)
        groups = fronts < last, fronts == last
    return _or_least_violation(population, size, groups)


def admit_in_groups(
    thin: Callable[[Array, Split], Array],
    everyone: Population,
    size: int,
    groups: int,
    challengers: Array | None = None,
) -> Array:
    """Who is left when the rows after the first `size` challenge those, a group at a time.

    `thin(f, split)` flags the survivors of a challenge. In two objectives its rows are sorted.
    If only some of those rows are `challengers`, they fill as many groups as it takes.
    """
    n, m = everyone.f.shape
    width, index = -(-(n - size) // groups), jnp.arange(n, dtype=jnp.int32)
    order, place = sort_rows(everyone.f, everyone.feasible, tied=True) if m == 2 else (index, index)
    f, feasible = take(everyone.f, order), take(everyone.feasible, order)
    turn, count = (index - size) // width, -(-(n - size) // width)
    if challengers is not None:
        turn = jnp.pad(
            jnp.where(challengers, count_set_before(challengers) // width, -1), (size, 0)
        )
        count = batch_max(-(-count_of(challengers) // width))
    arrival = jnp.where(feasible & (order >= size), take(turn, order), -1)

    def challenge(group: Array, incumbents: Array) -> Array:
        present = incumbents | (arrival == group)
        candidates = take(f, positions(present, size + width))
        fronts, last = leading_fronts(
            candidates, jnp.arange(size + width) < count_of(present), size
        )
        flags = thin(
            candidates, Split(fronts < last, fronts == last, count_of(fronts <= last) - size)
        )
        return present & take(flags, jnp.minimum(count_set_before(present), size + width - 1))

    incumbents = repeat(count, challenge, feasible & (order < size))
    return _or_least_violation(everyone, size, (take(incumbents, place), jnp.zeros(n, bool))).kept


def crowding(f: Array, front: Array) -> Array:
    """The summed gaps between each row's neighbours in its front, in units of its span.

    The ends of a front get infinity. Rows of front `len(f)` do not count.
    """
    n = len(f)

    def along(values: Array) -> Array:
        values = jnp.where(front < n, values, 0)
        place = stable_rank(front, values)
        ordered, group = take(values, invert(place)), take(front, invert(place))
        low, high = (
            s * take(min_at(jnp.full(n + 1, jnp.inf, f.dtype), group, s * ordered), group)
            for s in (1, -1)
        )
        edges = jnp.pad(group, 1, constant_values=-1)
        gaps = (jnp.roll(ordered, -1) - jnp.roll(ordered, 1)) / span_of(low, high)
        return take(jnp.where((edges[2:] == group) & (edges[:-2] == group), gaps, jnp.inf), place)

    return materialise(jax.vmap(along)(f.T).sum(axis=0))


def thin_by_crowding(f: Array, split: Split) -> Array:
    """The survivors, when the most crowded of the last front go."""
    kept, last_front, excess = split
    room = crowding(f, jnp.where(last_front, 0, len(f)).astype(jnp.int32))
    return kept | (last_front & (stable_rank(jnp.where(last_front, 0, 1), room) >= excess))
