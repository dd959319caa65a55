"""The choice of parents."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import positions
from moeahv_jax._backend.scope import on_users_mesh
from moeahv_jax._backend.sorting import precedes
from moeahv_jax._geometry.dominance import count_dominators, front_by_pairs
from moeahv_jax._geometry.gaps import squared
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.checks import check_choice, check_count, check_within
from moeahv_jax.operators.base import Selection, Survival
from moeahv_jax.operators.fronts import crowding, leading_fronts
from moeahv_jax.operators.population import Population, merge, rescale, without_constraints
from moeahv_jax.operators.users import check_users_code, penalised

_LARGEST_TOURNAMENT, _NEIGHBOUR_DRAWS = 64, 12


def winners(
    key: Key, count: int, violation: Array, *costs: Array, size: int = 2, prob: Scalar | None = None
) -> Array:
    """Of `size` random rows, `count` times, the least in violation and then in each cost in turn.

    With `prob`, that is the chance that the costs count.
    """
    best, *candidates = (random.below(s, count, len(violation)) for s in random.split(key, size))
    for candidate in candidates:
        theirs, own = ([take(c, rows) for c in (violation, *costs)] for rows in (candidate, best))
        upset = precedes(theirs, own)
        if prob is not None:
            upset &= (random.uniform(random.derive(key, 1), count) < prob) | (theirs[0] < own[0])
        best = jnp.where(upset, candidate, best)
    return best


def distinct_others(key: Key, rows: Array, n: int, count: int) -> Array:
    """The rows, and under each `count` random others of `n`, distinct if there are so many."""
    offsets: list[Array] = []
    for k, stream in enumerate(random.split(key, count)):
        offset = 1 + random.below(stream, len(rows), max(n - 1 - k, 1))
        # Skipping those that are taken, as often as there are, finds the free one of this rank.
        shifted = offset
        for _ in offsets:
            shifted = offset + sum((taken <= shifted).astype(jnp.int32) for taken in offsets)
        offsets.append(shifted)
    return jnp.stack([rows, *((rows + offset) % n for offset in offsets)])


def least_crowded_leaders(key: Key, population: Population, count: int) -> Array:
    """Winners by crowding within the first front, or among those of least violation."""
    n, (_, f, violation) = len(population.f), population
    front = front_by_pairs(f, population.feasible)
    leading = jnp.where(front.any(), front, violation == violation.min())
    room, rows = crowding(f, jnp.where(front, 0, n).astype(jnp.int32)), positions(leading, n)
    first, second = (
        take(rows, random.below(s, count, count_of(leading))) for s in random.split(key)
    )
    return jnp.where(take(room, second) > take(room, first), second, first)


class Mates(NamedTuple):
    """A population and perhaps a second, one after the other. Mates are of the same `source`."""

    x: PyTree
    f: Array  # Scaled within each.
    violation: Array  # Of the first; the second has no tournaments.
    costs: tuple[Array, ...]  # What decides between its feasible ones, if not chance.

    @classmethod
    def of(cls, first: Population, second: Population | None, by_dominance: bool) -> "Mates":
        both = [first] if second is None else [first, second]
        f = [rescale(one.f, without_constraints(one).feasible) for one in both]
        costs = (count_dominators(first.f, first.feasible),) if by_dominance else ()
        return cls(merge(*(one.x for one in both)), merge(*f), first.violation, costs)

    def anyone(self, key: Key, source: Array) -> Array:
        n = len(self.violation)
        return source * n + random.below(key, len(source), n)

    def chosen(self, key: Key, source: Array) -> Array:
        best = winners(key, len(source), self.violation, *self.costs)
        return jnp.where(source, self.anyone(key, source), best)

    def near(self, key: Key, to: Array) -> Array:
        """For each row, the nearest in the objectives of a few random others."""
        n = len(self.violation)
        offsets = 1 + random.below(key, _NEIGHBOUR_DRAWS * len(to), n - 1).reshape(-1, len(to))
        others = (to[None] >= n) * n + (to[None] + offsets) % n
        gaps = squared([take(column, others) - take(column, to)[None] for column in self.f.T])
        return jnp.take_along_axis(others, jnp.argmin(gaps, axis=0)[None], axis=0)[0]

    def families(self, key: Key, source: Array, count: int, families: int) -> Array:
        """A column of `count` parents for each of the first sources."""
        return self.chosen(key, jnp.tile(source[:families], count)).reshape(count, families)


class Tournament(Selection):
    size: int
    by: str | None
    rating: Survival | Callable[[Population], Array] | None
    prob: Scalar | None

    def _costs(self, key: Key, population: Population) -> tuple[Array, ...]:
        if isinstance(self.rating, Survival):
            return self.rating._costs(key, population)
        if self.rating is not None:
            shown = penalised(population)
            check_users_code("by", self.rating, lambda rating: on_users_mesh(rating)(shown))
            costs = jnp.asarray(on_users_mesh(self.rating)(shown))
            if costs.shape != population.violation.shape:
                raise ValueError(f"by must give a cost for each individual, got {costs.shape}")
            return (costs,)
        if self.by == "front":
            return (leading_fronts(population.f, population.feasible, len(population.f))[0],)
        return ()

    def _rows(self, key: Key, population: Population, count: int) -> Array:
        costs = self._costs(random.derive(key, 0), population)
        return winners(key, count, population.violation, *costs, size=self.size, prob=self.prob)


def tournament(
    size: int = 2,
    *,
    by: str | Survival | Callable[[Population], Array] = "front",
    prob: Scalar | None = None,
) -> Selection:
    """Tournament selection, in which each parent is the best of a few random individuals.

    The individual with the least constraint violation always wins.

    Args:
        size: the number of individuals in a tournament, up to 64. With 1, parents are drawn
            uniformly.
        by: what decides between feasible individuals. `"front"` uses their Pareto rank, and
            `"violation"` leaves it to chance. A survival operator rates them as it does for
            survival. A function takes the population and returns a cost for each individual, and
            the lowest cost wins.
        prob: the probability that `by` is used in a tournament. By default it is always used.

    Returns:
        A `Selection`.

    Examples:
        >>> from moeahv_jax.operators import crowding_survival
        >>> tournament(by=crowding_survival())
        tournament(size=2, rating=crowding_survival())
    """
    named = isinstance(by, str) or not callable(by)
    return Tournament(
        name="tournament",
        size=check_count("size", size, 1, _LARGEST_TOURNAMENT),
        by=check_choice("by", by, ("front", "violation")) if named else None,
        rating=None if isinstance(by, str) else by,
        prob=None if prob is None else check_within("prob", prob, 0, 1),
    )
