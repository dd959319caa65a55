"""The step in a compiled loop, with the objectives inside it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._cache.programs import Program
from moeahv_jax._util.stacks import filled, rows_of
from moeahv_jax.runner import programs
from moeahv_jax.runner.job_stack import JobStack
from moeahv_jax.runner.placement import Placement, Prepared
from moeahv_jax.runner.state import Chunk


class Fused:
    """No Python runs between two steps. Each new objective or width compiles the whole loop."""

    def __init__(self, stack: JobStack, placement: Placement, runs: int) -> None:
        self._stack, self._placement, self._runs = stack, placement, runs
        self._shared = placement.put((stack.problems, stack.metrics))

    def width(self, state_bytes: int, scratch_bytes: int) -> int:
        """The runs of a chunk."""
        sizes = self._stack.pop_size, state_bytes, scratch_bytes
        return self._placement.chunk_width(self._runs, *sizes)

    def arguments(self, chunk: Chunk, evaluations: int) -> tuple[Any, ...]:
        """The arguments of `loop_runs`, on the devices."""
        settings = self._stack.settings(filled(chunk.rows, chunk.width))
        is_real = np.arange(chunk.width) < len(chunk.rows)
        by_run = self._placement.put((settings, chunk.runs, is_real), by_run=True)
        return *self._shared, *by_run, np.bool_(chunk.steps < 0), np.int32(evaluations)

    def prepare(self, chunk: Chunk, partial: bool) -> Prepared:
        """The program for chunks like this one, whose last step may be `partial`."""
        loop = self._placement.prepare(
            programs.loop_runs,
            *self.arguments(chunk, 0),
            split_kernels=self._placement.has_idle_cores(self._runs),
            archive=self._stack.plan.archive,
            partial=partial,
            draws=self._stack.draws,
            keep_evaluations=self._stack.plan.record,
            mesh=self._placement.mesh if jax.sharding.get_mesh().empty else None,
        )
        yield "loop", loop

    def advance(
        self, compiled: Mapping[str, Program], chunks: Sequence[Chunk], n_evals: int
    ) -> Iterator[Chunk]:
        """The chunks at `n_evals`. They are started first if need be."""
        size, batch = self._stack.pop_size, self._stack.batch_size
        for chunk in chunks:
            reached = max(chunk.steps * batch, 0)
            outputs = compiled["loop"](*self.arguments(chunk, n_evals - reached))
            (runs, new), history = jax.block_until_ready(outputs[0]), jax.device_get(outputs[1])
            generations = () if history is None else range(reached // size, 1 - (-n_evals // size))
            records = {g: rows_of(history, np.s_[:, k]) for k, g in enumerate(generations)}
            count = n_evals - reached + size * (chunk.steps < 0)
            evaluated = [] if new is None else [rows_of(jax.device_get(new), np.s_[:, :count])]
            steps = -(-n_evals // batch)
            yield chunk._replace(runs=runs, steps=steps, records=records, evaluated=evaluated)
