"""MOEA/D."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.control import materialise
from moeahv_jax._backend.indexing import invert, min_at, take
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import count_set_before, positions
from moeahv_jax._backend.sorting import stable_rank
from moeahv_jax._util.arrays import PyTree, Scalar, Values
from moeahv_jax._util.checks import check_count, check_within
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators.niching import as_directions, associate, check_directions, even_directions
from moeahv_jax.operators.population import extent, merge
from moeahv_jax.operators.variation import (
    POLYNOMIAL,
    SBX,
    Breeding,
    CrossoverLike,
    MutationLike,
    Variation,
    as_breeding,
)
from moeahv_jax.problems.spaces import Space

_LEAST_WEIGHT, _ROWS_AT_ONCE = 1e-4, 256
# An early population's range is not the front's: scaled by it, one that narrows stays narrow.
# Runs on ZDT2 and ZDT4 collapse if they are scaled from the start.
_SCALED_FROM, _SCALED_WITHIN = 80, 20


class Memory(NamedTuple):
    ideal: Array
    neighbours: Array  # Of each subproblem, itself first.
    # The user's directions may leave out the front's corners, which its scale comes from. So the
    # best individual along each axis is kept here, and has one of the children.
    corners: op.Population | None = None


def _chebyshev(columns: Iterable[Array], directions: Array) -> Array:
    """The values of subproblems. Their directions broadcast against the columns of objectives."""
    weights = 1 / jnp.maximum(directions, _LEAST_WEIGHT)
    terms = (
        f * w.reshape(*[1] * (f.ndim - 1), -1) for f, w in zip(columns, weights.T, strict=True)
    )
    return functools.reduce(jnp.maximum, terms)


def _best(rows: op.Population, candidates: Array, directions: Array) -> Array:
    """For each direction, the best in its column of `candidates`; least violation first."""
    value = _chebyshev((take(f, candidates) for f in rows.f.T), directions)
    violation = take(rows.violation, candidates)
    cost = jnp.where((violation == 0).any(axis=0, keepdims=True), jnp.inf, violation)
    best = jnp.argmin(materialise(jnp.where(violation == 0, value, cost)), axis=0)
    return jnp.take_along_axis(candidates, best[None], axis=0)[0]


def _assigned(children: op.Population, directions: Array) -> Array:
    """A child for each subproblem: the best of those nearest to its direction, or a spare one.

    It follows from their values, so the order of the children does not matter.
    """
    n, f = len(directions), jnp.where(children.feasible[:, None], children.f, 0)
    line = associate(f, directions)[0]
    value = _chebyshev(f.T, take(directions, line))
    order = invert(stable_rank(line, children.violation, value, f.sum(axis=1)))
    place, lines = jnp.arange(n, dtype=jnp.int32), take(line, order)
    first = min_at(jnp.full(n, n, jnp.int32), lines, place)
    spare = take(positions(take(first, lines) != place, n), count_set_before(first == n))
    return take(order, jnp.where(first < n, first, spare))


class Moead(LowLevelAlgorithm):
    """Row `k` of its population is the best of subproblem `k`."""

    n_neighbours: int
    local: Scalar
    directions: Array | None
    breeding: Breeding

    def _directions(self, n_obj: int) -> Array:
        check_directions(own := self.directions, n_obj)
        return jnp.asarray(even_directions(n_obj, self.pop_size) if own is None else own, float)

    def start(self, key: Key, space: Space, population: op.Population) -> Memory:
        directions = self._directions(population.f.shape[1])

        def nearest(one: Array) -> Array:
            # Rounded, so that every device breaks a lattice's ties alike.
            gaps = jnp.round(2**16 * ((directions - one[None]) ** 2).sum(axis=1) ** 0.5)
            return jnp.argsort(gaps)[: self.n_neighbours].astype(jnp.int32)

        neighbours = lax.map(nearest, directions, batch_size=min(_ROWS_AT_ONCE, self.pop_size))
        corners = population.take(jnp.arange(directions.shape[1]) % self.pop_size)
        ideal = extent(population.f, population.feasible)[0]
        return Memory(ideal, neighbours, None if self.directions is None else corners)

    def propose(self, key: Key, state: State) -> PyTree:
        choosing, nearby, anywhere, varying = random.split(key, 4)
        n, count = self.pop_size, self.breeding.families(self.pop_size)[0]
        places = random.below(nearby, count * n, self.n_neighbours).reshape(count, n)
        near = jnp.take_along_axis(state.memory.neighbours.T, places, axis=0)
        far = random.below(anywhere, count * n, n).reshape(count, n)
        parents = jnp.where(random.uniform(choosing, n)[None] < self.local, near, far)
        if (corners := state.memory.corners) is None:
            return self.breeding.breed(varying, state.space, state.x, parents, n)
        # In turn, so that every subproblem still has children of its own.
        turn = (jnp.arange(n) + state.steps) % n
        parents = parents.at[0].set(jnp.where(turn < len(corners.f), n + turn, parents[0]))
        return self.breeding.breed(varying, state.space, merge(state.x, corners.x), parents, n)

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Memory]:
        n, (ideal, neighbours, corners) = self.pop_size, state.memory
        ideal = jnp.minimum(ideal, extent(everyone.f, everyone.feasible)[0])
        held = state.population if corners is None else corners
        span = extent(held.f, held.feasible)[1] - ideal
        power = jnp.clip((state.steps.astype(span.dtype) - _SCALED_FROM) / _SCALED_WITHIN, 0, 1)
        scale, directions = jnp.where(span > 0, span, 1) ** power, self._directions(len(ideal))

        def scaled(rows: op.Population) -> op.Population:
            return rows._replace(f=(rows.f - ideal[None]) / scale[None])

        children = jax.tree.map(lambda rows: rows[n:], everyone)
        near = n + take(_assigned(scaled(children), directions), neighbours.T)
        candidates = jnp.concatenate([jnp.arange(n, dtype=jnp.int32)[None], near])
        if corners is not None:
            pool, m = merge(corners, everyone), len(ideal)
            rows = jnp.broadcast_to(jnp.arange(len(pool.f))[:, None], (len(pool.f), m))
            corners = pool.take(_best(scaled(pool), rows, jnp.eye(m)))
        return _best(scaled(everyone), candidates, directions), Memory(ideal, neighbours, corners)


def moead(
    pop_size: int = 100,
    *,
    n_neighbours: int | None = None,
    local: Scalar = 0.9,
    directions: Values | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""MOEA/D, which decomposes the problem into one scalar subproblem for each individual.

    With the ideal point $z$ and a scale $s$, the subproblem for the direction $w$ minimises

    $$
    g(f) = \max_j \frac{f_j - z_j}{s_j \, w_j}
    $$

    The scale starts at 1, and changes to the population's range between generations 80 and 100. The
    published method creates and replaces one child at a time. Here, all children of a generation
    are assigned to subproblems by their direction in objective space. Each subproblem then keeps
    the best of its own individual and its neighbours' children, preferring less violation.

    Args:
        pop_size: the number of subproblems.
        n_neighbours: the size of a neighbourhood. The default is a fifth of `pop_size`, but at most
            20.
        local: the probability that a child's parents are drawn from its neighbourhood, and not from
            the whole population.
        directions: the weight vectors, of shape `(pop_size, m)`. The default is a Das-Dennis
            lattice with extra directions in its gaps. If yours cover only part of the front, the
            population spreads over that part. The scale then comes from `m` extra individuals that
            are kept at the corners of the front.
        crossover: a crossover operator, a function `crossover(key, a, b, space)`, or None for no
            crossover.
        mutation: a mutation operator, a function `mutation(key, x, space)`, or None for no
            mutation.
        variation: a function `variation(key, a, b, space)` that makes a child of two parents. It
            replaces both crossover and mutation.

    Returns:
        An `Algorithm`.

    Examples:
        >>> moead(50).name
        'moead'

    References:
        Zhang and Li (2007), "A multi-objective evolutionary algorithm based on decomposition", IEEE
        Transactions on Evolutionary Computation. As cited by pymoo.
    """
    usual = min(max(check_count("pop_size", pop_size, 2) // 5, 2), 20)
    size = check_count("n_neighbours", usual if n_neighbours is None else n_neighbours, 1, pop_size)
    if (own := as_directions(directions)) is not None and len(own) != pop_size:
        raise ValueError(
            f"there must be a direction for each of {pop_size} individuals: {own.shape}"
        )
    return Moead(
        name="moead",
        pop_size=pop_size,
        n_neighbours=size,
        local=check_within("local", local, 0, 1),
        directions=own,
        breeding=as_breeding(crossover, mutation, variation),
    )
