"""Algorithms in stages."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax.algorithms.base import Algorithm, State
from moeahv_jax.core import random
from moeahv_jax.core.checks import check_count, is_traced
from moeahv_jax.core.loops import update_if
from moeahv_jax.core.pytree import pytree
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.spaces import Space

_NEVER = 2**31 - 1


@pytree
class Chain(Algorithm):
    """Its memory is that of each stage. Only a stage that some run is in gets executed."""

    stages: tuple[Algorithm, ...]
    switch_at: tuple[Any, ...]

    @property
    def batch_size(self) -> int:
        return self.stages[0].batch_size

    def _spans(self) -> Iterator[tuple[int, Algorithm, Any, Any]]:
        """Each stage with its number, its first step and the step after its last."""
        steps = [jnp.int32(g) * (self.pop_size // self.batch_size) for g in self.switch_at]
        spans = zip(self.stages, [0, *steps], [*steps, _NEVER], strict=True)
        return ((k, *span) for k, span in enumerate(spans))

    def _begin(self, key: Array, space: Space, population: Population) -> Any:
        return tuple(stage._begin(key, space, population) for stage in self.stages)

    def _propose(self, key: Array, state: State) -> Any:
        children = jax.tree.map(lambda x: x[: self.batch_size], state.x)
        for k, stage, start, end in self._spans():
            own = state._replace(steps=state.steps - start, memory=state.memory[k])
            active = (start <= state.steps) & (state.steps < end)
            children = update_if(active, _instead(stage._propose, key, own), children)
        return children

    def _survive(self, key: Array, state: State, children: Population) -> tuple[Population, Any]:
        population, memory = state.population, list(state.memory)
        for k, stage, start, end in self._spans():
            own = state._replace(steps=state.steps - start, memory=memory[k])
            active = (start <= state.steps) & (state.steps < end)
            survive = _instead(stage._survive, key, own, children)
            population, memory[k] = update_if(active, survive, (population, memory[k]))
            if k:
                begin = _instead(stage._begin, random.derive(key, _NEVER), state.space, population)
                memory[k] = update_if(state.steps + 1 == start, begin, memory[k])
        return population, tuple(memory)


def _instead(function: Any, *arguments: Any) -> Any:
    """An update that ignores the old value."""
    call = functools.partial(function, *arguments)
    return lambda _: call()


def chain(*stages: Algorithm, switch_at: int | Array | Sequence[int | Array]) -> Algorithm:
    """Run algorithms one after the other, each from the population that the one before left.

    Args:
        *stages: two or more algorithms with the same `pop_size`. The last runs to the end.
        switch_at: for each stage after the first, the number of generations after which it takes
            over, counted from the start of the run.

    The paper's reversed order, NSGA-III first:

    >>> from moeahv_jax import ibea, nsga3
    >>> reverse = chain(nsga3(), ibea(dominance_sort=True), switch_at=500)
    """
    if len(stages) < 2 or not all(isinstance(stage, Algorithm) for stage in stages):
        raise TypeError(f"chain joins two or more algorithms, got {stages!r}")
    sizes = [stage.pop_size for stage in stages]
    if len(set(sizes)) > 1:
        raise ValueError(f"all stages must have the same pop_size, got {sizes}")
    times = list(switch_at) if isinstance(switch_at, Sequence) else [switch_at]
    if len(times) != len(stages) - 1:
        raise ValueError(f"{len(stages)} stages need {len(stages) - 1} in switch_at, got {times}")
    if not is_traced(times):
        times = [check_count("switch_at", time, 0) for time in times]
        if times != sorted(times):
            raise ValueError(f"switch_at counts from the start, so it must not fall: {times}")
    return Chain(name="chain", pop_size=sizes[0], stages=stages, switch_at=tuple(times))
