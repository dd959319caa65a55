"""Many runs, which advance by one program with their objectives inside its loop."""

from typing import Any

import jax
import numpy as np

from moeahv_jax._util.stacks import filled
from moeahv_jax.runner import programs as program
from moeahv_jax.runner.batch import Batch, Prepared
from moeahv_jax.runner.state import Chunk


class FusedBatch(Batch):
    """No Python runs between two generations, and each new objective compiles the whole."""

    def _arguments(self, chunk: Chunk, evaluations: int) -> tuple[Any, ...]:
        lanes = self._lanes(filled(chunk.rows, self.width))
        by_run = self.placement.put((lanes, chunk.runs), by_run=True)
        fresh = np.bool_(chunk.steps < 0)
        return self._problems, self._metrics, *by_run, fresh, np.int32(evaluations)

    def _prepare_steps(self, chunk: Chunk) -> Prepared:
        advance = self._prepare(
            program.advance_runs,
            *self._arguments(chunk, 0),
            archive=self.plan.archive,
            ragged=self.rest % self.batch_size > 0,
            mesh=self.placement.mesh if jax.sharding.get_mesh().empty else None,
        )
        yield "advance", advance

    def _advance(self, chunk: Chunk, n_evals: int) -> None:
        first = max(chunk.steps * self.batch_size, 0)
        runs, trail = jax.block_until_ready(
            self._programs["advance"](*self._arguments(chunk, n_evals - first))
        )
        self._state.record(chunk.rows, trail, first // self.pop_size, -(-n_evals // self.pop_size))
        self._keep(chunk, runs, n_evals)
