"""Runs that share a compiled program. They rest on the host and advance a chunk at a time."""

import io
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax.core.processes import from_all
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.problem import candidate_like
from moeahv_jax.runner import placement, program
from moeahv_jax.runner.loop import Run
from moeahv_jax.runner.plan import Job, Plan
from moeahv_jax.runner.roster import Roster, Seat, make_roster, stack
from moeahv_jax.runner.stagnation import Watch, check_runs
from moeahv_jax.runner.yardstick import History, Yardstick


class Standing(NamedTuple):
    """All that a checkpoint must hold of stacked runs. One of -1 steps has not started."""

    runs: Run
    watch: Watch | None
    history: History | None


def rows_of(tree: Any, index: Any) -> Any:
    """Some rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def write_rows(tree: Any, index: np.ndarray, rows: Any) -> None:
    for stored, new in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        stored[index] = new[: len(index)]


def _bytes_of(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class Fleet:
    """The runs of some jobs with one `program_key`, job by job and seed by seed."""

    threaded = True

    def __init__(self, jobs: Sequence[Job], plan: Plan) -> None:
        self.jobs, self.plan, self.size = jobs, plan, len(jobs) * len(plan.seeds)
        self.pop_size, self.batch_size = jobs[0].algorithm.pop_size, jobs[0].algorithm.batch_size
        spent = self.pop_size if jobs[0].spent is None else jobs[0].spent
        self.generations, self.rest = plan.budget(spent, self.pop_size)
        self._mesh = placement.local_mesh()
        roster, seats = self._roster()
        self._shared = program.Shared(roster, self._stacked_yardsticks())
        spaces = [job.problem.space for job in jobs]
        self._job_lanes = stack(
            [
                program.Lane(None, k, seat, job.problem.space._padded_like(spaces), job.algorithm)
                for k, (job, seat) in enumerate(zip(jobs, seats, strict=True))
            ]
        )
        self.standing = self._blank_standing()
        self._chosen = np.arange(self.size)
        self.width = self._chunk_width()
        self.compile_seconds = self.run_seconds = 0.0

    def _roster(self) -> tuple[Roster, list[Seat]]:
        return make_roster([job.problem for job in self.jobs])

    def _stacked_yardsticks(self) -> Yardstick | None:
        yardsticks = [job.yardstick for job in self.jobs if job.yardstick is not None]
        rows = max((len(yardstick.front) for yardstick in yardsticks), default=0)
        return stack([yardstick.padded(rows) for yardstick in yardsticks]) if yardsticks else None

    def _blank_standing(self) -> Standing:
        lanes, dtype = self._lanes(np.zeros(1, int)), jax.dtypes.canonicalize_dtype(float)
        shape, one = (1, self.pop_size), candidate_like(rows_of(lanes.space, 0))
        x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(shape + a.shape, a.dtype), one)
        f, violation = (
            np.zeros((*shape, len(self.jobs[0].problem.maximize)), dtype),
            np.zeros(shape, dtype),
        )
        run = program.begin_runs.eval_shape(
            lanes, Population(x, f, violation), 0, self.plan.archive
        )
        watch = None if self.plan.patience is None else Watch(f, violation, np.zeros(1, bool))
        recorded = 0 if self._shared.yardsticks is None else self.plan.generations or 0
        each = _bytes_of((run, watch)) + 4 * dtype.itemsize * recorded
        placement.check_memory(self.size * each, f"{self.size:,} runs of this size")
        runs, watch = jax.tree.map(
            lambda a: np.zeros((self.size, *a.shape[1:]), a.dtype), (run, watch)
        )
        runs.state.steps[:] = -1
        unrecorded = np.zeros((self.size, 0), dtype)
        return Standing(runs, watch, self._shared.yardsticks and History(unrecorded, unrecorded))

    def _lanes(self, index: np.ndarray) -> program.Lane:
        job, seed = np.divmod(index, len(self.plan.seeds))
        return rows_of(self._job_lanes, job)._replace(seed=self.plan.seeds[seed])

    def _chunk_width(self) -> int:
        each = _bytes_of(rows_of(self.standing.runs, 0))
        return placement.chunk_width(len(self._chosen), self.pop_size, each)

    def choose(self, job: int) -> None:
        """Advance only this job's runs from now on. Choose a first one before compiling."""
        self._chosen = job * len(self.plan.seeds) + np.arange(len(self.plan.seeds))
        self.width = self._chunk_width()

    def _filled(self, index: np.ndarray) -> np.ndarray:
        return np.pad(index, (0, self.width - len(index)), mode="edge")

    def _arguments(self, index: np.ndarray, fresh: bool, evaluations: int) -> tuple[Any, ...]:
        index = self._filled(index)
        chunk = self._lanes(index), rows_of(self.standing.runs, index)
        if self._mesh is not None:
            chunk = placement.place(chunk, self._mesh, placement.RUNS)
        return self._shared, *chunk, np.bool_(fresh), np.int32(evaluations)

    def compile(self) -> None:
        """Compile the program, or find it among those compiled before."""
        self._shared = placement.place(self._shared, self._mesh, placement.EVERYWHERE)
        lowered = program.advance_runs.lower(
            *self._arguments(np.zeros(1, int), True, 0),
            archive=self.plan.archive,
            ragged=self.rest % self.batch_size > 0,
            mesh=self._mesh,
        )
        self._program = lowered.compile(placement.compiler_options(len(self._chosen)))

    def exchange(self, shares: Sequence[np.ndarray]) -> None:
        """Send the runs that this process has advanced to all others, and take in theirs."""
        leaves = jax.tree.leaves(self.standing)
        own = b"".join(leaf[shares[jax.process_index()]].tobytes() for leaf in leaves)
        for index, data in zip(shares, from_all(own), strict=True):
            stream = io.BytesIO(data)
            for leaf in leaves:
                rows = leaf[index]
                leaf[index] = np.frombuffer(stream.read(rows.nbytes), rows.dtype).reshape(
                    rows.shape
                )

    def begin(self, job: int, given: Population, known: int) -> None:
        """Start a job's runs from evaluated candidates, stacked by seed."""
        count = len(self.plan.seeds)
        for seeds in np.split(np.arange(count), range(self.width, count, self.width)):
            lanes, rows = (
                self._lanes(job * count + self._filled(seeds)),
                rows_of(given, self._filled(seeds)),
            )
            runs = program.begin_runs(lanes, rows, known, self.plan.archive)
            write_rows(self.standing.runs, job * count + seeds, jax.device_get(runs))

    @property
    def ages(self) -> np.ndarray:
        """Each run's evaluations since its start, in whole steps; negative before the start."""
        return np.asarray(self.standing.runs.state.steps, np.int64) * self.batch_size

    @property
    def live(self) -> np.ndarray:
        """The runs that are to advance: those chosen, unless they have stalled."""
        watch = self.standing.watch
        return self._chosen if watch is None else self._chosen[~watch.stalled[self._chosen]]

    @property
    def work_left(self) -> int:
        """The evaluations to the end of the budget, over all runs."""
        end = self.generations * self.pop_size + self.rest
        return int((end - np.maximum(self.ages[self.live], 0)).sum())

    def chunks(self, age: int, including: bool = False) -> Iterator[np.ndarray]:
        """The live runs that have not reached an age, in chunks of equal age."""
        ages, live = self.ages, self.live
        for own in np.unique(ages[live][ages[live] < age + including]):
            index = live[ages[live] == own]
            yield from np.split(index, range(self.width, len(index), self.width))

    def reserve_history(self, age: int) -> None:
        """Make room for the records up to an age."""
        history, needed = self.standing.history, 1 - (-age // self.pop_size)
        if history is not None and (held := history.hv.shape[1]) < needed:
            more = ((0, 0), (0, max(needed - held, held)))
            longer = History(*(np.pad(trail, more, constant_values=np.nan) for trail in history))
            self.standing = self.standing._replace(history=longer)

    def _watched(self, index: np.ndarray, runs: Run, age: int) -> Watch | None:
        """The next watch of a chunk, if a check is due at this age."""
        if self.plan.patience is None or age % (self.plan.patience * self.pop_size):
            return None
        now = runs.state.f, runs.state.violation
        if age == 0:
            return Watch(*now, np.zeros(self.width, bool))
        earlier = rows_of(self.standing.watch, self._filled(index))
        return jax.device_get(check_runs(earlier, *now, self.plan.tolerance))

    def _record(self, index: np.ndarray, trail: History | None, first: int, last: int) -> None:
        for stored, new in zip(self.standing.history or (), trail or (), strict=True):
            stored[index, first : last + 1] = new[: len(index), : last - first + 1]

    def advance(self, index: np.ndarray, age: int) -> int:
        """Bring a chunk to an age, and return the evaluations that took."""
        reached = int(self.standing.runs.state.steps[index[0]]) * self.batch_size
        first = max(reached, 0)
        runs, trail = jax.device_get(
            self._program(*self._arguments(index, reached < 0, age - first))
        )
        if (watch := self._watched(index, runs, age)) is not None:
            write_rows(self.standing.watch, index, watch)
        self._record(index, trail, first // self.pop_size, -(-age // self.pop_size))
        write_rows(self.standing.runs, index, runs)
        return len(index) * (age - first)
