"""SMPSO."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.control import select
from moeahv_jax._backend.random import Key
from moeahv_jax._geometry.dominance import beats
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.checks import check_within
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators.selection import least_crowded_leaders
from moeahv_jax.operators.users import as_operator
from moeahv_jax.operators.variation import POLYNOMIAL, MutationLike
from moeahv_jax.problems.spaces import Real, Space, check_real, map_spaces

_MUTATED_EVERY = 6


class Swarm(NamedTuple):
    position: PyTree
    velocity: PyTree
    best: op.Population  # Of each particle.


class Smpso(LowLevelAlgorithm):
    """Its population is the archive of leaders, and its memory the swarm."""

    inertia: Scalar
    mutation: op.Mutation | None

    def check(self, space: Space) -> None:
        check_real(space, "smpso moves particles")

    def start(self, key: Key, space: Space, population: op.Population) -> Swarm:
        return Swarm(population.x, jax.tree.map(jnp.zeros_like, population.x), population)

    def propose(self, key: Key, state: State) -> PyTree:
        leading, weighing, mutating = random.split(key, 3)
        n, swarm = self.pop_size, state.memory
        leaders = state.population.take(least_crowded_leaders(leading, state.population, n))

        def moved(space: Real, velocity: Array, *places: Array) -> Array:
            x, best, leader = map(space._to_scale, places)
            r1, r2, u1, u2 = random.uniform(weighing, 4 * n).reshape(4, n, *[1] * (x.ndim - 1))
            c1, c2 = 1.5 + u1, 1.5 + u2
            phi = jnp.maximum(c1 + c2, 4)
            constriction = jnp.where(phi > 4, 2 / (2 - phi - jnp.sqrt(phi * (phi - 4))), 1)
            pull = self.inertia * velocity + c1 * r1 * (best - x) + c2 * r2 * (leader - x)
            fastest = space._scaled_widths() / 2
            return space._moved(places[0], jnp.clip(constriction * pull, -fastest, fastest))

        x = map_spaces(moved, state.space, swarm.velocity, swarm.position, swarm.best.x, leaders.x)
        if self.mutation is None:
            return x
        mutants = self.mutation(mutating, rows_of(x, np.s_[::_MUTATED_EVERY]), state.space)
        return jax.tree.map(lambda all_, some: all_.at[::_MUTATED_EVERY].set(some), x, mutants)

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Swarm]:
        new, (x, _, best) = jax.tree.map(lambda a: a[self.pop_size :], everyone), state.memory
        kept = jnp.where(
            best.feasible & new.feasible,
            beats(list(best.f.T), list(new.f.T)),
            best.violation < new.violation,
        )
        moves = map_spaces(lambda s, a, b: s._to_scale(a) - s._to_scale(b), state.space, new.x, x)
        swarm = Swarm(new.x, moves, jax.vmap(select)(kept, best, new))
        return op.crowding_survival()(key, everyone, self.pop_size), swarm


def smpso(
    pop_size: int = 100, *, inertia: Scalar = 0.1, mutation: MutationLike = POLYNOMIAL
) -> Algorithm:
    r"""SMPSO, a particle swarm with constrained speed.

    A particle at $x$, with the previous move $v$, its own best position $b$ and a leader $l$, moves
    by

    $$
    \chi \left(w \, v + c_1 r_1 (b - x) + c_2 r_2 (l - x)\right)
    $$

    The move is limited to half of each variable's range. $c_1$ and $c_2$ are random numbers in
    [1.5, 2.5], $r_1$ and $r_2$ are random numbers in [0, 1], $w$ is the inertia, and $\chi$ is
    Clerc's constriction factor. The leader is the less crowded of two non-dominated individuals.
    Every sixth particle is mutated.

    The population in a result is the archive of leaders, which is updated once in each generation.
    The space may be `Real`, `Weights` or a dict of those. Row `k` of the children is particle `k`.

    Args:
        pop_size: the number of particles, which is also the number of leaders.
        inertia: the weight of the previous move.
        mutation: a mutation operator, a function `mutation(key, x, space)`, or None for no
            mutation.

    Returns:
        An `Algorithm`.

    Examples:
        >>> smpso(50).name
        'smpso'

    References:
        Nebro, Durillo, García-Nieto, Coello Coello, Luna and Alba (2009), "SMPSO: a new PSO-based
        metaheuristic for multi-objective optimization", IEEE MCDM. As cited by jMetal.
    """
    return Smpso(
        name="smpso",
        pop_size=pop_size,
        inertia=check_within("inertia", inertia, 0, 1),
        mutation=None if mutation is None else as_operator(op.Mutation, mutation),
    )
