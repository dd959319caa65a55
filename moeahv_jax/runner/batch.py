"""Which runs share their programs, and the one state that those runs have."""

import io
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.control import fusion_barrier, select, update_if
from moeahv_jax._util.checks import LARGEST_COUNT
from moeahv_jax._util.labels import as_mapping
from moeahv_jax._util.objectives import Names
from moeahv_jax._util.parallel import from_all, machine_memory
from moeahv_jax._util.pytree import assemble, pytree, replace, saved_as
from moeahv_jax._util.stacks import (
    bytes_of,
    concatenate,
    filled,
    member,
    rows_of,
    signature,
    stack,
    write_rows,
)
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics, Reading, metrics_for
from moeahv_jax.operators.population import violation_or_failure
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import Memo
from moeahv_jax.problems.identity import Identity
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Space, candidate_like, overwritten, real_parts
from moeahv_jax.result import Evaluated, History, Result
from moeahv_jax.runner import step
from moeahv_jax.runner.step import Roles, Run
from moeahv_jax.runner.warm_start import InitialPopulation


class Plan(NamedTuple):
    """What all runs of a call have in common."""

    seeds: np.ndarray
    generations: int | None = None
    evaluations: int | None = None
    archive: int = 0
    patience: int | None = None
    tolerance: float = 0.0
    time_limit: float = math.inf
    history: bool = False
    ref: Any = None
    fuse: bool | None = None
    record: bool = False
    final_draws: int | None = None

    def budget(self, first_cost: int, pop_size: int) -> tuple[int, int]:
        """The whole generations, and the evaluations left over, after the first population."""
        most = LARGEST_COUNT if self.evaluations is None else self.evaluations
        if most < first_cost:
            raise ValueError(
                f"evaluations is {most:,}, but the first population takes {first_cost:,}"
            )
        generations, rest = divmod(most - first_cost, pop_size)
        if self.generations is not None and self.generations <= generations:
            return self.generations, 0
        return generations, 0 if self.evaluations is None else rest

    def most_evaluations(self, first_cost: int, pop_size: int) -> int | None:
        """Those of one run, or None if only the time limits them."""
        if self.generations is None and self.evaluations is None:
            return None
        generations, rest = self.budget(first_cost, pop_size)
        return first_cost + generations * pop_size + rest

    def metrics(self, problem: Problem) -> Metrics | None:
        """Of the history. A host problem that does not know its names yet has those of `ref`."""
        if isinstance(self.ref, Mapping) and problem.host and problem.objective_names is None:
            problem = replace(problem, objective_names=tuple(self.ref))
        return metrics_for(problem, self.ref) if self.history else None

    @property
    def recorded_ref(self) -> Any:
        """The reference point of the history in floats, as files are recognised by it."""
        if not self.history or self.ref is None:
            return None
        if isinstance(ref := as_mapping(self.ref), Mapping):
            return {name: float(value) for name, value in ref.items()}
        return np.asarray(ref, float)


class Job(NamedTuple):
    """One algorithm on one problem, to be run for every seed."""

    number: int  # Its place among the results of the call.
    problem: Problem
    algorithm: Algorithm
    initial: InitialPopulation | None
    first_cost: int  # The evaluations that the first population takes of the budget.
    identity: Identity
    memo: Memo | None  # A problem's jobs share it.
    # Of a noisy problem on the host: some of its first evaluations, and their keys.
    first_draws: tuple[Evaluation, np.ndarray] | None = None

    def program_key(self) -> Hashable:
        """Equal for jobs that can share programs. Checkpoints hold the runs in these groups."""
        problem, roles = self.problem, Roles.of(self.algorithm, self.problem)
        if problem.host:
            return self.number
        padded = self.algorithm._takes_padding and self.initial is None
        space = problem.space._kind() if padded else signature(problem.space)
        jacobian_rows = self.algorithm.needs_jacobian and problem._is_constrained
        outputs = problem.n_obj, jacobian_rows, problem._aux_form
        return outputs, space, signature(roles), self.first_cost

    def with_inferred_outputs(self, f: Any, names: Names | None, aux: Any) -> "Job":
        """This job, once some values have shown what a problem on the host returns."""
        with host_precision(self.problem.host):
            return self._replace(problem=self.problem._with_inferred_outputs(f, names, aux))


