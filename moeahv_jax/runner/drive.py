"""Advancing batches, a chunk of runs and a segment of generations at a time.

Python calls a program for each phase of a step, or one program loops over them all. Both start
runs, and keep their history, record and patience, by the same code. Between segments the user's
thread can report, save or stop.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from moeahv_jax._backend.control import repeat, update_if
from moeahv_jax._backend.device import (
    PROGRAM_SHARE,
    Placement,
    target_context,
)
from moeahv_jax._backend.scope import sharded_by_compiler, with_backend
from moeahv_jax._cache.disk import compiles_quickly
from moeahv_jax._cache.programs import ON_ONE_CORE, Prepared, Program, prepare
from moeahv_jax._geometry.volume import volume_bytes
from moeahv_jax._geometry.work import linear_bytes
from moeahv_jax._util.arrays import own_transfers
from moeahv_jax._util.checks import LARGEST_COUNT
from moeahv_jax._util.parallel import core_count, from_leader, in_threads
from moeahv_jax._util.pytree import leaves_of, replace
from moeahv_jax._util.stacks import bytes_of, concatenate, filled, member, rows_of
from moeahv_jax.metrics import Metrics, Reading, has_improved, measuring_bytes
from moeahv_jax.operators.contribution import contributions_are_costly, is_exact
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.runner import step
from moeahv_jax.runner.batch import Batch, Chunk, Families, Patience, Settings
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

    def one(own: Settings, made: Array, population: Population) -> Reading:
        def redrawn(_: Any) -> Any:
            objectives = functools.partial(families.values, own.place)  # type: ignore[union-attr]
            return step.mean_values(objectives, own.key, made, population.x, draws)[1:3]

        measure, values = member(metrics, own.job), population[1:]
        f, violation = update_if(measure.noisy, redrawn, values) if draws else values
        return measure.reading(f, violation == 0)

    zeros = jnp.zeros(len(stacked[1]))
    return _in_turn(one, is_real, Reading(zeros, zeros.astype(jnp.int32), zeros), *stacked)


class Generation(NamedTuple):
    """What a history and a record need of stacked runs after some steps. The rest is None."""

    evaluations: Any
    population: Any
    children: Any

    @classmethod
    def of(cls, run: Run, children: Any, history: bool, draws: int) -> "Generation":
        population = run.state.population if draws else run.state.population._replace(x=None)
        return cls(run.evaluations, population if history else None, children)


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

    carry = runs, runs.individuals if record else None
    observe = (
        (lambda both: Generation.of(both[0], both[1], history, draws))
        if history or record
        else None
    )
    carry, log = step.loop(one_step, carry, algorithm, evaluations, observe, _LOGGED_GENERATIONS)
    return carry[0], jax.tree.map(lambda entries: entries[1:].swapaxes(0, 1), log)


_EVALUATE, _MEASURE = _for_chunks(evaluate_runs), _for_chunks(measure_runs)
_LOOP = _for_chunks(loop_runs)


class Inputs(NamedTuple):
    """What stays the same for a chunk from step to step."""

    settings: Settings
    is_real: Any  # False for the copies that fill it up; None if those are evaluated too.
    counts: Any  # The children of a whole step.


class Driver:
    """It advances the runs of a batch. If the jobs go `in_turn`, only the one that is chosen."""

    def __init__(self, batch: Batch, in_turn: bool = False) -> None:
        self.batch, self.plan, self.algorithm = batch, batch.plan, batch.algorithm
        self._chosen = np.arange(len(self.plan.seeds) if in_turn else batch.size)
        self._state_bytes = bytes_of(batch.runs.run) // batch.size
        self._scratch = self._estimated_scratch()
        self.placement = Placement.choose(spread=len(self._chosen) > 1)
        self.fused = self._should_fuse()
        if not self.fused:
            self.placement = Placement.choose(spread=False)
        self._check_one_fits(0 if self.placement.target.accelerator else self._scratch)
        self.width = self._fused_width() if self.fused else self._stepped_width()
        with host_precision(batch.on_host):
            self._families, self._metrics = self.placement.put((batch.families, batch.metrics))
        self._programs: dict[Hashable, Program] = {}
        self._compiling: dict[Hashable, tuple[Future[Program], Any]] = {}
        self._compiler: Executor | None = None

    def choose(self, k: int) -> None:
        """Advance and time only this job's runs from now on."""
        self._chosen = np.arange(self.batch.size)[self.batch.rows_of_job(k)]
        self.batch.run_seconds = 0.0

    # The width of chunks, and the choice of a loop. They follow from the arguments and the devices.

    def _estimated_scratch(self) -> int:
        """About the bytes that one run takes while it advances, if its objectives take few."""
        batch, plan, m = self.batch, self.plan, self.batch.runs.run.state.f.shape[-1]
        n = 2 * batch.pop_size + plan.archive
        kernels = volume_bytes(n, m) if is_exact(n, m, None) else linear_bytes(n, m)
        if batch.metrics is not None:
            kernels += measuring_bytes(batch.pop_size, m, batch.metrics.front.shape[1])
        logged = (plan.record + bool(batch.draws)) * (_LOGGED_GENERATIONS + 1)
        copies = _STATE_COPIES + self.algorithm.needs_jacobian * (m + 1) + logged
        return kernels + copies * self._state_bytes

    def _stepped_width(self) -> int:
        """One for one run. Otherwise a power of two, so that any number of runs shares programs."""
        run, archive = self.batch.runs.run, self.plan.archive
        m, archived = run.state.f.shape[-1], bytes_of(run.archive) // self.batch.size
        costly = self.algorithm.has_costly_step(m) or (archive and contributions_are_costly(m))
        if costly or len(self._chosen) == 1:
            return 1
        # An archive of a usual size changes no width, and so no program but its own.
        rows = max(self.batch.pop_size, archive // 4)
        size = max(self._state_bytes - archived, archived // 4)
        widths = (
            _STEPPED_ROWS // rows,
            _STEPPED_BYTES // size,
            self.placement.fitting(self._scratch),
        )
        return 1 << max(min(_MOST_STEPPED_RUNS, *widths), 1).bit_length() - 1

    def _fused_width(self) -> int:
        """The width that gives all workers of this process as many nearly full chunks."""
        placement, widest = self.placement, self.placement.fitting(self._scratch)
        if not placement.target.accelerator:
            cached = _CACHED_ROWS // self.batch.pop_size, _CACHED_BYTES // self._state_bytes
            widest = max(min(widest, *cached), 1)
        places, runs = placement.workers * placement.devices, self._own_count
        rounds = -(-runs // (widest * places))
        return placement.devices * -(-runs // (rounds * places))

    def _should_fuse(self) -> bool:
        if self.batch.on_host or self.plan.fuse is not None:
            return bool(self.plan.fuse)
        chunks = -(-len(self._chosen) // self._stepped_width())
        # Chunks that Python steps would take turns on one device, and leave most of it idle.
        if self.placement.mesh is not None or (self.placement.target.accelerator and chunks > 1):
            return True
        steps = chunks * self.batch.budget[0] * (self.batch.pop_size // self.algorithm.batch_size)
        return min(steps, self.plan.time_limit / _STEP_SECONDS) >= _FUSED_FROM_STEPS

    @property
    def _own_count(self) -> int:
        """The most runs that this process advances."""
        return -(-len(self._chosen) // jax.process_count())

    @property
    def _runs_per_device(self) -> int:
        """The runs of a chunk on each device. Only the compiled loop divides a chunk."""
        return self.width // self.placement.devices if self.fused else self.width

    def _check_one_fits(self, needed: int) -> None:
        if needed > (memory := self.placement.memory):
            raise ValueError(
                f"one run needs {needed / 1e9:,.1f} GB, and the device has {memory / 1e9:,.1f} GB "
                "for it; make the population or the objectives' arrays smaller"
            )

    # The programs.

    def _prepare(self, program: Callable[..., Any], arguments: Any, static: Any) -> Prepared:
        # A run that is too large for a wider chunk may be the only one, and so may a costly
        # objective's. Both should use all cores.
        alone = self._own_count < core_count() if self.fused else self.width == 1
        split_kernels = alone or (program is _EVALUATE and not self.fused)
        options = _cpu_options(split_kernels) if self.placement.device.platform == "cpu" else None
        # Of a user's mesh that spans processes, this one takes its own part.
        users_mesh, mesh = not jax.sharding.get_mesh().empty, self.placement.mesh
        static = static | {"mesh": None if users_mesh else mesh}
        # With less unrolling a step compiles a sixth sooner, and runs as fast.
        target = target_context(self.placement.target._replace(unroll=2))
        with jax.set_mesh(mesh) if users_mesh else contextlib.nullcontext(), target:
            return with_backend(prepare)(program, self._placed(*arguments), static, options)

    def _placed(self, shared: Any, *stacked: Any) -> tuple[Any, ...]:
        return self.placement.put(shared), *self.placement.put(stacked, by_run=self.fused)

    def _call(self, program: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """A program's results. In a rehearsal they are zeros, and it is compiled meanwhile."""
        placed = arguments if self.placement.mesh is None else self._placed(*arguments)
        leaves = [leaf for part in placed for leaf in leaves_of(part)]
        key = program, *static.values(), *[leaf.shape for leaf in leaves]
        if self._compiler is not None:
            if key not in self._compiling:
                finish, results = self._prepare(program, arguments, static)
                self._compiling[key] = self._compiler.submit(finish), results
            return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self._compiling[key][1])
        if (found := self._programs.get(key)) is None:
            found = self._programs[key] = self._prepare(program, arguments, static)()
        return found.on_leaves(leaves)

    def _each(self, phase: Callable[..., Any], *stacked: Any, **static: Any) -> Any:
        return self._call(_program_of(phase), None, *stacked, **static)

    def rehearse(self, compiler: Executor) -> None:
        """Go through a start and a step on zeros, which has each of their programs compiled.

        This traces, so it belongs in the user's thread. The workers then find all that they call.
        """
        batch, size = self.batch, self.algorithm.batch_size
        batch.keep_ahead([])
        chunk = batch.take(batch.progress.argmin(keepdims=True), self.width)
        self._compiler, self._programs = compiler, {}
        try:
            with host_precision(batch.on_host):
                own, run = self._inputs(chunk), chunk.runs.run
                chunk = self._started(own, chunk) if chunk.steps < 0 else chunk
                self._reviewed(self._logged(own, chunk, 0, 0, self._generation(run, None)), True)
                if self.fused:
                    self._loop(own, run, 0)
                    return
                proposals = self._propose(own, run)
                children = rows_of(run.individuals, np.s_[:, :size])
                for count in () if batch.on_host else {size, batch.budget[1] % size or size}:
                    children = self._evaluate(own, proposals, count)
                step.survive(self._each, own.settings.roles, run, children, own.counts)
        finally:
            self._compiler = None

    def install(self) -> bool:
        """Await the rehearsal's programs. False if they were too large, and chunks are narrowed."""
        self._programs = {key: future.result() for key, (future, _) in self._compiling.items()}
        runs, self._compiling = self._runs_per_device, {}
        needed = max(program.peak_bytes for program in self._programs.values())
        if runs == 1:
            self._check_one_fits(needed)
        fits = runs == 1 or needed <= PROGRAM_SHARE * self.placement.memory
        self._scratch = max(self._scratch, needed // runs + 1)
        if not fits:
            self.width = self._fused_width() if self.fused else self._stepped_width()
        return fits

    def claim_room(self, free: int) -> int:
        """Let chunks stay on the devices within so many bytes of each. Return what is left."""
        each = self._state_bytes * self._runs_per_device
        self.batch.room = min(free // each, -(-self._own_count // self.width))
        return free - self.batch.room * each

    # The work on chunks.

    def _inputs(self, chunk: Chunk) -> Inputs:
        # An accelerator takes all runs in each kernel, unless their copies would call the host.
        calls_host = any(job.identity.calls_host for job in self.batch.jobs)
        together = self.placement.target.accelerator and (self.fused or not calls_host)
        counts = np.full(self.width, self.algorithm.batch_size, np.int32)
        is_real = None if together else np.arange(self.width) < len(chunk.rows)
        own = Inputs(self.batch.settings(filled(chunk.rows, self.width)), is_real, counts)
        return self.placement.put(own, by_run=self.fused)

    def _propose(self, own: Inputs, run: Run) -> Proposal:
        return self._each(step.propose, own.settings.roles.breeder, run.key, run.state)

    def _evaluate(self, own: Inputs, proposals: Proposal, count: int | None) -> Evaluation:
        """The values of so many children of each run. With None, those of a first population."""
        shared = (
            self._families,
            None if count in (None, proposals.keys.shape[1]) else np.int32(count),
        )
        jacobian = count is not None and self.algorithm.needs_jacobian
        arguments = shared, own.settings.place, own.is_real, proposals
        return self._call(_EVALUATE, *arguments, jacobian=jacobian)

    def _evaluate_on_host(
        self, chunks: Sequence[Chunk], proposals: Sequence[Proposal], count: int
    ) -> Iterator[tuple[Chunk, Evaluation]]:
        """The candidates of all chunks go together, so that an executor has much to spread."""
        job, sizes = self.batch.jobs[0], [len(chunk.rows) for chunk in chunks]
        pairs = zip(jax.device_get(proposals), sizes, strict=True)
        x, keys = concatenate([rows_of(own, np.s_[:size]) for own, size in pairs])
        values = job.problem._minimised_values(
            rows_of(x, np.s_[:, :count]), keys[:, :count], job.memo
        )
        if values.names and job.problem.objective_names is None:
            self.batch.jobs[0] = job.with_inferred_outputs(values.f, values.names, values.aux)
        f = np.zeros((*keys.shape[:2], len(job.problem.maximize)))
        children = Evaluation(x, f, f[..., 0].copy(), aux=job.problem._blank_aux(f.shape[:2]))
        for whole, part in zip(*map(jax.tree.leaves, (children, values.kept)), strict=True):
            whole[:, :count] = part
        places = np.split(np.arange(len(f)), np.cumsum(sizes)[:-1])
        for chunk, rows in zip(chunks, (filled(own, self.width) for own in places), strict=True):
            if (skipped := chunk.runs.skipped_calls) is not None:
                skipped = skipped + (~values.simulated[rows]).sum(axis=1)
                chunk = chunk._replace(runs=replace(chunk.runs, skipped_calls=skipped))
            yield chunk, rows_of(children, rows)

    def _loop(self, own: Inputs, run: Run, evaluations: int) -> tuple[Run, Generation | None]:
        batch, plan = self.batch, self.plan
        kept = {"history": plan.history, "draws": batch.draws, "record": plan.record}
        partial = batch.budget[1] % self.algorithm.batch_size > 0
        shared = self._families, np.int32(evaluations)
        return self._call(_LOOP, shared, *own[:2], run, partial=partial, **kept)

    def _started(
        self, own: Inputs, chunk: Chunk, first: Evaluation | None = None, known: int = 0
    ) -> Chunk:
        """A chunk that starts from random candidates, or from some whose first are `known`."""
        settings, archive = own.settings, chunk.runs.run.archive
        if first is None:
            drawn = self._each(step.draw, settings.space, settings.key, count=self.batch.pop_size)
            first = self._evaluate(own, drawn, None)
        arguments = settings.space, settings.key, first, np.full(self.width, known, np.int32)
        run = step.start(self._each, settings.roles, *arguments, archive)
        recorded = [rows_of(jax.device_get(first), np.s_[:, known:])] if self.plan.record else []
        runs = replace(chunk.runs, run=run)
        return chunk._replace(steps=0, runs=runs, evaluated=tuple(recorded))

    def start_from(self, k: int, first: Evaluation) -> None:
        """Start the runs of job number `k` from evaluated candidates, stacked by seed."""
        batch, count = self.batch, len(self.plan.seeds)
        known = first.f.shape[1] - batch.first_cost
        for seeds in np.split(np.arange(count), range(self.width, count, self.width)):
            chunk, own = batch.take(k * count + seeds, self.width), filled(seeds, self.width)
            with host_precision(batch.on_host), own_transfers():
                batch.put(
                    self._started(self._inputs(chunk), chunk, rows_of(first.kept, own), known)
                )
        if first.simulated is not None:
            batch.count_skipped_calls(k, batch.first_cost - first.simulated.sum(axis=1))

    def _generation(self, run: Run, children: Evaluation | None) -> Generation:
        children = children.kept if children is not None and self.plan.record else None
        return Generation.of(run, children, self.plan.history, self.batch.draws)

    def _logged(self, own: Inputs, chunk: Chunk, before: int, now: int, new: Generation) -> Chunk:
        """A chunk with the entries for its history and its record, from one progress to another."""
        if new.children is not None:
            children = rows_of(jax.device_get(new.children), np.s_[:, : now - before])
            chunk = chunk._replace(evaluated=(*chunk.evaluated, children))
        if new.population is None:
            return chunk
        shared = self._metrics, self._families if self.batch.draws else None
        settings = own.settings._replace(space=None, roles=None)  # type: ignore[arg-type]
        reading = self._call(
            _MEASURE, shared, own.is_real, settings, *new[:2], draws=self.batch.draws
        )
        return chunk._replace(readings=(*chunk.readings, (-(-now // self.batch.pop_size), reading)))

    def _reviewed(self, chunk: Chunk, rehearsing: bool = False) -> Chunk:
        """A chunk whose work is done, with the verdict of `patience` if one is due."""
        state, last = jax.block_until_ready(chunk.runs.run).state, chunk.runs.patience
        every = (self.plan.patience or 0) * self.batch.pop_size // self.algorithm.batch_size
        if last is None or (chunk.steps % every and not rehearsing):
            return chunk
        now, stalled = jax.device_get((state.f, state.violation)), np.zeros(self.width, bool)
        if chunk.steps or rehearsing:
            tolerance = np.full(self.width, self.plan.tolerance, now[0].dtype)
            stalled = ~jax.device_get(self._each(has_improved, *last[:2], *now, tolerance))
        return chunk._replace(runs=replace(chunk.runs, patience=Patience(now[0], now[1], stalled)))

    def _looped(self, own: Inputs, chunk: Chunk, before: int, end: int) -> Chunk:
        """A chunk after one call of the compiled loop."""
        run, log = self._loop(own, chunk.runs.run, end - before)
        size, log = self.batch.pop_size, jax.device_get(log)
        for k, now in enumerate(range(before, end, size) if log else ()):
            chunk = self._logged(own, chunk, now, min(now + size, end), rows_of(log, np.s_[:, k]))
        steps = -(-end // self.algorithm.batch_size)
        return chunk._replace(steps=steps, runs=replace(chunk.runs, run=run))

    def _stepped(
        self, owns: Sequence[Inputs], chunks: Sequence[Chunk], before: int, end: int
    ) -> Iterator[Chunk]:
        """Chunks after one step towards `end`."""
        size, on_host = self.algorithm.batch_size, self.batch.on_host
        count = min(size, end - before)
        proposals = [self._propose(own, c.runs.run) for own, c in zip(owns, chunks, strict=True)]
        if on_host:
            evaluated = list(self._evaluate_on_host(chunks, proposals, count))
        else:
            evaluated = [(chunks[0], self._evaluate(owns[0], proposals[0], count))]
        now = before + count
        for own, (chunk, values) in zip(owns, evaluated, strict=True):
            counts = own.counts if count == size else np.full(self.width, count, np.int32)
            run = step.survive(self._each, own.settings.roles, chunk.runs.run, values, counts)
            new = self._generation(run, values)
            if not (on_host or now == end or now % self.batch.pop_size == 0):
                new = new._replace(population=None)
            chunk = chunk._replace(steps=chunk.steps + 1, runs=replace(chunk.runs, run=run))
            yield self._logged(own, chunk, before, now, new)

    def _advanced(self, task: Sequence[np.ndarray], end: int) -> Iterator[Chunk]:
        """Chunks of equal progress at `end`, and on the host, which is costly, after each step."""
        chunks = [self.batch.take(rows, self.width) for rows in task]
        owns, size = [self._inputs(chunk) for chunk in chunks], self.algorithm.batch_size
        for k, (own, chunk) in enumerate(zip(owns, chunks, strict=True)):
            chunk = self._started(own, chunk) if chunk.steps < 0 else chunk
            if chunk.steps == 0:
                first = self._generation(chunk.runs.run, None)
                chunk = self._reviewed(self._logged(own, chunk, 0, 0, first))
            chunks[k] = chunk
        if (before := chunks[0].steps * size) >= end:
            yield from chunks
        elif self.fused:
            yield self._reviewed(self._looped(owns[0], chunks[0], before, end))
        for now in () if self.fused else range(before, end, size):
            chunks = list(self._stepped(owns, chunks, now, end))
            if self.batch.on_host or now + size >= end:
                yield from (chunks := [self._reviewed(chunk) for chunk in chunks])
                chunks = [Chunk(*chunk[:3]) for chunk in chunks]

    # The whole batch.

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

    def advance(self, end: int, report: Report) -> int:
        """Bring all live runs to that progress. Return the tasks that each worker took."""
        began, batch, live, before = (
            time.perf_counter(),
            self.batch,
            self._live,
            self.batch.progress,
        )
        # All processes must find the same shares, so those depend on no core and no device.
        shares = np.array_split(live[before[live] < max(end, 1)], jax.process_count())
        own, tasks = shares[jax.process_index()], list[list[np.ndarray]]()
        for alike in (own[before[own] == level] for level in np.unique(before[own])):
            chunks = np.split(alike, range(self.width, len(alike), self.width))
            tasks += [chunks] if batch.on_host else [[rows] for rows in chunks]
        batch.reserve(-(-end // batch.pop_size), batch.first_cost + end)
        batch.keep_ahead([rows for task in tasks for rows in task])
        workers = min(self.placement.workers, self.placement.fitting(self._scratch * self.width))

        # Other threads only compute. One that an interrupt leaves running then changes nothing.
        def advanced(task: Sequence[np.ndarray]) -> list[Chunk]:
            with own_transfers():
                return list(self._advanced(task, end))

        each: Any = in_threads(advanced, tasks, workers, ahead=workers)
        if batch.on_host:  # Its functions stay in the user's thread.
            each = (self._advanced(task, end) for task in tasks)
        with host_precision(batch.on_host), own_transfers(), contextlib.closing(each):
            for task, chunks in zip(tasks, each, strict=True):
                for chunk in chunks:
                    batch.put(chunk)  # type: ignore[arg-type]
                report(sum(map(len, task)) * (end - max(before[task[0][0]], 0)) * len(shares))
        if len(shares) > 1:
            recorded = max(int(before[live].min(initial=end)), 0)
            batch.exchange(shares, slice(recorded, batch.first_cost + end))
        batch.run_seconds += time.perf_counter() - began
        return math.ceil(len(tasks) / workers)


def compile_all(drivers: Sequence[Driver]) -> None:
    """Compile the drivers' programs side by side, and share the time out among them."""
    began, waiting, compiler = time.perf_counter(), drivers, ThreadPoolExecutor(core_count())
    try:
        while waiting:
            for driver in waiting:
                driver.rehearse(compiler)
            waiting = [driver for driver in waiting if not driver.install()]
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
                lengths[driver] = max(
                    1, int(min(_GROWTH * length, (until - reached) * aim / seconds))
                )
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
