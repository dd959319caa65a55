"""Runs that share their compiled programs. The batch alone changes their state."""

import abc
import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._backend.scope import scoped
from moeahv_jax._cache.programs import Program, prepare, recent_jit
from moeahv_jax._geometry.volume import volume_bytes
from moeahv_jax._geometry.work import linear_bytes
from moeahv_jax._util.stacks import bytes_of, filled, rows_of, stack, write_rows
from moeahv_jax._util.threads import in_threads
from moeahv_jax.metrics import Metrics, measuring_bytes
from moeahv_jax.operators._parts.contribution import is_exact
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.spaces import candidate_like
from moeahv_jax.result import History
from moeahv_jax.runner import programs as program
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.jobs import Job
from moeahv_jax.runner.placement import PROGRAM_SHARE, Placement, check_memory
from moeahv_jax.runner.problem_stack import ProblemIndex, stack_problems
from moeahv_jax.runner.stagnation import StagnationState, check_runs
from moeahv_jax.runner.state import BatchState, Chunk, Snapshot
from moeahv_jax.runner.step import Run

Report = Callable[[int], None]
# Named programs that are traced, each given as soon as it is, so that it can be compiled meanwhile.
Prepared = Iterator[tuple[str, Callable[[], Program]]]

# What a step takes beside the kernels' scratch, in copies of a run's state.
_STATE_COPIES = 8


@scoped
def _shapes_of_runs(arguments: tuple[Any, ...], archive: int) -> Run:
    return jax.eval_shape(
        recent_jit(program.begin_runs, arguments, {"archive": archive}), *arguments
    )


