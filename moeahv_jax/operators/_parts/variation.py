"""Children from parents: crossover and then mutation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.random import Key
from moeahv_jax.operators._parts.users import UsersCrossover, as_operator
from moeahv_jax.operators.base import Crossover, Mutation
from moeahv_jax.operators.crossover import sbx
from moeahv_jax.operators.mutation import PolynomialMutation, polynomial_mutation, usual_rate
from moeahv_jax.operators.population import pick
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


def wider_and_rarer(breeding: Breeding, space: Space, rate: Scalar) -> Breeding:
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
