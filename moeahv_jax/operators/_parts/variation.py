"""Children from parents: crossover and then mutation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.random import Key
from moeahv_jax.operators._parts.users import as_operator
from moeahv_jax.operators.base import Crossover, Mutation
from moeahv_jax.operators.crossover import sbx
from moeahv_jax.operators.mutation import polynomial_mutation
from moeahv_jax.operators.population import pick
from moeahv_jax.problems.spaces import Space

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

    def breed(self, key: Key, space: Space, x: PyTree, parents: Array, count: int) -> PyTree:
        """`count` children of the rows of `x`. The first of each family come first."""
        family = [pick(x, rows) for rows in parents]
        children = (
            family[0] if self.crossover is None else self.crossover._children(key, space, family)
        )
        if self.mutation is not None:
            children = self.mutation._children(key, space, [children])
        return jax.tree.map(lambda rows: rows[:count], children)


def as_breeding(crossover: Any, mutation: Any, variation: Any = None) -> Breeding:
    """The user's choice. A `variation` takes the place of both."""
    if variation is not None:
        if crossover is not SBX or mutation is not POLYNOMIAL:
            raise ValueError("variation takes the place of crossover and mutation; pass either")
        if not callable(variation):
            raise TypeError(f"variation must be a function, got {type(variation).__name__}")
        crossover, mutation = variation, None
    return Breeding(
        None if crossover is None else as_operator(Crossover, crossover),
        None if mutation is None else as_operator(Mutation, mutation),
    )
