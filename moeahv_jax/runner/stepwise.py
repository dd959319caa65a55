"""Runs whose candidates are evaluated between the two halves of each step.

The algorithm's programs then do not depend on the objectives, and serve every problem of a shape.
"""

from typing import Any

import jax
import numpy as np

from moeahv_jax._util.stacks import filled, rows_of
from moeahv_jax.operators.population import Population
from moeahv_jax.runner import programs as program
from moeahv_jax.runner.batch import Batch, Prepared
from moeahv_jax.runner.state import Chunk
from moeahv_jax.runner.step import Run
from moeahv_jax.runner.stored_values import noise_of


class StepwiseBatch(Batch):
    """A few runs of JAX problems, for which compiling would take longer than running."""

    def _on_device(self, chunk: Chunk) -> tuple[program.Lane, Run]:
        return self.placement.put((self._lanes(filled(chunk.rows, self.width)), chunk.runs))

    def _blank(self, chunk: Chunk, count: int) -> Population:
        return self.placement.put(rows_of(chunk.runs.state.population, np.s_[:, :count]))

    def _prepare_steps(self, chunk: Chunk) -> Prepared:
        (lanes, runs), blank = self._on_device(chunk), self._blank(chunk, self.batch_size)
        absorbed = runs, lanes.algorithm._without_breeding(), blank, np.int32(0)
        proposing = runs, lanes.algorithm._without_survival()
        # The longest to compile comes first.
        yield "absorb", self._prepare(program.absorb_into_runs, *absorbed)
        yield "propose", self._prepare(program.propose_for_runs, *proposing)
        if self._metrics is not None:
            yield "record", self._prepare(program.record_runs, self._metrics, lanes.job, runs.state)
        yield from self._prepare_evaluation(chunk, lanes)

    def _to_assess(self, lanes: program.Lane, x: Any, step: int, count: int) -> tuple[Any, ...]:
        return self._problems, lanes.problem, lanes.seed, x, np.array([step, count], np.int32)

    def _prepare_evaluation(self, chunk: Chunk, lanes: program.Lane) -> Prepared:
        def assess(count: int, ragged: bool = False) -> Any:
            arguments = self._to_assess(lanes, self._blank(chunk, count).x, 0, 0)
            return self._prepare(program.assess_for_runs, *arguments, ragged=ragged)

        drawn = lanes.seed, lanes.space
        first = lanes.without_breeding(), self._blank(chunk, self.pop_size), np.int32(0)
        yield "assess", assess(self.batch_size)
        yield "draw", self._prepare(program.draw_for_runs, *drawn, count=self.pop_size)
        yield "begin", self._prepare(program.begin_runs, *first, archive=self.plan.archive)
        if self.batch_size != self.pop_size:
            yield "assess first", assess(self.pop_size)
        if self.rest % self.batch_size:
            yield "assess some", assess(self.batch_size, ragged=True)

    def _start(self, lanes: program.Lane) -> Run:
        x = self._programs["draw"](lanes.seed, lanes.space)
        name = "assess" if self.batch_size == self.pop_size else "assess first"
        first = self._by_program(name, lanes, x, 0, 0)
        return self._programs["begin"](lanes.without_breeding(), first, np.int32(0))

    def _by_program(
        self, name: str, lanes: program.Lane, x: Any, step: int, count: int
    ) -> Population:
        values = self._programs[name](*self._to_assess(lanes, x, step, count))
        return values._replace(x=x) if values.x is None else values

    def _minimised_values(
        self, chunk: Chunk, lanes: program.Lane, x: Any, step: int, count: int
    ) -> Population:
        """Each run's children, of which the first `count` have values."""
        return self._by_program(
            "assess" if count == self.batch_size else "assess some", lanes, x, step, count
        )

    def _record_and_keep(self, chunk: Chunk, lanes: program.Lane, runs: Run, n_evals: int) -> Chunk:
        if self._metrics is not None:
            values = jax.device_get(self._programs["record"](self._metrics, lanes.job, runs.state))
            generation = -(-n_evals // self.pop_size)
            self._state.record(chunk.rows, rows_of(values, np.s_[:, None]), generation, generation)
        return self._keep(chunk, jax.block_until_ready(runs), n_evals)

    def _advance(self, chunk: Chunk, n_evals: int) -> None:
        (lanes, runs), reached = self._on_device(chunk), max(chunk.steps, 0) * self.batch_size
        if reached == 0:
            runs = self._start(lanes) if chunk.steps < 0 else runs
            chunk = self._record_and_keep(chunk, lanes, runs, 0)
        proposer, absorber = (
            lanes.algorithm._without_survival(),
            lanes.algorithm._without_breeding(),
        )
        while reached < n_evals:
            count = min(self.batch_size, n_evals - reached)
            x = self._programs["propose"](runs, proposer)
            children = self._minimised_values(
                chunk, lanes, x, reached // self.batch_size + 1, count
            )
            runs = self._programs["absorb"](runs, absorber, children, np.int32(count))
            reached += count
            recorded = self._metrics is not None and reached % self.pop_size == 0
            # An evaluation on the host may be costly, so an exception must lose none that is done.
            if self.on_host or recorded or reached == n_evals:
                chunk = self._record_and_keep(chunk, lanes, runs, reached)


class HostBatch(StepwiseBatch):
    """One job whose problem is plain Python. A step's candidates of all seeds go together."""

    on_host = True
    _spared: Any = 0  # The calls that each run has been spared in the step that is under way.

    def _chunk_width(self) -> int:
        return self.size

    def _prepare_evaluation(self, chunk: Chunk, lanes: program.Lane) -> Prepared:
        return iter(())

    def _minimised_values(
        self, chunk: Chunk, lanes: program.Lane, x: Any, step: int, count: int
    ) -> Population:
        job, paid, x = self.jobs[0], np.s_[: len(chunk.rows), :count], jax.device_get(x)
        keys = noise_of(
            job.problem, self.plan.seeds[filled(chunk.rows, self.width)], step, self.batch_size
        )
        values = job.problem._minimised_values(rows_of(x, paid), rows_of(keys, paid), job.memo)
        self._spared = (~values.simulated).sum(axis=1)
        f, violation = (
            np.zeros((self.width, self.batch_size, *v.shape[2:]), chunk.runs.state.f.dtype)
            for v in values[1:3]
        )
        children = Population(jax.tree.map(np.copy, x), f, violation)
        with np.errstate(over="ignore"):
            for whole, part in zip(*map(jax.tree.leaves, (children, values[:3])), strict=True):
                whole[paid] = part
        return children

    def _keep(self, chunk: Chunk, runs: Run, n_evals: int) -> Chunk:
        kept = super()._keep(chunk, runs, n_evals)
        self.count_spared(chunk.rows, self._spared)
        self._spared = 0
        return kept
