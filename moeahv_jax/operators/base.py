"""The four kinds of operators, and how each is called."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.random import Key, Stream
from moeahv_jax._backend.scans import positions
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._util.arrays import Candidates, PyTree
from moeahv_jax._util.checks import check_count, check_key
from moeahv_jax._util.pytree import Module
from moeahv_jax.operators.population import Population, as_population, evaluated
from moeahv_jax.problems.problem import as_stack
from moeahv_jax.problems.spaces import Space, SpaceLike, as_space, candidate_like


def _checked(key: Key) -> Key:
    return key if isinstance(key, Stream) else check_key(key)


class Operator(Module, abc.ABC):
    name: str = ""


class Selection(Operator):
    """An operator that chooses parents.

    `selection(key, population, count)` returns `count` row numbers, which may repeat.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> population = Population(None, [[0, 2], [2, 0], [3, 3]])
        >>> mo.operators.tournament()(jax.random.key(0), population, 5).shape
        (5,)
    """

    def __call__(self, key: Key, population: Population, count: int) -> Array:
        """Choose parents.

        Args:
            key: a JAX random key.
            population: the individuals to choose from.
            count: the number to return.

        Returns:
            `(count,)` row numbers.
        """
        count = check_count("count", count, 1)
        return _select(self, _checked(key), as_population(*population), count=count)

    @abc.abstractmethod
    def _rows(self, key: Key, population: Population, count: int) -> Array: ...


class Survival(Operator):
    """An operator that chooses survivors.

    `survival(key, population, count)` returns `count` distinct row numbers. Feasible individuals
    are preferred, and then those with the least violation.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> population = Population(None, [[0, 2], [2, 0], [3, 3]])
        >>> mo.operators.crowding_survival()(jax.random.key(0), population, 2).tolist()
        [0, 1]
    """

    def __call__(self, key: Key, population: Population, count: int) -> Array:
        """Choose survivors.

        Args:
            key: a JAX random key.
            population: the individuals to choose from.
            count: how many; at most all.

        Returns:
            `(count,)` row numbers.
        """
        population = as_population(*population)
        count = check_count("count", count, 1, len(population.f))
        return _survive(self, _checked(key), population, count=count)

    def _start(self, population: Population) -> PyTree:
        """What it remembers from one generation to the next."""
        return ()

    @abc.abstractmethod
    def _flags(
        self, key: Key, everyone: Population, count: int, memory: PyTree
    ) -> tuple[Array, PyTree]:
        """Flags for the survivors, and the next memory."""

    def _costs(self, key: Key, population: Population) -> tuple[Array, ...]:
        """How it rates feasible individuals, criterion by criterion; the lower is the better."""
        raise TypeError(f"{self.name} gives individuals no fitness, so a tournament cannot use it")


class Crossover(Operator):
    """An operator that makes a child from parents.

    `crossover(key, a, b, space)` accepts single parents or stacks of them.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> key, space = jax.random.key(0), mo.Real([0, 0], 1)
        >>> mo.operators.sbx()(key, [0.5, 0.25], [0.5, 0.25], space).tolist()
        [0.5, 0.25]
    """

    n_parents: ClassVar[int] = 2
    _n_children: ClassVar[int] = 2

    def __call__(self, key: Key, *parents_and_space: Candidates | SpaceLike) -> PyTree:
        """Cross parents.

        Args:
            key: a JAX random key.
            *parents_and_space: `n_parents` candidates or stacks of them, and then their space.

        Returns:
            A child for each family, in the shape of a parent.
        """
        if len(parents_and_space) != self.n_parents + 1:
            raise TypeError(f"{self.name} takes a key, {self.n_parents} parents and the space")
        space = as_space(parents_and_space[-1])
        parents, batches = zip(*(as_stack(space, p) for p in parents_and_space[:-1]), strict=True)
        if len(set(batches)) > 1:
            raise ValueError(f"the parents' stacks must be alike, got shapes {batches}")
        return _vary(self, _checked(key), space, parents, batch=batches[0])

    @abc.abstractmethod
    def _children(self, key: Key, space: Space, parents: Sequence[PyTree]) -> PyTree:
        """The first child of each family, and then any second."""


class Mutation(Operator):
    """An operator that changes candidates at random.

    `mutation(key, x, space)` accepts a single candidate or a stack of them.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> key, space = jax.random.key(0), mo.Real([0, 0], 1)
        >>> mo.operators.polynomial_mutation()(key, space.sample(key, 5), space).shape
        (5, 2)
    """

    def __call__(self, key: Key, x: Candidates, space: SpaceLike) -> PyTree:
        """Mutate candidates.

        Args:
            key: a JAX random key.
            x: a candidate, or a stack of them.
            space: the space of the candidates, or a dict of spaces.

        Returns:
            The mutants, in the shape of `x`.
        """
        stack, batch = as_stack(space := as_space(space), x)
        return _vary(self, _checked(key), space, (stack,), batch=batch)

    @abc.abstractmethod
    def _mutants(self, key: Key, space: Space, x: PyTree, after_crossover: bool = False) -> PyTree:
        """Of a stack, which one of the library's crossovers may have made with the same key."""

    def _children(self, key: Key, space: Space, parents: Sequence[PyTree]) -> PyTree:
        return self._mutants(key, space, *parents)


@backend_jit
def _select(selection: Selection, key: Key, population: Population, *, count: int) -> Array:
    return selection._rows(key, evaluated(*population), count)


@backend_jit
def _survive(survival: Survival, key: Key, population: Population, *, count: int) -> Array:
    everyone = evaluated(*population)
    return positions(survival._flags(key, everyone, count, survival._start(everyone))[0], count)


@backend_jit
def _vary(
    operator: Crossover | Mutation,
    key: Key,
    space: Space,
    parents: Sequence[PyTree],
    *,
    batch: tuple[int, ...],
) -> PyTree:
    like = candidate_like(space)
    typed = [jax.tree.map(lambda one, a: jnp.asarray(a, one.dtype), like, p) for p in parents]
    children = operator._children(key, jax.tree.map(jnp.asarray, space), typed)
    return jax.tree.map(lambda c, p: c[: len(p)].reshape(batch + p.shape[1:]), children, typed[0])
