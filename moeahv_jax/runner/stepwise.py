"""The step called from Python, with a program for each of its three parts.

A chunk's width follows from the size of one run. The algorithm's programs therefore depend on
neither the objectives nor the number of runs, and serve every problem of a shape.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._cache.programs import Program
from moeahv_jax._util.stacks import concatenate, filled, rows_of
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.runner import programs
from moeahv_jax.runner.job_stack import JobStack
from moeahv_jax.runner.placement import Placement, Prepared
from moeahv_jax.runner.state import Chunk
from moeahv_jax.runner.step import Proposal, Run

# A pytree as a flat list. Taking pytrees apart for each call would cost an eighth of a step.
Leaves = list[Any]


class _SteppedChunk:
    """A chunk on the device, while it advances. Making one starts its runs if need be."""

    def __init__(
        self,
        chunk: Chunk,
        compiled: Mapping[str, Program],
        arguments: Mapping[str, tuple[Any, ...]],
        put: Callable[[Any], Any],
        record: bool,
    ) -> None:
        self.chunk, self._compiled = chunk, compiled
        self._fixed = {name: jax.tree.leaves(own) for name, own in arguments.items()}
        if chunk.steps >= 0:
            self._runs = jax.tree.leaves(put(chunk.runs))
        else:
            name = "evaluate first" if "evaluate first" in compiled else "evaluate"
            first = self.call(name, *self.call("draw"))
            self._runs = self.call("begin", *first, put(np.int32(0)))
            if record:
                self.keep(compiled[name].structure.unflatten(first), None)

    def call(self, name: str, *leaves: Any) -> Leaves:
        """A program, on the arguments that stay the same for this chunk and then on these."""
        return self._compiled[name].compiled(*self._fixed[name], *leaves)

    def keep(self, values: Evaluation, count: int | None) -> None:
        """Note the first `count` of some evaluated candidates, for the record."""
        self.chunk.evaluated.append(rows_of(jax.device_get(values.kept), np.s_[:, :count]))

    def propose(self) -> Leaves:
        return self.call("propose", *self._runs)

    def survive(self, children: Leaves, count: Any) -> None:
        self._runs = self.call("survive", *self._runs, *children, count)

    @property
    def runs(self) -> Run:
        return self._compiled["survive"].structure.unflatten(self._runs)

    def record(self, generation: int) -> None:
        runs = self.runs
        values = self.call("record", *jax.tree.leaves((runs.evaluations, runs.population)))
        self.chunk.records[generation] = self._compiled["record"].structure.unflatten(values)

    def hand_back(self, steps: int) -> Chunk:
        """The chunk as it is now, with the records since the last time."""
        done = self.chunk._replace(runs=jax.block_until_ready(self.runs), steps=steps)
        self.chunk = done._replace(records={}, evaluated=[])
        return done


class Stepwise:
    """Python runs between two steps, so the objectives may be plain Python too."""

    def __init__(self, stack: JobStack, placement: Placement) -> None:
        self._stack, self._placement = stack, placement
        self._problems, self._metrics = placement.put((stack.problems, stack.metrics))

    def width(self, state_bytes: int, scratch_bytes: int) -> int:
        """The runs of a chunk."""
        if self._placement.target.accelerator and self._stack.size == 1:
            return 1  # Its copies would be evaluated with it.
        return self._placement.fixed_width(self._stack.step_rows, state_bytes, scratch_bytes)

    def _fixed_arguments(self, chunk: Chunk) -> dict[str, tuple[Any, ...]]:
        """For each program, its first arguments, which stay the same from step to step."""
        settings = self._stack.settings(filled(chunk.rows, chunk.width))
        # An accelerator takes all runs in each kernel, unless their copies would call the host.
        together = self._placement.target.accelerator and not self._stack.calls_host
        settings, real = self._placement.put(
            (settings, None if together else np.int32(len(chunk.rows)))
        )
        evaluation = self._problems, settings.problem, real
        noisy = self._problems if self._stack.draws else None
        return {
            "draw": (settings.space, settings.seed),
            "begin": (settings.without_breeding(),),
            "propose": (settings.algorithm._without_survival(),),
            "survive": (settings.algorithm._without_breeding(),),
            "record": (self._metrics, noisy, settings.job, settings.problem, settings.seed, real),
            **dict.fromkeys(("evaluate", "evaluate first", "evaluate some"), evaluation),
        }

    def prepare(self, chunk: Chunk, partial: bool) -> Prepared:
        """The programs for chunks like this one, whose last step may be `partial`."""
        stack, fixed, put = self._stack, self._fixed_arguments(chunk), self._placement.put
        runs, count = put((chunk.runs, np.int32(0)))
        first = Evaluation(
            *chunk.runs.population, aux=rows_of(chunk.runs.aux, np.s_[:, : stack.pop_size])
        )
        children, jacobian = rows_of(first, np.s_[:, : stack.batch_size]), stack.needs_jacobian
        first = put(first)
        children = put(stack.problems.blank(children.x, True, 2) if jacobian else children)

        def prepare(name: str, function: Any, *arguments: Any, **static: Any) -> Any:
            # A run that is too large for a wider chunk may be the only one, and so may a costly
            # objective's. Both should use all cores.
            split = chunk.width == 1 or name.startswith("evaluate")
            arguments = *fixed[name], *arguments
            return name, self._placement.prepare(
                function, *arguments, split_kernels=split, **static
            )

        def proposals(like: Evaluation) -> Proposal:
            return Proposal(like.x, put(np.zeros((*like.violation.shape, 2), np.uint32)))

        # The longest to compile comes first.
        yield prepare("survive", programs.survive_runs, runs, children, count)
        yield prepare("propose", programs.propose_runs, runs)
        if stack.metrics is not None:
            yield prepare(
                "record", programs.record_runs, runs.evaluations, runs.population, draws=stack.draws
            )
        evaluation = programs.evaluate_runs, proposals(children)
        if not stack.on_host:
            yield prepare("evaluate", *evaluation, jacobian=jacobian)
        if not stack.on_host and partial:
            yield prepare("evaluate some", *evaluation, count, jacobian=jacobian)
        if chunk.steps < 0:
            yield prepare("draw", programs.draw_runs, count=stack.pop_size)
            yield prepare("begin", programs.begin_runs, first, count, archive=stack.plan.archive)
        if chunk.steps < 0 and (jacobian or stack.batch_size != stack.pop_size):
            yield prepare("evaluate first", programs.evaluate_runs, proposals(first))

    def _evaluate_on_host(
        self, stepped: Sequence[_SteppedChunk], proposals: Sequence[Leaves], count: int
    ) -> list[Leaves]:
        """The candidates of all chunks go together, so that an executor has much to spread."""
        job, like = self._stack.jobs[0], stepped[0].chunk.runs.state
        sizes = [len(one.chunk.rows) for one in stepped]
        pairs = zip(jax.device_get(proposals), sizes, strict=True)
        *parts, keys = concatenate([rows_of(own, np.s_[:size]) for own, size in pairs])
        x = jax.tree.unflatten(jax.tree.structure(like.x), parts)
        first = np.s_[:, :count]
        values = job.problem._minimised_values(rows_of(x, first), keys[first], job.memo)
        if values.names and job.problem.objective_names is None:
            self._stack.jobs[0] = job.settled(values.f, values.names, values.aux, self._stack.plan)
        f = np.zeros((*keys.shape[:2], self._stack.n_obj), like.f.dtype)
        aux = jax.tree.leaves(job.problem._blank_aux(f.shape[:2]))
        children = [*parts, f, np.zeros_like(f[..., 0]), *aux]
        for whole, part in zip(children, jax.tree.leaves(values.kept), strict=True):
            whole[first] = part
        places = np.split(np.arange(len(f)), np.cumsum(sizes)[:-1])
        for one, own in zip(stepped, places, strict=True):
            if (before := one.chunk.skipped_calls) is not None:
                skipped = before + (~values.simulated[own]).sum(axis=1)
                one.chunk = one.chunk._replace(skipped_calls=skipped)
        return self._placement.put([rows_of(children, filled(p, len(like.f))) for p in places])

    def advance(
        self, compiled: Mapping[str, Program], chunks: Sequence[Chunk], n_evals: int
    ) -> Iterator[Chunk]:
        """Chunks of equal progress, at `n_evals`.

        An evaluation on the host may be costly, so there they are handed back after each step.
        """
        stack, put = self._stack, self._placement.put
        size, batch = stack.pop_size, stack.batch_size
        stepped = [
            _SteppedChunk(chunk, compiled, self._fixed_arguments(chunk), put, stack.plan.record)
            for chunk in chunks
        ]
        whole, like = put(np.int32(batch)), chunks[0].runs
        if stack.on_host:
            structure: Any = jax.tree.structure(Evaluation(*like.population, aux=like.aux))
        else:
            structure = compiled["evaluate"].structure

        def step(count: int) -> None:
            counted = whole if count == batch else put(np.int32(count))
            proposals = [one.propose() for one in stepped]
            if stack.on_host:
                children = self._evaluate_on_host(stepped, proposals, count)
            else:
                name, more = ("evaluate", []) if count == batch else ("evaluate some", [counted])
                pairs = zip(stepped, proposals, strict=True)
                children = [one.call(name, *own, *more) for one, own in pairs]
            for one, own in zip(stepped, children, strict=True):
                one.survive(own, counted)
                if stack.plan.record:
                    one.keep(structure.unflatten(own), count)

        def reach(reached: int) -> Iterator[Chunk]:
            due = stack.on_host or reached == n_evals
            for one in stepped:
                if stack.metrics is not None and (due or reached % size == 0):
                    one.record(-(-reached // size))
                if due:
                    yield one.hand_back(-(-reached // batch))

        if chunks[0].steps <= 0:
            yield from reach(0)
        for reached in range(max(chunks[0].steps, 0) * batch, n_evals, batch):
            step(count := min(batch, n_evals - reached))
            yield from reach(reached + count)
