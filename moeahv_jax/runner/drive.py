"""Advancing batches, a chunk of runs and a segment of generations at a time.

Python calls a program for each phase of a step, or one program loops over them all. Both start
runs, and keep their history, record and patience, by the same code. Between segments the user's
thread can report, save or stop.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from moeahv_jax._backend.control import repeat, update_if
from moeahv_jax._backend.device import PROGRAM_SHARE, Placement, target_context
from moeahv_jax._backend.scope import sharded_by_compiler, with_backend
from moeahv_jax._cache.disk import compiles_quickly
from moeahv_jax._cache.programs import ON_ONE_CORE, Prepared, Program, prepare
from moeahv_jax._geometry.volume import volume_bytes
from moeahv_jax._geometry.work import linear_bytes
from moeahv_jax._util.arrays import own_transfers
from moeahv_jax._util.checks import LARGEST_COUNT
from moeahv_jax._util.parallel import core_count, from_leader, in_threads
from moeahv_jax._util.pytree import leaves_of
from moeahv_jax._util.stacks import bytes_of, concatenate, filled, member, rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics, Reading, has_improved, measuring_bytes
from moeahv_jax.operators.contribution import contributions_are_costly, is_exact
from moeahv_jax.operators.population import Population, merge
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.runner import step
from moeahv_jax.runner.batch import Batch, Chunk, Families, Patience, Runs, Settings
from moeahv_jax.runner.step import Proposal, Run

T = TypeVar("T")
Report = Callable[[int], None]

# The individuals and the bytes of state that fit a CPU's cache.
_CACHED_ROWS, _CACHED_BYTES = 1600, 1 << 22
# Wider chunks spread the cost of Python's calls over more runs, but a few runs then wait for more
# copies of themselves.
_MOST_STEPPED_RUNS, _STEPPED_ROWS, _STEPPED_BYTES = 8, 1024, 1 << 18
_RESIDENT_SHARE = 1 / 4  # Of an accelerator's memory, for the runs that wait on it.
# What a step takes beside the kernels' scratch, in copies of a run's state.
_STATE_COPIES = 8
# A step of a chunk takes about a millisecond, of which the compiled loop saves a third or more. So
# many steps therefore repay the seconds of compiling it.
_STEP_SECONDS, _FUSED_FROM_STEPS = 1e-3, 30_000
# The generations of a segment whose populations or children are handed back.
_LOGGED_GENERATIONS = 16
# How long a segment should take: far above a call's overhead, and below one's patience.
_CALL_SECONDS, _GROWTH = 0.2, 8


def _cpu_options(split_kernels: bool) -> dict[str, Any] | None:
    """What a CPU's compiler can leave out. It spreads large kernels if `split_kernels`."""
    # Higher levels take a tenth longer to compile, and run no faster.
    options = {"xla_backend_optimization_level": 1, **({} if split_kernels else ON_ONE_CORE)}
    return None if compiles_quickly() else options


def _for_chunks(function: Callable[..., T]) -> Callable[..., T]:
    """A function of shared arrays and then of stacked ones, as a program.

    `mesh` is our own, whose devices each work through their runs and wait for no other's. Under a
    user's, which their functions may use, XLA divides the work.
    """

    @functools.wraps(function)
    def program(shared: Any, *stacked: Any, mesh: Mesh | None, **static: Any) -> T:
        call = sharded_by_compiler(functools.partial(function, **static))
        if mesh is not None:
            by_run = PartitionSpec(mesh.axis_names)
            specs = PartitionSpec(), *[by_run] * len(stacked)
            call = jax.shard_map(call, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False)
        return call(shared, *stacked)

    return program