class Families(NamedTuple):
    """Several problems behind one evaluation. Those of a family differ in bounds and `params`."""

    problems: tuple[Problem, ...]  # Each family's, stacked.

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> tuple["Families", list[tuple[int, int]]]:
        """The families, and for each problem the number of its family and its place in that."""
        families: dict[Hashable, list[Problem]] = {}
        places: dict[int, tuple[int, int]] = {}
        for problem in {id(problem): problem for problem in problems}.values():
            # A name or a true front must not part problems that are evaluated alike.
            fields = {name: getattr(problem, name) for name in Problem.__dataclass_fields__}
            plain = assemble(Problem, **fields | {"name": "problem"})
            family = families.setdefault(key := signature(plain), [])
            places[id(problem)] = list(families).index(key), len(family)
            family.append(plain)
        return cls(tuple(map(stack, families.values()))), [places[id(p)] for p in problems]

    def blank(self, x: Any, jacobian: bool, axes: int) -> Evaluation:
        """Candidates that are stacked along so many axes, with zeros for their values."""
        problem, shape = self.problems[0], jax.tree.leaves(x)[0].shape[:axes]
        m = len(problem.maximize)

        def slopes(part: Array) -> Array:
            return jnp.zeros((*shape, m + problem._is_constrained, *part.shape[axes:]))

        rows = jax.tree.map(slopes, real_parts(x)) if jacobian else None
        aux = problem._blank_aux(shape, jnp)
        return Evaluation(x, jnp.zeros((*shape, m)), jnp.zeros(shape), jacobian=rows, aux=aux)

    def values(self, place: Any, x: Any, keys: Array, jacobian: bool = False) -> Evaluation:
        """Minimised values of padded candidates. Under vmap, only the runs' families are run."""

        def by(family: Problem, own: Array | None, old_x: Any) -> Evaluation:
            problem = member(family, place[1] if own is None else own * place[1])
            trimmed = problem.space._trim(x)
            if own is not None:  # The runs of other families come along, with a valid candidate.
                trimmed = select(own, trimmed, problem.space.sample(jax.random.key(0), 1))
            # Apart from the code around them, the objectives round alike in every program.
            values = fusion_barrier(problem._for_algorithm(fusion_barrier(trimmed), keys, jacobian))
            return values._replace(x=overwritten(x, values.x) if problem.repair else old_x)

        if len(self.problems) == 1:
            return by(self.problems[0], None, x)
        repairs = any(family.repair for family in self.problems)
        values = self.blank(x, jacobian, 1)._replace(x=x if repairs else None)
        for k, family in enumerate(self.problems):
            own = place[0] == k
            values = update_if(own, lambda old, f=family, own=own: by(f, own, old.x), values)  # type: ignore[misc]
        return values if repairs else values._replace(x=x)


class Settings(NamedTuple):
    """What sets one run of a batch apart from the others."""

    key: Any
    job: Any
    place: Any  # Of its problem among the `Families`.
    space: Space
    roles: Roles


class Patience(NamedTuple):
    """A population as it was at the last check, and whether that found the run stalled."""

    f: Any
    violation: Any
    stalled: Any


@pytree
class Runs:
    """The whole state of stacked runs. One of -1 steps has not started."""

    run: Run = saved_as("runs")
    patience: Patience | None = saved_as("watch")
    # On the host, each run's evaluations less its calls of the objectives.
    skipped_calls: Any = saved_as("spared")
    history: Any = None
    record: Any = None  # Every evaluation, minimised. An entry is written once.


class Chunk(NamedTuple):
    """Runs of equal progress that advance together. Those past `len(rows)` fill up the width."""

    rows: np.ndarray
    steps: int
    runs: Runs  # Without their history and record, whose new entries follow.
    readings: Sequence[tuple[int, Reading]] = ()  # Each with its generation.
    evaluated: Sequence[Evaluation] = ()
    is_copied: bool = False  # Whether the host has the same runs.


