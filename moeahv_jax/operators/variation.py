"""Children from parents: crossover, then mutation, and shares of operators that adapt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.random import Key
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.pytree import replace
from moeahv_jax.operators.base import Crossover, Mutation
from moeahv_jax.operators.crossover import sbx
from moeahv_jax.operators.mutation import PolynomialMutation, polynomial_mutation, usual_rate
from moeahv_jax.operators.population import pick
from moeahv_jax.operators.users import UsersCrossover, as_operator
from moeahv_jax.problems.spaces import Real, Space

Variation = Callable[[Array, PyTree, PyTree, Space], PyTree]
CrossoverLike = Crossover | Variation | None
MutationLike = Mutation | Callable[[Array, PyTree, Space], PyTree] | None

SBX, POLYNOMIAL = sbx(), polynomial_mutation()


class Breeding(NamedTuple):
    """A crossover and a mutation, of which either may be left out."""

    crossover: Crossover | None
    mutation: Mutation | None

    def families(self, count: int) -> tuple[int, int]:
        """The shape of the parents for `count` children: a column for each family."""
        if self.crossover is None:
            return 1, count
        return self.crossover.n_parents, -(-count // self.crossover._n_children)

    def cross(self, key: Key, space: Space, x: PyTree, parents: Array) -> PyTree:
        """The children of the rows of `x`. The first of each family come first."""
        family = [pick(x, rows) for rows in parents]
        return family[0] if self.crossover is None else self.crossover._children(key, space, family)

    def mutate(self, key: Key, space: Space, children: PyTree) -> PyTree:
        """The mutants of what `cross` has made with the same key."""
        if self.mutation is None:
            return children
        crossed = not isinstance(self.crossover, UsersCrossover | None)
        return self.mutation._mutants(key, space, children, after_crossover=crossed)

    def breed(self, key: Key, space: Space, x: PyTree, parents: Array, count: int) -> PyTree:
        """`count` children, crossed and then mutated."""
        children = self.mutate(key, space, self.cross(key, space, x, parents))
        return jax.tree.map(lambda rows: rows[:count], children)


def widen_mutation(breeding: Breeding, space: Space, rate: Scalar) -> Breeding:
    """For real variables, polynomial mutation of no stated `prob` gets half its index.

    It then changes `rate` variables of a child. That leaves local optima sooner, and spoils fewer
    children whose variables have converged.
    """
    usual = breeding.mutation
    if (
        not isinstance(usual, PolynomialMutation)
        or usual.prob is not None
        or not isinstance(space, Real)
    ):
        return breeding
    return breeding._replace(
        mutation=replace(usual, eta=usual.eta / 2, prob=rate * usual_rate(space))
    )


def as_breeding(crossover: Any, mutation: Any, variation: Any = None) -> Breeding:
    """The user's choice. A `variation` takes the place of both."""
    if variation is not None:
        if crossover is not SBX or mutation is not POLYNOMIAL:
            raise ValueError(
                "variation replaces crossover and mutation, so pass either it or those two"
            )
        if not callable(variation):
            raise TypeError(f"variation must be a function, got {type(variation).__name__}")
        crossover, mutation = variation, None
    return Breeding(
        None if crossover is None else as_operator(Crossover, crossover),
        None if mutation is None else as_operator(Mutation, mutation),
    )


# Adaptive operator selection: each operator's share of the children follows its success.
#
# A child's operator depends on the step's number and on no key, so that `tell` knows it too.
_GOLDEN = np.uint32(0x9E3779B9)
# The weight of one generation in an operator's credit.
_LEARNING_RATE = 0.1
_LEAST_CREDIT = 1e-6


class AdaptiveShares(NamedTuple):
    """Each operator gets its floor, and of the rest a part that grows with its credit."""

    floors: tuple[Scalar, ...]  # An operator without one is not used.
    power: Scalar  # Of the credit. The higher it is, the more goes to the best operator.
    stride: int  # An odd number. Two choices that must be independent have different ones.

    def choose(self, credit: Array, step: Array, count: int) -> Array:
        """The operator of each of `count` children. They mix evenly, and move on with each step."""
        words = jnp.arange(count, dtype=jnp.uint32) * np.uint32(self.stride)
        places = ((words + step.astype(jnp.uint32) * _GOLDEN) >> 8).astype(jnp.float32) / 2**24
        floors = jnp.array(self.floors)
        weights = jnp.where(floors > 0, jnp.maximum(credit, _LEAST_CREDIT) ** self.power, 0)
        shares = floors + (1 - floors.sum()) * weights / weights.sum()
        ends = [shares[: k + 1].sum() for k in range(len(shares) - 1)]
        return sum((places >= end).astype(jnp.int32) for end in ends)  # type: ignore[return-value]


def update_credit(credit: Array, operator_ids: Array, rewards: Array) -> Array:
    """The credit, moved towards each operator's part of the mean rewards if there were any."""
    made = operator_ids[None] == jnp.arange(len(credit))[:, None]
    means = jnp.where(made, rewards[None], 0).sum(axis=1) / jnp.maximum(made.sum(axis=1), 1)
    total = means.sum()
    parts = means / jnp.where(total > 0, total, 1)
    return jnp.where(total > 0, credit + _LEARNING_RATE * (parts - credit), credit)
