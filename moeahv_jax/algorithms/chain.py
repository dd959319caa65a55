"""Algorithms in stages."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.control import select, update_if
from moeahv_jax._backend.random import Key
from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.checks import LARGEST_COUNT, check_count
from moeahv_jax._util.pytree import replace
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State, Verdict
from moeahv_jax.algorithms.genetic import GeneticAlgorithm
from moeahv_jax.operators.population import Population
from moeahv_jax.operators.variation import Breeding
from moeahv_jax.problems.spaces import Space

T = TypeVar("T")


class Chain(LowLevelAlgorithm):
    """Its memory is that of each stage. Only a stage that some run is in gets executed."""

    stages: tuple[Algorithm, ...]
    switch_at: tuple[Any, ...]

    @property
    def batch_size(self) -> int:
        return self.stages[0].batch_size

    @property
    def needs_jacobian(self) -> bool:  # type: ignore[override]
        return any(stage.needs_jacobian for stage in self.stages)

    def _judge(self, space: Space) -> Algorithm | None:
        alike = all(isinstance(s, GeneticAlgorithm) and s._judge(space) for s in self.stages)
        return self._without_breeding() if alike else None

    def _spans(self) -> Iterator[tuple[int, Algorithm, Any, Any]]:
        """Each stage with its number, its first step and the step after its last."""
        steps = [jnp.int32(g) * (self.pop_size // self.batch_size) for g in self.switch_at]
        spans = zip(self.stages, [0, *steps], [*steps, LARGEST_COUNT], strict=True)
        return ((k, *span) for k, span in enumerate(spans))

    def without_constraints(self) -> Algorithm:
        return replace(self, stages=tuple(stage.without_constraints() for stage in self.stages))

    def check(self, space: Space) -> None:
        for stage in self.stages:
            stage._check(space)

    def start(self, key: Key, space: Space, population: Population) -> Any:
        return tuple(stage._begin(key, space, population) for stage in self.stages)

    def _by_stage(self, hook: str, state: State, blank: T, key: Key) -> T:
        """What the present stage's hook returns, which has the shapes of `blank`."""
        for k, stage, start, end in self._spans():
            own = state._replace(steps=state.steps - start, memory=state.memory[k])
            call = functools.partial(getattr(stage, hook), key, own)
            blank = update_if(
                (start <= state.steps) & (state.steps < end), _ignoring_old_value(call), blank
            )
        return blank

    def _outcome(self, hook: str, state: State, blank: T, key: Key, *rows: Any) -> tuple[T, Any]:
        """Like `_by_stage`, for a hook that also returns the stage's next memory."""
        memory = list(state.memory)
        for k, stage, start, end in self._spans():
            own = state._replace(steps=state.steps - start, memory=memory[k])
            call = functools.partial(getattr(stage, hook), key, own, *rows)
            active = (start <= state.steps) & (state.steps < end)
            blank, memory[k] = update_if(active, _ignoring_old_value(call), (blank, memory[k]))
        return blank, tuple(memory)

    def _start_next_stage(self, key: Key, state: State, population: Population, memory: Any) -> Any:
        """The memory, with the stage started whose first step comes next."""
        memory = list(memory)
        for k, stage, start, _ in list(self._spans())[1:]:
            begin = functools.partial(stage._begin, random.derive(key, k), state.space, population)
            memory[k] = update_if(state.steps + 1 == start, _ignoring_old_value(begin), memory[k])
        return tuple(memory)

    def _shared_breeding(self, state: State) -> Breeding | None:
        """The current stage's breeding, if the stages differ only in its numbers.

        It is then compiled once for all stages.
        """
        each = [s._breeding for s in self.stages if isinstance(s, GeneticAlgorithm)]
        if len(each) < len(self.stages) or len(set(map(jax.tree.structure, each))) > 1:
            return None
        if len({tuple(map(jnp.shape, jax.tree.leaves(one))) for one in each}) > 1:
            return None
        present = each[0]
        for k, _, start, _ in list(self._spans())[1:]:
            present = select(state.steps >= start, each[k], present)
        return present

    def propose(self, key: Key, state: State) -> Any:
        if (breeding := self._shared_breeding(state)) is None:
            blank = jax.tree.map(lambda x: x[: self.batch_size], state.x)
            return self._by_stage("_propose", state, blank, key)
        mating, varying = random.split(key)
        blank = jnp.zeros(breeding.families(self.batch_size), jnp.int32)
        parents = self._by_stage("_parents", state, blank, mating)
        return breeding.breed(varying, state.space, state.x, parents, self.batch_size)

    def survive(self, key: Key, state: State, everyone: Population) -> tuple[Array, Any]:
        """For stages that flag their survivors, and begin no stages of their own."""
        return self._outcome("_survivors", state, everyone.feasible, key, everyone)

    def _conclude(
        self, key: Key, state: State, everyone: Population, verdict: Verdict, jacobian: Any
    ) -> tuple[Array, Any]:
        _, rows, memory = verdict
        if rows is None:
            blank = jnp.zeros(self.pop_size, jnp.int32)
            rows, memory = self._outcome(
                "_conclude", state, blank, key, everyone, verdict, jacobian
            )
        return rows, self._start_next_stage(key, state, everyone.take(rows), memory)


def _ignoring_old_value(call: Callable[[], T]) -> Callable[[T], T]:
    """An update that ignores the old value."""
    return lambda _: call()


def chain(*stages: Algorithm, switch_at: int | Array | Sequence[int | Array]) -> Algorithm:
    """Run algorithms in stages. Each stage starts from the population that the previous one left.

    Args:
        *stages: two or more algorithms with the same `pop_size`. The last one continues until the
            run ends.
        switch_at: the generation at which each later stage takes over, counted from the start of
            the run.

    Returns:
        An `Algorithm`.

    Examples:
        The paper's reversed order, NSGA-III first:

        >>> from moeahv_jax import ibea, nsga3
        >>> chain(nsga3(40), ibea(40, dominance_sort=True), switch_at=500).pop_size
        40
    """
    if len(stages) < 2 or not all(isinstance(stage, Algorithm) for stage in stages):
        raise TypeError(f"chain joins two or more algorithms, got {stages!r}")
    sizes = [stage.pop_size for stage in stages]
    if len(set(sizes)) > 1:
        raise ValueError(f"all stages must have the same pop_size, got {sizes}")
    if len({stage.batch_size for stage in stages}) > 1:
        raise ValueError(
            "all stages must have the same batch_size: a steady-state algorithm cannot be chained "
            "with a generational one"
        )
    times = list(switch_at) if isinstance(switch_at, Sequence) else [switch_at]
    if len(times) != len(stages) - 1:
        raise ValueError(f"{len(stages)} stages need {len(stages) - 1} in switch_at, got {times}")
    if not is_traced(times):
        latest = LARGEST_COUNT // (sizes[0] // stages[0].batch_size)
        times = [check_count("switch_at", time, 0, latest) for time in times]
        if times != sorted(times):
            raise ValueError(
                f"switch_at counts generations from the start, so it must not decrease: {times}"
            )
    return Chain(name="chain", pop_size=sizes[0], stages=stages, switch_at=tuple(times))