def _check_memory(needed: int, what: str, remedy: str = "run fewer at a time") -> None:
    """Refuse to hold more than a third of the machine's memory; saving needs a copy."""
    if needed > (limit := machine_memory() // 3):
        raise ValueError(
            f"{what} {needed / 1e9:,.1f} GB, and the limit is a third of this machine's "
            f"memory, {limit / 1e9:.1f} GB; {remedy}"
        )


def _check_record_size(needed: int, evaluations: int) -> None:
    remedy = "run fewer seeds or evaluations at a time, or keep the best points with archive="
    _check_memory(needed, f"for {evaluations:,} evaluations, record=True needs", remedy)


def check_records_fit(jobs: Sequence[Job], plan: Plan) -> None:
    """Refuse records that are too large, as far as that is known before a host problem has run."""
    count = needed = 0
    for job in jobs if plan.record else ():
        problem, most = job.problem, plan.most_evaluations(job.first_cost, job.algorithm.pop_size)
        with host_precision(problem.host):
            each = bytes_of((candidate_like(problem.space), problem._blank_aux(())))
            each += ((problem.n_obj or 2) + 1) * jax.dtypes.canonicalize_dtype(float).itemsize
        count += (own := len(plan.seeds) * (most or job.first_cost))
        needed += own * each
    _check_record_size(needed, count)


def _resized(tree: Any, runs: int, length: int) -> Any:
    """Zeros like a pytree of stacks `(runs, length, ...)`. They take memory only when written."""
    return jax.tree.map(lambda a: np.zeros((runs, length, *a.shape[2:]), a.dtype), tree)


class Batch:
    """The runs of some jobs with one `program_key`, numbered job by job and seed by seed.

    They rest in NumPy arrays, and chunks of them may be ahead of those on a device. Only the user's
    thread changes either. A chunk enters by one assignment and leaves only once it is copied, so
    that an interrupt at any place finds every run whole.
    """

    def __init__(self, jobs: Sequence[Job], plan: Plan) -> None:
        if jobs[0].algorithm._is_frugal:
            plan = plan._replace(archive=plan.archive or step.FRUGAL_ARCHIVE, record=True)
        self.jobs, self.plan, self.size = list(jobs), plan, len(jobs) * len(plan.seeds)
        self.algorithm, self.on_host = jobs[0].algorithm, jobs[0].problem.host
        self.first_cost, self.pop_size = jobs[0].first_cost, self.algorithm.pop_size
        self.compile_seconds = self.run_seconds = 0.0
        self.room = 0  # The chunks that may stay on the devices.
        problems = [job.problem for job in jobs]
        # The fresh draws of each individual for an entry of the history.
        self.draws = plan.history * max(step.draws_for(p, plan.final_draws) for p in problems)
        self.families, places = Families.of([] if self.on_host else problems)
        spaces = [problem.space for problem in problems]
        roles = [Roles.of(job.algorithm, job.problem) for job in jobs]
        own = zip(places or [(0, 0)], spaces, roles, strict=True)
        self._settings = stack(
            [Settings(None, k, at, s._padded_like(spaces), r) for k, (at, s, r) in enumerate(own)]
        )
        metrics = [one for one in map(plan.metrics, problems) if one is not None]
        rows = max((len(one.front) for one in metrics), default=0)
        self.metrics = stack([one.padded(rows) for one in metrics]) if metrics else None
        self._resting, self._ahead = self._blank(), dict[bytes, Chunk]()

    def _blank(self) -> Runs:
        plan, problem = self.plan, self.jobs[0].problem
        own, size = rows_of(self.settings(np.zeros(1, int)), 0), self.pop_size
        one, m = candidate_like(own.space), len(problem.maximize)
        x = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype), one)
        f = np.zeros((size, m), jax.dtypes.canonicalize_dtype(float))
        first = Evaluation(x, f, f[:, 0], aux=problem._blank_aux((size,)))
        run = jax.eval_shape(
            lambda *a: step.begin(*a), own.roles.keeper, own.space, own.key, first, np.int32(0)
        )
        archive = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((plan.archive, *a.shape[1:]), a.dtype), first
        )
        run = run._replace(archive=archive if plan.archive else None)
        rows = size + sum(len(part.f) for part in run.rest_of_front(self.algorithm))
        watched = np.zeros((rows, m), f.dtype)
        like = Runs(
            run,
            Patience(watched, watched[:, 0], np.False_) if plan.patience else None,
            np.int32(0) if problem.memoize or problem.skip_infeasible else None,
        )
        each = bytes_of(like) + 48 * plan.history * (plan.generations or 0)
        _check_memory(self.size * each, f"{self.size:,} runs of this size need")
        runs = jax.tree.map(lambda a: np.zeros((self.size, *a.shape), a.dtype), like)
        runs.run.state.steps[:] = -1
        if plan.archive:
            runs.run.archive.violation[:] = np.inf
        record = rows_of(runs.run.individuals, np.s_[:, :0])
        history = History(*np.zeros((3, self.size, 0))) if plan.history else None
        return replace(runs, history=history, record=record if plan.record else None)

    def settings(self, rows: np.ndarray) -> Settings:
        """The settings of some runs, stacked."""
        job, seed = np.divmod(rows, len(self.plan.seeds))
        return rows_of(self._settings, job)._replace(key=step.key_of_seed(self.plan.seeds[seed]))

    def rows_of_job(self, k: int) -> slice:
        return slice(k * len(self.plan.seeds), (k + 1) * len(self.plan.seeds))

    @property
    def budget(self) -> tuple[int, int]:
        """A run's whole generations, and the evaluations that are left after them."""
        return self.plan.budget(self.first_cost, self.pop_size)

    @property
    def progress(self) -> np.ndarray:
        """Each run's evaluations after its first population; negative before its start."""
        steps = np.array(self._resting.run.state.steps, np.int64)
        for chunk in self._ahead.values():
            steps[chunk.rows] = chunk.steps
        return steps * self.algorithm.batch_size

    @property
    def stalled(self) -> np.ndarray:
        """Whether each run has stopped improving."""
        patience = self._resting.patience
        stalled = np.zeros(self.size, bool) if patience is None else patience.stalled.copy()
        for chunk in self._ahead.values() if patience else ():
            write_rows(stalled, chunk.rows, chunk.runs.patience.stalled)  # type: ignore[union-attr]
        return stalled

    @property
    def runs(self) -> Runs:
        """All runs on the host, up to date."""
        for key, chunk in list(self._ahead.items()):
            self._copy(key, chunk)
        return self._resting

    def _copy(self, key: bytes, chunk: Chunk) -> None:
        if not chunk.is_copied:
            resting = replace(self._resting, history=None, record=None)
            write_rows(resting, chunk.rows, jax.device_get(chunk.runs))
            self._ahead[key] = chunk._replace(is_copied=True)

    def keep_ahead(self, chunks: Sequence[np.ndarray]) -> None:
        """Bring home all chunks but those of these rows, so that their runs can be grouped anew."""
        for key in self._ahead.keys() - {rows.tobytes() for rows in chunks}:
            self._copy(key, self._ahead[key])
            del self._ahead[key]

    def restore(self, runs: Runs) -> None:
        """Go on from a checkpoint."""
        self._resting = runs
        if self.jobs[0].initial is not None:  # The call that made it has settled the start's cost.
            self.first_cost = int(runs.run.evaluations[0] - self.progress[0])

    def take(self, rows: np.ndarray, width: int) -> Chunk:
        """Some runs that have made the same number of steps, from where they are."""
        if (chunk := self._ahead.get(rows.tobytes())) is not None:
            return chunk._replace(is_copied=False)
        runs = rows_of(replace(self._resting, history=None, record=None), filled(rows, width))
        return Chunk(rows, int(runs.run.state.steps[0]), runs)

    def put(self, chunk: Chunk) -> None:
        """Take in some runs that have advanced."""
        # These entries lie past the runs' progress until the chunk has entered.
        for generation, reading in jax.device_get(chunk.readings):
            entries = rows_of(self._resting.history, np.s_[:, generation])
            write_rows(entries, chunk.rows, reading.as_history())
        if chunk.evaluated:
            end = int(jax.device_get(chunk.runs.run.evaluations)[0])
            self.write_record(chunk.rows, end, concatenate(chunk.evaluated, axis=1))
        self._ahead[key := chunk.rows.tobytes()] = chunk = Chunk(*chunk[:3])
        if len(self._ahead) > self.room:
            self._copy(key, chunk)
            del self._ahead[key]

    def reserve(self, generations: int, evaluations: int) -> None:
        """Make room in each run's history and record, if they are kept, and ahead of need."""
        history, record = self._resting.history, self._resting.record
        if history is not None and (held := history.hv.shape[1]) <= generations:
            more = (0, 0), (0, max(generations + 1 - held, held))
            history = jax.tree.map(lambda part: np.pad(part, more, constant_values=np.nan), history)
        if record is not None and (held := record.violation.shape[1]) < evaluations:
            most = self.plan.most_evaluations(self.first_cost, self.pop_size)
            count = max(evaluations, most or held + held // 2)
            each = bytes_of(_resized(record, 1, 1))
            _check_record_size(self.size * count * each, self.size * count)
            old, record = record, _resized(record, self.size, count)
            write_rows(rows_of(record, np.s_[:, :held]), np.arange(self.size), old)
        self._resting = replace(self._resting, history=history, record=record)

    def write_record(self, rows: np.ndarray, end: int, new: Evaluation) -> None:
        """Enter the evaluations of some runs up to number `end`. They may lack the padding."""
        self.reserve(-1, end)
        span, record = slice(end - new.violation.shape[1], end), self._resting.record
        for held, part in zip(*map(jax.tree.leaves, (record, new.kept)), strict=True):
            held[rows, span, *map(slice, part.shape[2:])] = part[: len(rows)]

    def count_skipped_calls(self, k: int, counts: np.ndarray) -> None:
        """Note evaluations of a job's runs that took no call of the objectives."""
        if (skipped_calls := self.runs.skipped_calls) is not None:
            skipped_calls[self.rows_of_job(k)] += counts

    def exchange(self, shares: Sequence[np.ndarray], evaluations: slice) -> None:
        """Send the runs that this process has advanced to all others, and take in theirs.

        Of the record, only those `evaluations` are sent.
        """
        record = self.runs.record
        updated = jax.tree.map(np.copy, replace(self.runs, record=None))
        leaves = jax.tree.leaves((updated, rows_of(record, np.s_[:, evaluations])))
        own = b"".join(leaf[shares[jax.process_index()]].tobytes() for leaf in leaves)
        for rows, data in zip(shares, map(io.BytesIO, from_all(own)), strict=True):
            for leaf in leaves:
                old = leaf[rows]
                leaf[rows] = np.frombuffer(data.read(old.nbytes), old.dtype).reshape(old.shape)
        self._resting = replace(updated, record=record)

    def result(self, k: int) -> Result:
        """The runs of job number `k` so far, as copies, since they may go on."""
        job, runs = self.jobs[k], rows_of(self.runs, own := self.rows_of_job(k))
        entries = 1 - (-self.progress[own] // self.pop_size)
        history = rows_of(runs.history, np.s_[:, : entries.max()])
        run, history = jax.tree.map(np.copy, (runs.run, history))
        calls = None if runs.skipped_calls is None else run.evaluations - runs.skipped_calls
        if job.problem.noisy and self.draws:  # Each entry of the history has had its own.
            calls = run.evaluations + self.draws * self.pop_size * entries
        result = step.result_of(run, job.problem, job.algorithm, self.first_cost)
        if history is not None:
            result = step.with_history(result, history, job.problem, self.first_cost)
        return replace(
            result,
            seeds=self.plan.seeds,
            objective_calls=calls,
            compile_seconds=self.compile_seconds / len(self.jobs),
            run_seconds=self.run_seconds / len(self.jobs),
            evaluated=runs.record and _evaluated(runs.record, run.evaluations, job.problem),
            _fingerprint=job.identity.fingerprint,
        )


def _evaluated(values: Evaluation, counts: np.ndarray, problem: Problem) -> Evaluated:
    """Recorded runs as the user sees them. What can be large is not copied, but read-only."""

    def read_only(array: np.ndarray) -> np.ndarray:
        (view := array[:, : counts.max()]).flags.writeable = False
        return view

    x, f, violation, *_ = values = jax.tree.map(read_only, values)
    made = np.arange(counts.max()) < counts[:, None]
    f = np.where(made[..., None], f, np.nan)
    violation = violation_or_failure(np, f, violation)
    return Evaluated(problem.space._trim(x), problem._in_users_signs(f), violation, values.aux)


def make_batches(jobs: Sequence[Job], plan: Plan) -> list[Batch]:
    """The jobs, grouped by the programs that they can share. No run has started."""
    check_records_fit(jobs, plan)
    groups: dict[Hashable, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.program_key(), []).append(job)
    batches = []
    for group in groups.values():
        with host_precision(group[0].problem.host):
            batches.append(Batch(group, plan))
    return batches
