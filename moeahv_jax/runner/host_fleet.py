"""Runs whose problem is evaluated outside JAX, between the two halves of each step."""

from typing import Any

import jax
import numpy as np

from moeahv_jax.operators.population import Population
from moeahv_jax.runner import program
from moeahv_jax.runner.fleet import Fleet, Standing, rows_of, write_rows
from moeahv_jax.runner.loop import Run
from moeahv_jax.runner.roster import Roster, Seat


class HostFleet(Fleet):
    """One job whose problem is plain Python. A step's candidates of all seeds go together."""

    threaded = False

    def _roster(self) -> tuple[Roster, list[Seat]]:
        return Roster(()), [Seat(0, 0)]

    def _chunk_width(self) -> int:
        return self.size

    def compile(self) -> None:
        runs, algorithms = self.standing.runs, self._lanes(np.arange(self.size)).algorithm
        self._propose = program.propose_for_runs.lower(runs, algorithms).compile()
        blank = rows_of(runs.state.population, np.s_[:, : self.batch_size])
        self._absorb = program.absorb_into_runs.lower(
            runs, algorithms, blank, np.int32(0)
        ).compile()

    def _step(self, index: np.ndarray, runs: Run, algorithms: Any, count: int) -> Run:
        x = jax.device_get(self._propose(runs, algorithms))
        values = self.jobs[0].problem._assess(rows_of(x, np.s_[: len(index), :count]))
        missing = [(0, self.width - len(index)), (0, self.batch_size - count), (0, 0)]
        with np.errstate(over="ignore"):
            f, violation = (np.pad(v, missing[: v.ndim]).astype(runs.state.f.dtype) for v in values)
        return jax.device_get(
            self._absorb(runs, algorithms, Population(x, f, violation), np.int32(count))
        )

    def _keep(self, index: np.ndarray, runs: Run, age: int) -> None:
        """Store by one assignment, which an interrupt cannot leave half done."""
        if self._shared.yardsticks is not None:
            generation = -(-age // self.pop_size)
            values = jax.device_get(
                program.record_runs(rows_of(self._shared.yardsticks, 0), runs.state)
            )
            self._record(index, rows_of(values, np.s_[:, None]), generation, generation)
        stored, watch = jax.tree.map(np.copy, (self.standing.runs, self.standing.watch))
        write_rows(stored, index, runs)
        if (checked := self._watched(index, runs, age)) is not None:
            write_rows(watch, index, checked)
        self.standing = Standing(stored, watch, self.standing.history)

    def advance(self, index: np.ndarray, age: int) -> int:
        filled, first = self._filled(index), int(self.ages[index[0]])
        runs, algorithms = rows_of(self.standing.runs, filled), self._lanes(filled).algorithm
        if first == 0:
            self._keep(index, runs, 0)
        for reached in range(first, age, self.batch_size):
            count = min(self.batch_size, age - reached)
            runs = self._step(index, runs, algorithms, count)
            self._keep(index, runs, reached + count)
        return len(index) * (age - first)
