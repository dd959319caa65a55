"""The usual frame: selection, crossover and mutation, then survival among parents and children."""

import math
from collections.abc import Callable

from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.random import Key
from moeahv_jax._util.arrays import PyTree
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators.users import UsersSurvival, as_operator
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

Choose = Callable[[Array, op.Population, int], Array]


class GeneticAlgorithm(LowLevelAlgorithm):
    selection: op.Selection
    crossover: op.Crossover | None
    mutation: op.Mutation | None
    survival: op.Survival
    n_children: int | None

    @property
    def batch_size(self) -> int:
        return self.pop_size if self.n_children is None else self.n_children

    @property
    def _breeding(self) -> Breeding:
        return Breeding(self.crossover, self.mutation)

    def _judge(self, space: Space) -> Algorithm | None:
        return None if isinstance(self.survival, UsersSurvival) else self._without_breeding()

    def start(self, key: Key, space: Space, population: op.Population) -> PyTree:
        return self.survival._start(population)

    def _parents(self, key: Key, state: State) -> Array:
        shape = self._breeding.families(self.batch_size)
        return self.selection._rows(key, state.population, math.prod(shape)).reshape(shape)

    def propose(self, key: Key, state: State) -> PyTree:
        mating, varying = random.split(key)
        parents = self._parents(mating, state)
        return self._breeding.breed(varying, state.space, state.x, parents, self.batch_size)

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, PyTree]:
        return self.survival._flags(key, everyone, self.pop_size, state.memory)


def genetic_algorithm(
    pop_size: int = 100,
    *,
    selection: op.Selection | Choose = op.tournament(),
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    survival: op.Survival | Choose = op.hv_survival(),
    batch_size: int | None = None,
    variation: Variation | None = None,
    name: str = "genetic_algorithm",
) -> Algorithm:
    r"""Build an algorithm from selection, crossover, mutation and survival operators.

    A plain JAX function can replace any operator. One step takes the population $P$ to

    $$
    \operatorname{survival}\left(P \cup \operatorname{mutation}(\operatorname{crossover}(
    \operatorname{selection}(P)))\right)
    $$

    Your own crossover and mutation functions see one child at a time. The child is then clipped to
    the bounds, and is replaced by its first parent if it is still invalid. Your own selection and
    survival functions see infeasible and failed individuals as dominated, and feasibility takes
    priority over the survivors that you choose.

    Args:
        pop_size: the population size.
        selection: `selection(key, population, count)` returns the row numbers of the parents.
        crossover: `crossover(key, a, b, space)` returns a child. With None, children are copies of
            their parents.
        mutation: `mutation(key, x, space)` returns the mutated child. With None, there is no
            mutation.
        survival: `survival(key, population, count)` returns the row numbers of the parents and
            children that survive, or a boolean for each row.
        batch_size: the number of children in a step. It must divide `pop_size`, which is the
            default.
        variation: a crossover function that is not followed by mutation.
        name: the name in results and tables.

    Returns:
        An `Algorithm`.

    Examples:
        >>> genetic_algorithm(50, crossover=op.sbx(eta=5), survival=op.crowding_survival()).pop_size
        50
    """
    breeding = as_breeding(crossover, mutation, variation)
    return GeneticAlgorithm(
        name=str(name),
        pop_size=pop_size,
        selection=as_operator(op.Selection, selection),
        crossover=breeding.crossover,
        mutation=breeding.mutation,
        survival=as_operator(op.Survival, survival),
        n_children=None if batch_size == pop_size else batch_size,
    )