class Batch(abc.ABC):
    """The runs of some jobs with one `program_key`, job by job and seed by seed.

    They advance a chunk at a time. Their progress, `n_evals`, counts the evaluations after the
    first population.
    """

    on_host = False  # Whether the problem is evaluated outside JAX.

    def __init__(self, jobs: Sequence[Job], plan: Plan, placement: Placement) -> None:
        self.jobs, self.plan, self.size = jobs, plan, len(jobs) * len(plan.seeds)
        self.pop_size, self.batch_size = jobs[0].algorithm.pop_size, jobs[0].algorithm.batch_size
        self.generations, self.rest = plan.budget(jobs[0].spent, self.pop_size)
        self.placement = placement
        problems = [] if self.on_host else [job.problem for job in jobs]
        self._problems, indices = stack_problems(problems)
        indices = indices or [ProblemIndex(0, 0)]
        self._metrics = self._stacked_metrics()
        spaces = [job.problem.space for job in jobs]
        self._job_lanes = stack(
            [
                program.Lane(None, k, index, job.problem.space._padded_like(spaces), job.algorithm)
                for k, (job, index) in enumerate(zip(jobs, indices, strict=True))
            ]
        )
        self._state = BatchState(self._blank_snapshot())
        self._state_bytes = bytes_of(self.snapshot().runs) // self.size
        self._scratch_bytes = self._estimated_scratch()
        self._chosen = np.arange(self.size)
        self.width = self._chunk_width()
        self.compile_seconds = self.run_seconds = 0.0

    @abc.abstractmethod
    def _prepare_steps(self, chunk: Chunk) -> Prepared:
        """The programs that `_advance` calls, for chunks like this one."""

    @abc.abstractmethod
    def _advance(self, chunk: Chunk, n_evals: int) -> None:
        """Bring a chunk to `n_evals`, after starting it if need be, and `_keep` it."""

    def _stacked_metrics(self) -> Metrics | None:
        metrics = [job.metrics for job in self.jobs if job.metrics is not None]
        rows = max((len(one.front) for one in metrics), default=0)
        return stack([one.padded(rows) for one in metrics]) if metrics else None

    def _blank_snapshot(self) -> Snapshot:
        lanes, dtype = self._lanes(np.zeros(1, int)), jax.dtypes.canonicalize_dtype(float)
        shape, one = (1, self.pop_size), candidate_like(rows_of(lanes.space, 0))
        x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(shape + a.shape, a.dtype), one)
        f = np.zeros((*shape, len(self.jobs[0].problem.maximize)), dtype)
        violation = np.zeros(shape, dtype)
        arguments = lanes.without_breeding(), Population(x, f, violation), np.int32(0)
        run = _shapes_of_runs(arguments, self.plan.archive)
        stagnation = self.plan.patience and StagnationState(f, violation, np.zeros(1, bool))
        recorded = 0 if self._metrics is None else self.plan.generations or 0
        each = bytes_of((run, stagnation)) + 4 * dtype.itemsize * recorded
        check_memory(self.size * each, f"{self.size:,} runs of this size")
        runs, stagnation = jax.tree.map(
            lambda a: np.zeros((self.size, *a.shape[1:]), a.dtype), (run, stagnation)
        )
        runs.state.steps[:] = -1
        unrecorded = np.zeros((self.size, 0), dtype)
        history, problem = self._metrics and History(unrecorded, unrecorded), self.jobs[0].problem
        spares = problem.memoize or problem.skip_infeasible
        return Snapshot(
            runs, stagnation, history, np.zeros(self.size, np.int32) if spares else None
        )

    def _lanes(self, rows: np.ndarray) -> program.Lane:
        job, seed = np.divmod(rows, len(self.plan.seeds))
        return rows_of(self._job_lanes, job)._replace(seed=self.plan.seeds[seed])

    def _estimated_scratch(self) -> int:
        """The bytes that one run takes while it advances, if its objectives take few."""
        m, rivals = len(self.jobs[0].problem.maximize), 2 * self.pop_size + self.plan.archive
        kernels = volume_bytes(rivals, m) if is_exact(rivals, m, None) else linear_bytes(rivals, m)
        if self._metrics is not None:
            kernels += measuring_bytes(self.pop_size, m, self._metrics.front.shape[1])
        return kernels + _STATE_COPIES * self._state_bytes

    @property
    def _own_count(self) -> int:
        """The most runs that this process advances."""
        return -(-len(self._chosen) // jax.process_count())

    def _chunk_width(self) -> int:
        sizes = self.pop_size, self._state_bytes, self._scratch_bytes
        return self.placement.chunk_width(self._own_count, *sizes)

    def snapshot(self) -> Snapshot:
        """All runs, on the host."""
        return self._state.snapshot()

    def restore(self, snapshot: Snapshot, run_seconds: float) -> None:
        """Go on from a checkpoint."""
        self._state, self.run_seconds = BatchState(snapshot), run_seconds
        if self.jobs[0].warm:  # What the start cost was settled by the call that made it.
            spent = snapshot.runs.evaluations[0] - self.n_evals[0]
            self.generations, self.rest = self.plan.budget(int(spent), self.pop_size)

    def rows_of_job(self, job: int) -> slice:
        return slice(job * len(self.plan.seeds), (job + 1) * len(self.plan.seeds))

    def choose(self, job: int) -> None:
        """Advance and time only this job's runs from now on. Choose one before compiling."""
        self._chosen = np.arange(self.size)[self.rows_of_job(job)]
        self.width, self.run_seconds = self._chunk_width(), 0.0

    def _prepare(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        options = self.placement.compiler_options(self._own_count)
        with self.placement.tracing():
            return scoped(prepare)(function, arguments, static, options)

    def prepare(self) -> Prepared:
        """The programs, ready to compile. This traces, so it belongs in the user's thread."""
        self._problems, self._metrics = self.placement.put((self._problems, self._metrics))
        self._state.keep_only([])
        chunk = self._state.get(np.zeros(1, int), self.width)
        yield from self._prepare_steps(chunk)
        if (last := chunk.stagnation) is not None:
            yield "check", self._prepare(check_runs, last, *last[:2], self.plan.tolerance)

    def install(self, programs: dict[str, Program], seconds: float) -> None:
        """Take the compiled programs, narrowing the chunks until those fit the device's memory."""
        began, self._programs = time.perf_counter(), programs
        while self._narrow():
            self._programs = {name: finish() for name, finish in self.prepare()}
        self.compile_seconds += seconds + time.perf_counter() - began

    def _narrow(self) -> bool:
        memory, lanes = self.placement.target.memory, self.width // self.placement.devices
        if self.on_host or not self.placement.target.accelerator:
            return False
        needed = max(one.peak_bytes for one in self._programs.values())
        if lanes == 1 and needed > memory:
            raise ValueError(
                f"one run needs {needed / 1e9:,.1f} GB, and the device has {memory / 1e9:,.1f} GB; "
                "make the population or the objectives' arrays smaller"
            )
        if lanes == 1 or needed <= PROGRAM_SHARE * memory:
            return False
        self._scratch_bytes = needed // lanes + 1
        self.width = self._chunk_width()
        return True

    def claim_room(self, free: int) -> int:
        """Let chunks stay on the devices within so many bytes of each. Return what is left."""
        each = self._state_bytes * self.width // (1 if self.on_host else self.placement.devices)
        self._state.room = min(free // each, -(-self._own_count // self.width))
        return free - self._state.room * each

    def begin(self, job: int, first: Population, known: int) -> None:
        """Start a job's runs from evaluated candidates, stacked by seed."""
        count = len(self.plan.seeds)
        for seeds in np.split(np.arange(count), range(self.width, count, self.width)):
            wide = filled(seeds, self.width)
            lanes = self._lanes(job * count + wide).without_breeding()
            arguments = lanes, rows_of(first, wide), np.int32(known)
            begin = self._prepare(program.begin_runs, *arguments, archive=self.plan.archive)()
            write_rows(self.snapshot().runs, job * count + seeds, jax.device_get(begin(*arguments)))

    def count_spared(self, rows: Any, counts: Any) -> None:
        """Note evaluations that took no call of the objectives, if that is counted."""
        if self._state.spared is not None:
            self._state.spared[rows] += counts

    def begin_again(self, job: int, individuals: Population) -> None:
        """Give a job's runs other individuals and a fresh memory. Their counts go on."""
        runs, stagnation, *_ = rows_of(self.snapshot(), self.rows_of_job(job))
        counters = runs.state.steps, runs.evaluations, runs.failures
        counts = jax.tree.map(np.copy, counters)
        self.begin(job, individuals, 0)
        rows = np.arange(len(self.plan.seeds))
        write_rows(counters, rows, counts)
        if stagnation is not None:
            write_rows(stagnation, rows, (runs.state.f, runs.state.violation, rows < 0))

    @property
    def n_evals(self) -> np.ndarray:
        """Each run's progress, in whole steps; negative before its start."""
        return self._state.steps * self.batch_size

    @property
    def _live(self) -> np.ndarray:
        """The runs that are to advance: those chosen, unless they have stalled."""
        return self._chosen[~self._state.stalled[self._chosen]]

    @property
    def generation(self) -> int:
        """The whole generations of the live run that has made fewest."""
        end = self.generations * self.pop_size
        return int(self.n_evals[self._live].min(initial=end)) // self.pop_size

    @property
    def work_left(self) -> int:
        """The evaluations to the end of the budget, over all runs."""
        end = self.generations * self.pop_size + self.rest
        return int((end - np.maximum(self.n_evals[self._live], 0)).sum())

    def segment_end(self, length: int) -> int:
        """The generation at which a segment of at most that length must end."""
        reached, patience = self.generation, self.plan.patience
        length = length if self._metrics is None else min(length, program.HISTORY_CAPACITY)
        length = min(length, patience - reached % patience) if patience else length
        return min(reached + length, self.generations)

    def _shares(self, n_evals: int) -> list[np.ndarray]:
        """For each process, its part of the live runs that are short of `n_evals` or of a start.

        All processes must find the same, so this depends on no core and no device.
        """
        live = self._live
        return np.array_split(live[self.n_evals[live] < max(n_evals, 1)], jax.process_count())

    def _chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Some runs in chunks, within each of which all have made the same progress."""
        reached = self.n_evals[rows]
        for level in np.unique(reached):
            alike = rows[reached == level]
            yield from np.split(alike, range(self.width, len(alike), self.width))

    def _keep(self, chunk: Chunk, runs: Run, n_evals: int) -> Chunk:
        """Store a chunk's runs as they are at `n_evals`, with a stagnation check if one is due."""
        stagnation, patience = chunk.stagnation, self.plan.patience
        if patience is not None and n_evals % (patience * self.pop_size) == 0:
            f, violation = jax.device_get((runs.state.f, runs.state.violation))
            stagnation = (
                jax.device_get(
                    self._programs["check"](stagnation, f, violation, self.plan.tolerance)
                )
                if n_evals
                else StagnationState(f, violation, np.zeros(self.width, bool))
            )
        chunk = Chunk(chunk.rows, runs, -(-n_evals // self.batch_size), stagnation)
        self._state.put(chunk)
        return chunk

    def advance(self, n_evals: int, report: Report) -> int:
        """Bring all live runs to `n_evals`. Return the chunks that each worker took."""

        def advance_chunk(rows: np.ndarray) -> int:
            chunk = self._state.get(rows, self.width)
            self._advance(chunk, n_evals)
            return len(rows) * (n_evals - max(chunk.steps * self.batch_size, 0))

        began, shares = time.perf_counter(), self._shares(n_evals)
        processes, workers = len(shares), self.placement.workers
        own = list(self._chunks(shares[jax.process_index()]))
        self._state.reserve_records(1 - (-n_evals // self.pop_size))
        self._state.keep_only(own)
        # A problem on the host stays in the user's thread.
        with contextlib.closing(
            in_threads(advance_chunk, own, 0 if self.on_host else workers)
        ) as each:
            for done in each:
                report(done * processes)
        if processes > 1:
            self._state.exchange(shares)
        self.run_seconds += time.perf_counter() - began
        return math.ceil(len(own) / workers)