def vmapped(phase: Callable[..., T], *stacked: Any, **static: Any) -> T:
    """A phase for each run. A lone run is traced sooner without `vmap`."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(functools.partial(phase, **static))(*stacked)
    return rows_of(phase(*rows_of(stacked, 0), **static), None)


@functools.cache
def _program_of(phase: Callable[..., T]) -> Callable[..., T]:
    return _for_chunks(functools.wraps(phase)(lambda _, *a, **static: vmapped(phase, *a, **static)))


def _in_turn(function: Callable[..., T], is_real: Array | None, blank: T, *stacked: Any) -> T:
    """`vmap` of a function whose results are like `blank`; or a loop over the runs that are real.

    The loop's results cannot depend on the chunk's width. The other runs are copies of the last
    real one, and get its result at no cost.
    """
    width = len(jax.tree.leaves(blank)[0])

    def add(k: Array | int, results: T) -> T:
        new = function(*rows_of(stacked, k))
        return jax.tree.map(lambda a, one: a.at[k].set(one.astype(a.dtype)), results, new)

    if width == 1:
        return add(0, blank)
    if is_real is None:
        return jax.tree.map(lambda a, new: new.astype(a.dtype), blank, jax.vmap(function)(*stacked))
    real = jnp.maximum(is_real.sum(), 1)
    return rows_of(repeat(real, add, blank), jnp.minimum(jnp.arange(width), real - 1))


def evaluate_runs(
    shared: tuple[Families, Array | None],
    places: Any,
    is_real: Array | None,
    proposals: Proposal,
    *,
    jacobian: bool,
) -> Evaluation:
    """The only phase that holds the objectives. Of each run, it evaluates `count` or all."""
    families, count = shared

    def one(place: Any, proposal: Proposal) -> Evaluation:
        objectives = functools.partial(families.values, place, jacobian=jacobian)
        return step.evaluate(objectives, proposal, count)

    return _in_turn(one, is_real, families.blank(proposals.x, jacobian, 2), places, proposals)


def measure_runs(
    shared: tuple[Metrics, Families | None], is_real: Array | None, *stacked: Any, draws: int
) -> Reading:
    """The quality of populations. That of a noisy one is read from so many fresh draws."""
    metrics, families = shared

    def one(own: tuple[Any, Any, Any], made: Array, population: Population, rest: Any) -> Reading:
        key, job, place = own

        def redrawn(_: Any) -> Any:
            objectives = functools.partial(families.values, place)  # type: ignore[union-attr]
            return step.mean_values(objectives, key, made, population.x, draws)[1:3]

        measure, values = member(metrics, job), population[1:]
        f, violation = update_if(measure.noisy, redrawn, values) if draws else values
        is_lucky = measure.noisy & (draws > 0)  # The rest is not drawn again.
        return measure.reading(
            *merge((f, violation == 0), *((part.f, part.feasible & ~is_lucky) for part in rest))
        )

    zeros = jnp.zeros(len(stacked[1]))
    return _in_turn(one, is_real, Reading(zeros, zeros.astype(jnp.int32), zeros, zeros), *stacked)


class Generation(NamedTuple):
    """What a history and a record need of stacked runs after some steps. The rest is None."""

    evaluations: Any
    population: Any
    rest_of_front: Any
    children: Any

    @classmethod
    def of(
        cls, run: Run, algorithm: Algorithm, children: Any, history: bool, draws: int
    ) -> "Generation":
        population = run.state.population if draws else run.state.population._replace(x=None)
        if not history:
            return cls(run.evaluations, None, None, children)
        return cls(run.evaluations, population, run.rest_of_front(algorithm), children)


def loop_runs(
    shared: tuple[Families, Array],
    own: Settings,
    is_real: Array | None,
    runs: Run,
    *,
    partial: bool,
    history: bool,
    draws: int,
    record: bool,
) -> tuple[Run, Generation | None]:
    """Runs after so many evaluations, and if wanted their generations along a second axis."""
    (families, evaluations), algorithm = shared, own.roles.keeper

    def one_step(carry: tuple[Run, Any], count: Array) -> tuple[Run, Any]:
        run, children = carry
        proposals = vmapped(step.propose, own.roles.breeder, run.key, run.state)
        arguments = (families, count if partial else None), own.place, is_real, proposals
        values = evaluate_runs(*arguments, jacobian=algorithm.needs_jacobian)
        row = run.state.steps[0] * algorithm.batch_size % algorithm.pop_size
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=row, axis=1)
        children = children and jax.tree.map(write, children, values.kept)
        counts = jnp.full_like(run.evaluations, count)
        return step.survive(vmapped, own.roles, run, values, counts), children

    def observed(carry: tuple[Run, Any]) -> Generation:
        return Generation.of(carry[0], algorithm, carry[1], history, draws)

    carry = runs, runs.individuals if record else None
    observe = observed if history or record else None
    carry, log = step.loop(one_step, carry, algorithm, evaluations, observe, _LOGGED_GENERATIONS)
    return carry[0], jax.tree.map(lambda entries: entries[1:].swapaxes(0, 1), log)


_EVALUATE, _MEASURE = _for_chunks(evaluate_runs), _for_chunks(measure_runs)
_LOOP = _for_chunks(loop_runs)


class Programs:
    """The compiled programs of a batch, which are found by their function and their shapes."""

    def __init__(self, placement: Placement, fused: bool, has_idle_cores: bool) -> None:
        self._placement, self._fused, self._has_idle_cores = placement, fused, has_idle_cores
        self.compiled: dict[tuple[Any, ...], Program] = {}
        self._compiling: dict[tuple[Any, ...], tuple[Future[Program], Any]] = {}
        self.compiler: Executor | None = None  # It is set during a rehearsal.

    def put(self, stacked: Any) -> Any:
        """Arrays of a chunk on the devices. Only the compiled loop divides a chunk among them."""
        return self._placement.put(stacked, by_run=self._fused)

    def _placed(self, shared: Any, *stacked: Any) -> tuple[Any, ...]:
        return self._placement.put(shared), *self.put(stacked)

    def _prepare(self, program: Callable[..., Any], arguments: Any, static: Any) -> Prepared:
        # A costly objective should use all cores too.
        split_kernels = self._has_idle_cores or (program is _EVALUATE and not self._fused)
        options = _cpu_options(split_kernels) if self._placement.device.platform == "cpu" else None
        # Of a user's mesh that spans processes, this one takes its own part.
        users_mesh, mesh = not jax.sharding.get_mesh().empty, self._placement.mesh
        static = static | {"mesh": None if users_mesh else mesh}
        # With less unrolling a step compiles a sixth sooner, and runs a few per cent more slowly.
        usual = self._placement.target
        target = target_context(usual if self._fused else usual._replace(unroll=2))
        with jax.set_mesh(mesh) if users_mesh else contextlib.nullcontext(), target:
            return with_backend(prepare)(program, self._placed(*arguments), static, options)

    def call(self, program: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """A program's results. In a rehearsal they are zeros, and it is compiled meanwhile."""
        placed = arguments if self._placement.mesh is None else self._placed(*arguments)
        leaves = leaves_of(placed)
        key = program, *static.values(), *[leaf.shape for leaf in leaves]
        if self.compiler is not None:
            if key not in self._compiling:
                finish, results = self._prepare(program, arguments, static)
                self._compiling[key] = self.compiler.submit(finish), results
            return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self._compiling[key][1])
        if (found := self.compiled.get(key)) is None:
            found = self.compiled[key] = self._prepare(program, arguments, static)()
        return found.on_leaves(leaves)

    def each(self, phase: Callable[..., Any], *stacked: Any, **static: Any) -> Any:
        """A phase of the step, for each run of a chunk."""
        return self.call(_program_of(phase), None, *stacked, **static)

    def finish(self) -> int:
        """Wait for the programs of the rehearsal. Return the most bytes that one takes."""
        self.compiled = {key: future.result() for key, (future, _) in self._compiling.items()}
        return max(program.peak_bytes for program in self.compiled.values())


