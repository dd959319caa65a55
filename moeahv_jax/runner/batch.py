"""Runs that share their compiled programs. The batch alone changes their state."""

import contextlib
import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._cache.programs import Program
from moeahv_jax._util.stacks import bytes_of, filled, rows_of, write_rows
from moeahv_jax._util.threads import in_threads
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.runner import programs
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.fused import Fused
from moeahv_jax.runner.job_stack import JobStack
from moeahv_jax.runner.jobs import Job
from moeahv_jax.runner.placement import PROGRAM_SHARE, Prepared, choose_placement
from moeahv_jax.runner.record import Record, check_records_fit, most_evaluations
from moeahv_jax.runner.sizes import blank_snapshot, scratch_bytes, should_fuse
from moeahv_jax.runner.stagnation import StagnationState, check_runs
from moeahv_jax.runner.state import BatchState, Chunk, Snapshot
from moeahv_jax.runner.stepwise import Stepwise

Report = Callable[[int], None]


class Batch:
    """The runs of some jobs with one `program_key`, which advance a chunk at a time.

    Their progress, `n_evals`, counts the evaluations after the first population. If the jobs run
    `in_turn`, only the runs of the one that `choose` names advance.
    """

    def __init__(self, jobs: Sequence[Job], plan: Plan, in_turn: bool = False) -> None:
        self.plan, self.stack = plan, JobStack(jobs, plan)
        self.jobs = self.stack.jobs
        self.size, self.pop_size = self.stack.size, self.stack.pop_size
        self.first_cost = jobs[0].first_cost
        self.generations, self.rest = plan.budget(self.first_cost, self.pop_size)
        self.compile_seconds = self.run_seconds = 0.0
        self._chosen = np.arange(len(plan.seeds) if in_turn else self.size)
        blank = blank_snapshot(self.stack)
        like = Evaluation(*blank.runs.population, aux=blank.runs.aux)
        self.record = Record(like) if plan.record else None
        self._state = BatchState(blank, self.record)
        self._state_bytes = bytes_of(self.snapshot().runs) // self.size
        scratch = scratch_bytes(self.stack, self._state_bytes)
        self.fused = should_fuse(self.stack, len(self._chosen), self._state_bytes, scratch)
        self.placement = choose_placement(spread=self.fused and len(self._chosen) > 1)
        self._driver = (
            Fused(self.stack, self.placement, self._own_count)
            if self.fused
            else Stepwise(self.stack, self.placement)
        )
        self.width = self._driver.width(self._state_bytes, scratch)
        self._chunk_bytes = scratch * self.width  # While it advances. Compiling may show more.
        self._check_one_fits(0 if self.placement.target.accelerator else scratch)

    @property
    def _own_count(self) -> int:
        """The most runs that this process advances."""
        return -(-len(self._chosen) // jax.process_count())

    @property
    def _runs_per_device(self) -> int:
        """The runs of a chunk on each device. Only the compiled loop divides a chunk."""
        return self.width // self.placement.devices if self.fused else self.width

    def snapshot(self) -> Snapshot:
        """All runs, on the host."""
        return self._state.snapshot()

    def restore(self, snapshot: Snapshot, run_seconds: float) -> None:
        """Go on from a checkpoint."""
        self._state, self.run_seconds = BatchState(snapshot, self.record), run_seconds
        if self.jobs[0].initial is not None:  # The call that made it has settled the start's cost.
            self.first_cost = int(snapshot.runs.evaluations[0] - self.n_evals[0])
            self.generations, self.rest = self.plan.budget(self.first_cost, self.pop_size)

    def choose(self, job: int) -> None:
        """Advance and time only this job's runs from now on."""
        self._chosen, self.run_seconds = np.arange(self.size)[self.stack.rows_of_job(job)], 0.0

    def prepare(self) -> Prepared:
        """The programs, ready to compile. This traces, so it belongs in the user's thread."""
        self._state.keep_only([])
        chunk = self._state.get(self.n_evals.argmin(keepdims=True), self.width)
        partial = self.rest % self.stack.batch_size > 0
        with host_precision(self.stack.on_host):
            yield from self._driver.prepare(chunk, partial)
            if (last := chunk.stagnation) is not None:
                arguments = last, *last[:2], self.plan.tolerance
                yield "check", self.placement.prepare(check_runs, *arguments)

    def install(self, compiled: dict[str, Program], seconds: float) -> None:
        """Take the compiled programs, narrowing the chunks until those fit the device's memory."""
        began, self._compiled = time.perf_counter(), compiled
        while self._narrow():
            self._compiled = {name: finish() for name, finish in self.prepare()}
        self.compile_seconds += seconds + time.perf_counter() - began

    def _check_one_fits(self, needed: int) -> None:
        if needed > (memory := self.placement.memory):
            raise ValueError(
                f"one run needs {needed / 1e9:,.1f} GB, and the device has {memory / 1e9:,.1f} GB "
                "for it; make the population or the objectives' arrays smaller"
            )

    def _narrow(self) -> bool:
        runs, needed = self._runs_per_device, max(one.peak_bytes for one in self._compiled.values())
        if runs == 1:
            self._check_one_fits(needed)
        if runs == 1 or needed <= PROGRAM_SHARE * self.placement.memory:
            self._chunk_bytes = max(self._chunk_bytes, needed)
            return False
        self.width = self._driver.width(self._state_bytes, needed // runs + 1)
        return True

    def claim_room(self, free: int) -> int:
        """Let chunks stay on the devices within so many bytes of each. Return what is left."""
        each = self._state_bytes * self._runs_per_device
        self._state.room = min(free // each, -(-self._own_count // self.width))
        return free - self._state.room * each

    def begin(self, job: int, first: Evaluation, known: int) -> None:
        """Start a job's runs from evaluated candidates, stacked by seed."""
        count, archive = len(self.plan.seeds), self.plan.archive
        begin = None
        for seeds in np.split(np.arange(count), range(self.width, count, self.width)):
            wide = filled(seeds, self.width)
            settings = self.stack.settings(job * count + wide).without_breeding()
            arguments = settings, rows_of(first.kept, wide), np.int32(known)
            begin = (
                begin or self.placement.prepare(programs.begin_runs, *arguments, archive=archive)()
            )
            write_rows(self.snapshot().runs, job * count + seeds, jax.device_get(begin(*arguments)))

    def _reserve_record(self, count: int) -> None:
        if self.record is not None:
            most = most_evaluations(self.jobs[0]._replace(first_cost=self.first_cost), self.plan)
            self.record.reserve(max(count, most or 0), bounded=most is not None)

    def record_earlier(self, job: int, values: Evaluation) -> None:
        """Begin a job's record, if one is kept, with evaluations that were made elsewhere."""
        if self.record is not None:
            self._reserve_record(count := values.violation.shape[1])
            self.record.write(np.arange(self.size)[self.stack.rows_of_job(job)], count, values)

    def count_skipped_calls(self, job: int, counts: np.ndarray) -> None:
        """Note evaluations of a job's runs that took no call of the objectives."""
        if (skipped_calls := self.snapshot().skipped_calls) is not None:
            skipped_calls[self.stack.rows_of_job(job)] += counts

    @property
    def n_evals(self) -> np.ndarray:
        """Each run's progress, in whole steps; negative before its start."""
        return self._state.steps * self.stack.batch_size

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
        length = min(length, programs.HISTORY_CAPACITY) if self.plan.history else length
        if self.plan.record:
            length = min(length, programs.EVALUATIONS_CAPACITY)
        length = min(length, patience - reached % patience) if patience else length
        return min(reached + length, self.generations)

    def _shares(self, n_evals: int) -> list[np.ndarray]:
        """For each process, its part of the live runs that are short of `n_evals` or of a start.

        All processes must find the same, so this depends on no core and no device.
        """
        live = self._live
        return np.array_split(live[self.n_evals[live] < max(n_evals, 1)], jax.process_count())

    def _tasks(self, rows: np.ndarray) -> Iterator[list[np.ndarray]]:
        """The rows of the chunks that advance together: one, or on the host all of one progress."""
        reached = self.n_evals[rows]
        for level in np.unique(reached):
            alike = rows[reached == level]
            chunks = np.split(alike, range(self.width, len(alike), self.width))
            yield from [chunks] if self.stack.on_host else ([chunk] for chunk in chunks)

    def _with_stagnation_check(self, chunk: Chunk) -> Chunk:
        """A chunk that has advanced, with the verdict of a check if one is due."""
        n_evals, patience = chunk.steps * self.stack.batch_size, self.plan.patience
        if patience is None or n_evals % (patience * self.pop_size):
            return chunk
        f, violation = jax.device_get((chunk.runs.state.f, chunk.runs.state.violation))
        if n_evals == 0:
            return chunk._replace(stagnation=StagnationState(f, violation, np.zeros(len(f), bool)))
        verdict = self._compiled["check"](chunk.stagnation, f, violation, self.plan.tolerance)
        return chunk._replace(stagnation=jax.device_get(verdict))

    def advance(self, n_evals: int, report: Report) -> int:
        """Bring all live runs to `n_evals`. Return the tasks that each worker took."""

        def advanced(task: list[np.ndarray]) -> Iterator[Chunk]:
            chunks = [self._state.get(rows, self.width) for rows in task]
            each = self._driver.advance(self._compiled, chunks, n_evals)
            return map(self._with_stagnation_check, each)

        began, shares = time.perf_counter(), self._shares(n_evals)
        tasks = list(self._tasks(shares[jax.process_index()]))
        self._state.reserve_records(1 - (-n_evals // self.pop_size))
        self._reserve_record(end := self.first_cost + n_evals)
        recorded, before = int(self.n_evals[self._live].min(initial=n_evals)), self.n_evals
        self._state.keep_only([rows for task in tasks for rows in task])
        # Other threads only compute. One that an interrupt leaves running then changes nothing.
        workers = self.placement.workers_for(self._chunk_bytes)
        each: Any = in_threads(lambda task: list(advanced(task)), tasks, workers, ahead=workers)
        if self.stack.on_host:  # Its functions stay in the user's thread, and each step is kept.
            each = (advanced(task) for task in tasks)
        with host_precision(self.stack.on_host), contextlib.closing(each):
            for task, chunks in zip(tasks, each, strict=True):
                for chunk in chunks:
                    self._state.put(chunk)
                report(sum(map(len, task)) * (n_evals - max(before[task[0][0]], 0)) * len(shares))
        if len(shares) > 1:
            self._state.exchange(shares, slice(max(recorded, 0), end))
        self.run_seconds += time.perf_counter() - began
        return math.ceil(len(tasks) / workers)


def make_batches(jobs: Sequence[Job], plan: Plan, in_turn: bool = False) -> list[Batch]:
    """The jobs, grouped by the programs that they can share. No run has started."""
    check_records_fit(jobs, plan)
    groups: dict[Hashable, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.program_key(), []).append(job)
    batches = []
    for group in groups.values():
        with host_precision(group[0].problem.host):
            batches.append(Batch(group, plan, in_turn))
    return batches
