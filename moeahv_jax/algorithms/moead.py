"""MOEA/D."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax import operators as op
from moeahv_jax._backend.barriers import materialise
from moeahv_jax._backend.indexing import take
from moeahv_jax._util import random
from moeahv_jax._util.arrays import PyTree, Scalar, Values
from moeahv_jax._util.checks import check_count, check_within
from moeahv_jax._util.random import Key
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators._parts.directions import as_directions, check_directions, even_directions
from moeahv_jax.operators._parts.variation import (
    POLYNOMIAL,
    SBX,
    Breeding,
    CrossoverLike,
    MutationLike,
    Variation,
    as_breeding,
)
from moeahv_jax.operators.population import extent
from moeahv_jax.problems.spaces import Space

_LEAST_WEIGHT, _ROWS_AT_ONCE = 1e-4, 256
# An early population's range is not the front's: scaled by it, one that narrows stays narrow.
_SCALED_FROM, _SCALED_WITHIN = 80, 20


class Memory(NamedTuple):
    ideal: Array
    neighbours: Array  # Of each subproblem, itself first.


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
        return Memory(extent(population.f, population.feasible)[0], neighbours)

    def propose(self, key: Key, state: State) -> PyTree:
        choosing, nearby, anywhere, varying = random.split(key, 4)
        n, count = self.pop_size, self.breeding.families(self.pop_size)[0]
        places = random.below(nearby, count * n, self.n_neighbours).reshape(count, n)
        near = jnp.take_along_axis(state.memory.neighbours.T, places, axis=0)
        far = random.below(anywhere, count * n, n).reshape(count, n)
        parents = jnp.where(random.uniform(choosing, n)[None] < self.local, near, far)
        return self.breeding.breed(varying, state.space, state.x, parents, n)

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Memory]:
        n, (ideal, neighbours) = self.pop_size, state.memory
        ideal = jnp.minimum(ideal, extent(everyone.f, everyone.feasible)[0])
        span = extent(state.f, state.population.feasible)[1] - ideal
        power = jnp.clip((state.steps.astype(span.dtype) - _SCALED_FROM) / _SCALED_WITHIN, 0, 1)
        scaled = (everyone.f - ideal[None]) / (jnp.where(span > 0, span, 1) ** power)[None]
        weights = 1 / jnp.maximum(self._directions(len(ideal)), _LEAST_WEIGHT)
        rivals = jnp.concatenate([jnp.arange(n, dtype=jnp.int32)[None], n + neighbours.T])
        terms = (take(f, rivals) * w[None] for f, w in zip(scaled.T, weights.T, strict=True))
        value, violation = functools.reduce(jnp.maximum, terms), take(everyone.violation, rivals)
        cost = jnp.where((violation == 0).any(axis=0)[None], jnp.inf, violation)
        best = jnp.argmin(materialise(jnp.where(violation == 0, value, cost)), axis=0)
        return jnp.take_along_axis(rivals, best[None], axis=0)[0], Memory(ideal, neighbours)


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
    r"""MOEA/D: a scalar subproblem for each individual, helped by neighbours.

    With the ideal point $z$ and a scale $s$, the subproblem of the direction $w$ minimises

    $$
    g(f) = \max_j \frac{f_j - z_j}{s_j \, w_j}
    $$

    The scale is 1 at first, and between generations 80 and 100 becomes the population's range. Its
    paper breeds and replaces one child after the other. Here each subproblem has a child of the
    same population, and then takes the best of its own individual and its neighbours' children,
    least violation first.

    Args:
        pop_size: the number of subproblems.
        n_neighbours: the size of a neighbourhood; by default a fifth of all, up to 20.
        local: the chance that a child's parents are neighbours, and not any individuals.
        directions: `(pop_size, m)`. The default is a Das-Dennis lattice, topped up in its gaps.
        crossover: as in `genetic_algorithm`.
        mutation: likewise.
        variation: your own `variation(key, a, b, space)` in the place of both.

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
