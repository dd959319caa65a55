"""Runs that share a compiled program. They rest on the host and advance a chunk at a time."""

import os
import time
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.problems.problem import Problem
from moeahv_jax.runner import program
from moeahv_jax.runner.loop import Run
from moeahv_jax.runner.roster import make_roster, signature, stack
from moeahv_jax.runner.yardstick import History, Yardstick

# Individuals advanced at once: what fits a CPU's cache, and what bounds an accelerator's memory.
_CPU_ROWS, _ACCELERATOR_ROWS = 3200, 1 << 18


class Job(NamedTuple):
    """One algorithm on one problem, to be run for every seed."""

    problem: Problem
    algorithm: Algorithm
    yardstick: Yardstick | None

    def program_key(self) -> Hashable:
        """Equal for jobs that can share a program."""
        return self.problem.n_obj, self.problem.space._kind(), signature(self.algorithm)


def worker_count() -> int:
    """Chunks to run at a time: one for each core that a CPU backend may use."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def rows_of(tree: Any, index: Any) -> Any:
    """Some rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


class Fleet:
    """The runs of some jobs with one `program_key`, job by job and seed by seed."""

    def __init__(self, jobs: Sequence[Job], seeds: np.ndarray, generations: int) -> None:
        self.jobs, self.seeds, self.generations = jobs, seeds, generations
        self.size = len(jobs) * len(seeds)
        roster, seats = make_roster([job.problem for job in jobs])
        self._shared = program.Shared(roster, self._stacked_yardsticks())
        spaces = [job.problem.space for job in jobs]
        self._job_lanes = stack(
            [
                program.Lane(None, k, seat, job.problem.space._padded_like(spaces), job.algorithm)
                for k, (job, seat) in enumerate(zip(jobs, seats, strict=True))
            ]
        )
        like = jax.eval_shape(
            program.start, self._shared, rows_of(self._lanes(np.zeros(1, int)), 0)
        )
        self.runs: Run = jax.tree.map(lambda a: np.zeros((self.size, *a.shape), a.dtype), like)
        self.generation = np.full(self.size, -1)
        self.history = None
        if self._shared.yardsticks is not None:
            shape, dtype = (self.size, generations + 1), like.state.f.dtype
            self.history = History(np.full(shape, np.nan, dtype), np.full(shape, np.nan, dtype))
        self.width = self._chunk_width()
        self.compile_seconds = self.run_seconds = 0.0

    def _stacked_yardsticks(self) -> Yardstick | None:
        yardsticks = [job.yardstick for job in self.jobs if job.yardstick is not None]
        rows = max((len(yardstick.front) for yardstick in yardsticks), default=0)
        return stack([yardstick.padded(rows) for yardstick in yardsticks]) if yardsticks else None

    def _lanes(self, index: np.ndarray) -> program.Lane:
        job, seed = np.divmod(index, len(self.seeds))
        return rows_of(self._job_lanes, job)._replace(seed=self.seeds[seed])

    def _chunk_width(self) -> int:
        """The width that gives every worker the same number of nearly full chunks."""
        rows = _CPU_ROWS if jax.default_backend() == "cpu" else _ACCELERATOR_ROWS
        widest, workers = max(1, rows // self.jobs[0].algorithm.pop_size), worker_count()
        rounds = -(-self.size // (widest * workers))
        return -(-self.size // (rounds * workers))

    def _arguments(self, index: np.ndarray, fresh: bool, generations: int) -> tuple[Any, ...]:
        index = np.pad(index, (0, self.width - len(index)), mode="edge")
        return self._lanes(index), rows_of(self.runs, index), np.bool_(fresh), np.int32(generations)

    def compile(self) -> None:
        """Compile the program, or find it among those compiled before."""
        began = time.perf_counter()
        self._shared = jax.device_put(self._shared)
        arguments = self._arguments(np.zeros(1, int), True, 0)
        self._program = program.advance_runs.lower(self._shared, *arguments).compile()
        self.compile_seconds += time.perf_counter() - began

    def chunks(self, until: int) -> Iterator[np.ndarray]:
        """The runs that have not reached a generation, in chunks of equal age."""
        for generation in np.unique(self.generation[self.generation < until]):
            index = np.flatnonzero(self.generation == generation)
            yield from np.split(index, range(self.width, len(index), self.width))

    def advance(self, index: np.ndarray, until: int) -> int:
        """Bring a chunk to a generation, and return the number of generations run in all."""
        reached = int(self.generation[index[0]])
        first = max(reached, 0)
        arguments = self._arguments(index, reached < 0, until - first)
        runs, trail = jax.device_get(self._program(self._shared, *arguments))
        for stored, new in zip(jax.tree.leaves(self.runs), jax.tree.leaves(runs), strict=True):
            stored[index] = new[: len(index)]
        for stored, new in zip(self.history or (), trail or (), strict=True):
            stored[index, first : until + 1] = new[: len(index), : until - first + 1]
        self.generation[index] = until
        return len(index) * (until - first)