class Worker:
    """It advances one chunk and changes nothing else, so any thread may run it."""

    def __init__(self, driver: "Driver", rows: np.ndarray) -> None:
        self._batch, self._programs, self._width = driver.batch, driver.programs, driver.width
        self._families, self._metrics = driver.shared
        batch, self._size = self._batch, self._batch.algorithm.batch_size
        self.rows, self.steps, runs, *_ = batch.take(rows, self._width)
        self._patience, self.skipped_calls = runs.patience, runs.skipped_calls
        # An accelerator takes all runs in each kernel, unless their copies would call the host.
        calls_host = not driver.fused and any(job.identity.calls_host for job in batch.jobs)
        together = driver.placement.target.accelerator and not calls_host
        is_real = None if together else np.arange(self._width) < len(rows)
        own = batch.settings(filled(rows, self._width)), is_real, self._counts(self._size)
        # What no step replaces, such as the key, would otherwise be copied for every call.
        self._own, self._is_real, self._whole_step, self.run = self._programs.put((*own, runs.run))
        self._readings: list[tuple[int, Reading]] = []
        self._evaluated: list[Evaluation] = []

    def _counts(self, count: int) -> np.ndarray:
        return np.full(self._width, count, np.int32)

    def start(self, first: Evaluation | None = None, known: int = 0) -> None:
        """Start from random candidates, or from some of which the first are `known`."""
        own, each = self._own, self._programs.each
        if first is None:
            sizes = {"count": self._batch.pop_size, "distinct": self._batch.algorithm._is_frugal}
            first = self.evaluate(each(step.draw, own.space, own.key, **sizes))
        arguments = own.space, own.key, first, self._counts(known), self.run.archive
        self.run, self.steps = step.start(each, own.roles, *arguments), 0
        if self._batch.plan.record:
            self._evaluated.append(rows_of(jax.device_get(first), np.s_[:, known:]))

    def propose(self) -> Proposal:
        run = self.run
        return self._programs.each(step.propose, self._own.roles.breeder, run.key, run.state)

    def evaluate(self, proposals: Proposal, count: int | None = None) -> Evaluation:
        """The values of a first population, or of so many children of each run."""
        shared = self._families, None if count in (None, self._size) else np.int32(count)
        jacobian = count is not None and self._batch.algorithm.needs_jacobian
        arguments = shared, self._own.place, self._is_real, proposals
        return self._programs.call(_EVALUATE, *arguments, jacobian=jacobian)

    def survive(self, values: Evaluation, count: int, is_last: bool) -> None:
        """End a step, whose first `count` children have these values."""
        counts = self._whole_step if count == self._size else self._counts(count)
        self.run = step.survive(self._programs.each, self._own.roles, self.run, values, counts)
        self.steps += 1
        if self._batch.plan.record:
            self._record(values.kept, count)
        if is_last or self.steps * self._size % self._batch.pop_size == 0:
            self.measure()

    def loop(self, end: int) -> None:
        """Reach that progress by one call of the compiled loop."""
        batch, size, before = self._batch, self._batch.pop_size, self.steps * self._size
        arguments = (self._families, np.int32(end - before)), self._own, self._is_real, self.run
        kept = {"history": batch.plan.history, "draws": batch.draws, "record": batch.plan.record}
        partial = batch.budget[1] % self._size > 0
        self.run, log = self._programs.call(_LOOP, *arguments, partial=partial, **kept)
        self.steps, log = -(-end // self._size), jax.device_get(log)
        for k, reached in enumerate(range(before, end, size) if log else ()):
            generation = rows_of(log, np.s_[:, k])
            if batch.plan.record:
                self._record(generation.children, min(size, end - reached))
            self.measure(reached // size + 1, generation)

    def _record(self, children: Evaluation, count: int) -> None:
        self._evaluated.append(rows_of(jax.device_get(children), np.s_[:, :count]))

    def measure(self, number: int | None = None, generation: Generation | None = None) -> None:
        """Make an entry of the history, if one is kept; by default of the runs as they are."""
        batch, draws = self._batch, self._batch.draws
        if not batch.plan.history:
            return
        number = number or -(-self.steps * self._size // batch.pop_size)
        generation = generation or Generation.of(self.run, batch.algorithm, None, True, draws)
        shared = self._metrics, self._families if draws else None
        arguments = self._is_real, self._own[:3], *generation[:3]
        self._readings.append(
            (number, self._programs.call(_MEASURE, shared, *arguments, draws=draws))
        )

    def check_patience(self) -> None:
        """Hold the populations against those of the last check, if there was one."""
        if (last := self._patience) is None:
            return
        own = self.run.state.population._replace(x=None)
        parts = jax.device_get([own, *self.run.rest_of_front(self._batch.algorithm)])
        _, f, violation = concatenate(parts, axis=1)
        tolerance = np.full(self._width, self._batch.plan.tolerance, f.dtype)
        improved = self._programs.each(
            has_improved, last.f, last.violation, f, violation, tolerance
        )
        self._patience = Patience(f, violation, ~jax.device_get(improved) & (self.steps > 0))

    def hand_back(self) -> Chunk:
        """The chunk as it is now, with the entries since the last time."""
        batch, run = self._batch, jax.block_until_ready(self.run)
        if (
            batch.plan.patience
            and self.steps * self._size % (batch.plan.patience * batch.pop_size) == 0
        ):
            self.check_patience()
        entries, self._readings, self._evaluated = (self._readings, self._evaluated), [], []
        return Chunk(self.rows, self.steps, Runs(run, self._patience, self.skipped_calls), *entries)


def _evaluate_on_host(batch: Batch, workers: Sequence[Worker], count: int) -> Iterator[Evaluation]:
    """The children of all chunks go together, so that an executor has much to spread."""
    job, sizes = batch.jobs[0], [len(worker.rows) for worker in workers]
    proposals = jax.device_get([worker.propose() for worker in workers])
    x, keys = concatenate(
        [rows_of(p, np.s_[:size]) for p, size in zip(proposals, sizes, strict=True)]
    )
    first = np.s_[:, :count]
    values = job.problem._minimised_values(rows_of(x, first), keys[first], job.memo)
    if values.names and job.problem.objective_names is None:
        batch.jobs[0] = job.with_inferred_outputs(values.f, values.names, values.aux)
    f = np.zeros((*keys.shape[:2], len(job.problem.maximize)))
    children = Evaluation(x, f, f[..., 0].copy(), aux=job.problem._blank_aux(f.shape[:2]))
    for whole, part in zip(*map(jax.tree.leaves, (children, values.kept)), strict=True):
        whole[first] = part
    for worker, own in zip(
        workers, np.split(np.arange(len(f)), np.cumsum(sizes)[:-1]), strict=True
    ):
        rows = filled(own, len(proposals[0].keys))
        if worker.skipped_calls is not None:
            worker.skipped_calls = worker.skipped_calls + (~values.simulated[rows]).sum(axis=1)
        yield rows_of(children, rows)


class Driver:
    """It advances the runs of a batch. If the jobs go `in_turn`, only the one that is chosen.

    The choice of a loop and the width of chunks follow from the arguments and the devices alone.
    """

    def __init__(self, batch: Batch, in_turn: bool = False) -> None:
        self.batch, self.plan = batch, batch.plan
        self._chosen = np.arange(len(self.plan.seeds) if in_turn else batch.size)
        self._own_count = -(-len(self._chosen) // jax.process_count())  # This process's runs.
        self._n_obj = batch.runs.run.state.f.shape[-1]
        self._state_bytes = bytes_of(batch.runs.run) // batch.size
        self._scratch = self._estimated_scratch()
        self.placement = Placement.choose(spread=len(self._chosen) > 1)
        self.fused = self._should_fuse()
        if not self.fused:
            self.placement = Placement.choose(spread=False)
        self._check_one_fits(0 if self.placement.target.accelerator else self._scratch)
        with host_precision(batch.on_host):
            self.shared = self.placement.put((batch.families, batch.metrics))
        self._choose_width()

    def choose(self, k: int) -> None:
        """Advance and time only this job's runs from now on."""
        self._chosen = np.arange(self.batch.size)[self.batch.rows_of_job(k)]
        self.batch.run_seconds = 0.0

    def _estimated_scratch(self) -> int:
        """About the bytes that one run takes while it advances, if its objectives take few."""
        batch, n, m = self.batch, 2 * self.batch.pop_size + self.plan.archive, self._n_obj
        kernels = volume_bytes(n, m) if is_exact(n, m, None) else linear_bytes(n, m)
        if batch.metrics is not None:
            measured = batch.pop_size + self.plan.archive * batch.algorithm._is_frugal
            kernels += measuring_bytes(measured, m, batch.metrics.front.shape[1])
        logged = (self.plan.record + bool(batch.draws)) * (_LOGGED_GENERATIONS + 1)
        copies = _STATE_COPIES + batch.algorithm.needs_jacobian * (m + 1) + logged
        return kernels + copies * self._state_bytes

    def _stepped_width(self) -> int:
        """One for one run. Otherwise a power of two, so that any number of runs shares programs."""
        batch, archive, m = self.batch, self.plan.archive, self._n_obj
        costly = batch.algorithm.has_costly_step(m) or (archive and contributions_are_costly(m))
        if costly or len(self._chosen) == 1:
            return 1
        # An archive of a usual size changes no width, and so no program but its own.
        archived = bytes_of(batch.runs.run.archive) // batch.size
        rows, size = (
            max(batch.pop_size, archive // 4),
            max(self._state_bytes - archived, archived // 4),
        )
        widest = min(_STEPPED_ROWS // rows, _STEPPED_BYTES // size, _MOST_STEPPED_RUNS)
        return 1 << max(min(widest, self.placement.fitting(self._scratch)), 1).bit_length() - 1

    def _fused_width(self) -> int:
        """The width that gives all workers of this process as many nearly full chunks."""
        placement, widest = self.placement, self.placement.fitting(self._scratch)
        if not placement.target.accelerator:
            cached = _CACHED_ROWS // self.batch.pop_size, _CACHED_BYTES // self._state_bytes
            widest = max(min(widest, *cached), 1)
        places = placement.workers * placement.devices
        rounds = -(-self._own_count // (widest * places))
        return placement.devices * -(-self._own_count // (rounds * places))

    def _should_fuse(self) -> bool:
        batch = self.batch
        if batch.on_host or self.plan.fuse is not None:
            return bool(self.plan.fuse)
        chunks = -(-len(self._chosen) // self._stepped_width())
        # Chunks that Python steps would take turns on one device, and leave most of it idle.
        if self.placement.mesh is not None or (self.placement.target.accelerator and chunks > 1):
            return True
        steps = chunks * batch.budget[0] * (batch.pop_size // batch.algorithm.batch_size)
        return min(steps, self.plan.time_limit / _STEP_SECONDS) >= _FUSED_FROM_STEPS

    def _choose_width(self) -> None:
        self.width = self._fused_width() if self.fused else self._stepped_width()
        self._runs_per_device = self.width // (self.placement.devices if self.fused else 1)
        # A run that is too large for a wider chunk may be the only one.
        has_idle_cores = self._own_count < core_count() if self.fused else self.width == 1
        self.programs = Programs(self.placement, self.fused, has_idle_cores)

    def _check_one_fits(self, needed: int) -> None:
        if needed > (memory := self.placement.memory):
            raise ValueError(
                f"one run needs {needed / 1e9:,.1f} GB, and the device has {memory / 1e9:,.1f} GB "
                "for it; make the population or the objectives' arrays smaller"
            )

    def start_from(self, k: int, first: Evaluation) -> None:
        """Start the runs of job number `k` from evaluated candidates, stacked by seed."""
        batch, count = self.batch, len(self.plan.seeds)
        known = first.f.shape[1] - batch.first_cost
        for seeds in np.split(np.arange(count), range(self.width, count, self.width)):
            with host_precision(batch.on_host), own_transfers():
                worker = Worker(self, k * count + seeds)
                worker.start(rows_of(first.kept, filled(seeds, self.width)), known)
                batch.put(worker.hand_back())
        if first.simulated is not None:
            batch.count_skipped_calls(k, batch.first_cost - first.simulated.sum(axis=1))

    def rehearse(self, compiler: Executor) -> None:
        """Go through a start and a step on zeros, which has each of their programs compiled.

        This traces, so it belongs in the user's thread. Other threads then find all that they call.
        """
        batch, size = self.batch, self.batch.algorithm.batch_size
        self.programs.compiler = compiler
        with host_precision(batch.on_host):
            worker = Worker(self, batch.progress.argmin(keepdims=True))
            if worker.steps < 0:
                worker.start()
            worker.measure()
            worker.check_patience()
            if self.fused:
                worker.loop(worker.steps * size)
            else:
                proposals, values = (
                    worker.propose(),
                    rows_of(worker.run.individuals, np.s_[:, :size]),
                )
                for count in () if batch.on_host else {size, batch.budget[1] % size or size}:
                    values = worker.evaluate(proposals, count)
                worker.survive(values, size, False)
        self.programs.compiler = None

    def fits(self) -> bool:
        """Whether the rehearsed programs fit the memory. If not, the chunks are made narrower."""
        needed, runs = self.programs.finish(), self._runs_per_device
        self._scratch = max(self._scratch, needed // runs + 1)
        if runs == 1:
            self._check_one_fits(needed)
        elif needed > PROGRAM_SHARE * self.placement.memory:
            self._choose_width()
            return False
        return True

    def claim_room(self, free: int) -> int:
        """Let chunks stay on the devices within so many bytes of each. Return what is left."""
        each = self._state_bytes * self._runs_per_device
        self.batch.room = min(free // each, -(-self._own_count // self.width))
        return free - self.batch.room * each

    @property
    def _live(self) -> np.ndarray:
        """The runs that are to advance: those chosen, unless they have stalled."""
        return self._chosen[~self.batch.stalled[self._chosen]]

    @property
    def generation(self) -> int:
        """The whole generations of the live run that has made fewest."""
        batch, end = self.batch, self.batch.budget[0] * self.batch.pop_size
        return int(batch.progress[self._live].min(initial=end)) // batch.pop_size

    @property
    def work_left(self) -> int:
        """The evaluations to the end of the budget, over all runs."""
        (generations, rest), progress = self.batch.budget, self.batch.progress[self._live]
        return int((generations * self.batch.pop_size + rest - progress.clip(0)).sum())

    def segment_end(self, length: int) -> int:
        """The generation at which a segment of at most that length must end."""
        reached, plan = self.generation, self.plan
        length = min(length, _LOGGED_GENERATIONS) if plan.history or plan.record else length
        length = min(length, plan.patience - reached % plan.patience) if plan.patience else length
        return min(reached + length, self.batch.budget[0])

    def _advanced(self, task: Sequence[np.ndarray], end: int) -> Iterator[Chunk]:
        """Chunks of equal progress at `end`, and on the host, which is costly, after each step."""
        batch, size = self.batch, self.batch.algorithm.batch_size
        workers = [Worker(self, rows) for rows in task]
        first = workers[0]  # Only a problem on the host has others, and those have started.
        if first.steps < 0:
            first.start()
        if end == 0:
            for worker in workers:
                worker.measure()
                yield worker.hand_back()
        elif self.fused:
            first.loop(end)
            yield first.hand_back()
        for reached in () if self.fused else range(first.steps * size, end, size):
            count = min(size, end - reached)
            if batch.on_host:
                children = list(_evaluate_on_host(batch, workers, count))
            else:
                children = [first.evaluate(first.propose(), count)]
            is_due = batch.on_host or reached + count == end
            for worker, values in zip(workers, children, strict=True):
                worker.survive(values, count, is_due)
            yield from [worker.hand_back() for worker in workers if is_due]

    def advance(self, end: int, report: Report) -> int:
        """Bring all live runs to that progress. Return the tasks that each thread took.

        The first call is for a progress of 0, which starts the runs and their history.
        """
        began, batch = time.perf_counter(), self.batch
        live, before = self._live, batch.progress
        # All processes must find the same shares, so those depend on no core and no device.
        is_behind = before[live] < max(end, 1)
        shares = np.array_split(live[is_behind], jax.process_count())
        own, tasks = shares[jax.process_index()], list[list[np.ndarray]]()
        for alike in (own[before[own] == level] for level in np.unique(before[own])):
            chunks = np.split(alike, range(self.width, len(alike), self.width))
            tasks += [chunks] if batch.on_host else [[rows] for rows in chunks]
        batch.reserve(-(-end // batch.pop_size), batch.first_cost + end)
        batch.keep_ahead([rows for task in tasks for rows in task])

        # Other threads only compute. One that an interrupt leaves running then changes nothing.
        def advanced(task: Sequence[np.ndarray]) -> list[Chunk]:
            with own_transfers():
                return list(self._advanced(task, end))

        threads = min(self.placement.workers, self.placement.fitting(self._scratch * self.width))
        each: Any = in_threads(advanced, tasks, threads, ahead=threads)
        if batch.on_host:  # Its functions stay in the user's thread.
            each = (self._advanced(task, end) for task in tasks)
        with host_precision(batch.on_host), own_transfers(), contextlib.closing(each):
            for task, advanced_chunks in zip(tasks, each, strict=True):
                for chunk in advanced_chunks:
                    batch.put(chunk)
                report(sum(map(len, task)) * (end - max(before[task[0][0]], 0)) * len(shares))
        if len(shares) > 1:
            recorded = max(int(before[live].min(initial=end)), 0)
            batch.exchange(shares, slice(recorded, batch.first_cost + end))
        batch.run_seconds += time.perf_counter() - began
        return math.ceil(len(tasks) / threads)


def compile_all(drivers: Sequence[Driver]) -> None:
    """Compile the drivers' programs side by side, and share the time out among them."""
    began, compiler = time.perf_counter(), ThreadPoolExecutor(core_count())
    # The runs of a finished checkpoint need no program.
    waiting = [d for d in drivers if d.work_left or d.batch.progress.min() <= 0]
    try:
        while waiting:
            for driver in waiting:
                driver.rehearse(compiler)
            waiting = [driver for driver in waiting if not driver.fits()]
    finally:
        compiler.shutdown(cancel_futures=True)
    target = drivers[0].placement.target
    free = int(_RESIDENT_SHARE * target.memory) if target.accelerator else 0
    for driver in drivers:
        driver.batch.compile_seconds += (time.perf_counter() - began) / len(drivers)
        free = driver.claim_room(free)


def drive(
    drivers: Sequence[Driver],
    report: Report,
    pause: Callable[[], None] = lambda: None,
    stops: Callable[[], bool] | None = None,
    every: int = LARGEST_COUNT,
) -> bool:
    """Run compiled drivers to their last whole generation; False if they were stopped first.

    `pause` is called between segments, whose length changes no result. `stops` is asked whenever
    all runs have made a multiple of `every` generations.
    """
    deadline, lengths = time.perf_counter() + drivers[0].plan.time_limit, dict.fromkeys(drivers, 1)
    for driver in drivers:
        driver.advance(0, report)

    def short_of(stop: int) -> list[Driver]:
        return [d for d in drivers if d.generation < min(d.batch.budget[0], stop)]

    while behind := short_of(LARGEST_COUNT):
        stop = (min(driver.generation for driver in behind) // every + 1) * every
        while pending := short_of(stop):
            for driver in pending:
                pause()
                began = time.perf_counter()
                left, length = from_leader([deadline - began, lengths[driver]])
                if left <= 0:
                    return False
                reached, until = driver.generation, min(driver.segment_end(length), stop)
                calls = driver.advance(until * driver.batch.pop_size, report)
                seconds = time.perf_counter() - began
                aim = min(_CALL_SECONDS * calls, (left - seconds) / len(pending))
                fitting = int((until - reached) * aim / seconds)
                lengths[driver] = max(1, min(_GROWTH * length, fitting))
        is_due = any(d.batch.progress.max() >= stop * d.batch.pop_size for d in drivers)
        if stops is not None and is_due and from_leader(stops()):
            return False
    return True


def run_partial_generation(drivers: Sequence[Driver], report: Report) -> None:
    """Use the evaluations that do not make a whole generation."""
    for driver in drivers:
        generations, rest = driver.batch.budget
        if rest:
            driver.advance(generations * driver.batch.pop_size + rest, report)
