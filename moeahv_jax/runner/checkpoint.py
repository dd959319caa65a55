"""The state of a call on disk: saving it, migrating it, and going on if the call is the same."""

import contextlib
import functools
import itertools
import json
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from moeahv_jax._backend.device import ASSUMED_MEMORY, Target, choose_target, target_context
from moeahv_jax._cache.disk import IMPORTED_CODE
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._cache.traces import Trace, equations, trace_of
from moeahv_jax._cache.users_code import holds_users_code
from moeahv_jax._util.checks import check_positive, note, warn
from moeahv_jax._util.objectives import OtherObjectives
from moeahv_jax._util.parallel import is_leader
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.stacks import concatenate, on_host, rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.algorithms.chain import chain
from moeahv_jax.io import npz
from moeahv_jax.io.files import PathLike, earlier_content
from moeahv_jax.io.npz import CHECKPOINT_FORMAT
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import add_to_memo, stacked
from moeahv_jax.problems.identity import ambiguous_fingerprints, describe, outline, values_again
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real, Space, candidate_like, map_spaces
from moeahv_jax.result import Result, each_result, pack, unpack_nested
from moeahv_jax.runner import step
from moeahv_jax.runner.batch import Batch, Job, Plan, make_batches

_PROBES = 8
# So many individuals are evaluated first, which shows most edits cheaply; and then so many numbers.
FIRST_CHECKED, _CHECKED_AT_ONCE = 16, 1 << 16
# An evaluation that fails by chance is tried so often.
_RETRIES = 6
# A random function has changed if it has moved by so many times the scatter of its own values.
_SCATTERS = 5
_EPSILON = float(np.finfo(np.float32).eps)
_START_FROM_IT = "Its individuals can start new runs, as initial=mo.load(path)"
# Version 1 lists these arguments of each algorithm, which are now those of its operators.
_ARGUMENTS = "pop_size", "kappa", "indicator", "survival", "dominance_sort", "exact", "samples"
# Version 2 lists the numbers that MOEA-HV+ was tuned to, which no call could choose.
_TUNED = {
    "local",
    "least_crossed",
    "least_stepped",
    "least_of_a_source",
    "midpoints",
    "jumps",
    "pressure",
}

# Before version 6 the layout of `Weights` had another hash. Evaluating again shows a change in it.
_LAYOUT_HASH = re.compile(r'(?<="layout": ")\w{24}|(?<= arrays, )\w{24}')


def _first_difference(saved: Any, wanted: Any, where: str) -> str | None:
    """The first setting that differs, in words."""
    if isinstance(saved, dict) and isinstance(wanted, dict):
        pairs = [(key, saved.get(key), wanted.get(key)) for key in saved | wanted]
    elif isinstance(saved, list) and isinstance(wanted, list) and len(saved) == len(wanted):
        pairs = [(where, *pair) for pair in zip(saved, wanted, strict=True)]
    else:
        return None if saved == wanted else f"{where} was {saved!r:.80}, and is now {wanted!r:.80}"
    return next(filter(None, (_first_difference(a, b, key) for key, a, b in pairs)), None)


def _settings_of(jobs: Sequence[Job], plan: Plan) -> dict[str, Any]:
    """What a checkpoint must have been made with. The budget and `fuse` are not among it."""
    settings = {
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
        "seeds": plan.seeds,
        "jobs": [
            {
                "problem": outline(job.problem),
                "algorithm": job.algorithm,
                "initial": job.initial and on_host(job.initial.x),
            }
            for job in jobs
        ],
        "archive": plan.archive,
        "history": plan.history,
        "ref": plan.recorded_ref,
        "patience": plan.patience,
        "record": plan.record or None,
        "tolerance": plan.tolerance if plan.patience else None,
    }
    return json.loads(json.dumps(describe(settings)))


def saved_settings(path: PathLike) -> dict[str, Any]:
    """The settings in a checkpoint. They are empty if there is no checkpoint yet."""
    if (content := earlier_content(path)) is None:
        return {}
    return npz.read(content, [CHECKPOINT_FORMAT])[1].get("settings") or {}


def saved_algorithms(path: PathLike) -> list[Algorithm]:
    """The algorithms of a checkpoint's jobs with default settings, if all are built in."""
    settings = saved_settings(path)
    try:
        saved = [job["algorithm"] for job in settings["jobs"]]
        sizes = ({k: one[k] for k in ("pop_size", "batch") if k in one} for one in saved)
        return [ALGORITHMS[one["name"]](**own) for one, own in zip(saved, sizes, strict=True)]
    except (KeyError, TypeError, ValueError):  # `Checkpoint` then names what differs.
        return []


class _Described:
    """Stands for a value of which the file has only the description."""

    def __init__(self, description: Any) -> None:
        self._description = description

    def __call__(self, *_: Any) -> Any:
        raise TypeError("a description cannot be called")


def _rebuilt(old: dict[str, Any]) -> Algorithm:
    if old["name"] == "chain":
        return chain(*map(_rebuilt, old["stages"]), switch_at=old["switch_at"])
    own = old["stages"][0] if old["name"] == "moea_hv" else old
    options = {name: own[name] for name in _ARGUMENTS if name in own}
    if "variation" in own:
        options["variation"] = _Described(own["variation"])
    if old["name"] == "moea_hv":
        del options["dominance_sort"]
        options["ibea_generations"] = old["switch_at"][0]
    return ALGORITHMS[old["name"]](**options)


def _with_directions(new: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    if "stages" in old:
        return new | {"stages": list(map(_with_directions, new["stages"], old["stages"]))}
    if "directions" in old:
        return new | {"survival": new["survival"] | {"directions": old["directions"]}}
    return new


def _without_tuning(old: dict[str, Any]) -> dict[str, Any]:
    if "stages" in old:
        return old | {"stages": list(map(_without_tuning, old["stages"]))}
    return {k: v for k, v in old.items() if k not in _TUNED or not old.keys() >= _TUNED}


def _migrated_settings(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """The settings that the same call would save today."""

    def migrated(old: dict[str, Any]) -> dict[str, Any]:
        if version == 1:
            return _with_directions(describe(_rebuilt(old)), old)
        return _without_tuning(old) if version == 2 else old

    jobs = [job | {"algorithm": migrated(job["algorithm"])} for job in settings["jobs"]]
    return settings | {"jobs": jobs}


def _difference(saved: Any, version: int, wanted: dict[str, Any]) -> str | None:
    """The first setting of a call that a file of some version does not have."""
    with contextlib.suppress(KeyError, TypeError, ValueError):  # It differs, then.
        saved = _migrated_settings(saved, version)
    if version < 6:
        saved, wanted = json.loads(_LAYOUT_HASH.sub("", json.dumps([saved, wanted])))
    return _first_difference(saved, wanted, "the call")


def _table_of(values: Any) -> np.ndarray:
    """Objectives and violation side by side in float64, with NaN throughout a row that failed."""
    table = np.column_stack(values[1:3]).astype(float)
    return np.where(np.isfinite(table).all(axis=1, keepdims=True), table, np.nan)


def _typical(table: np.ndarray) -> np.ndarray:
    sound = table[~np.isnan(table[:, 0])]
    return np.median(np.abs(sound), axis=0) if len(sound) else np.zeros(table.shape[1])


def _host_tolerance(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """How far a host function's values, saved in `dtype`, may differ on another machine."""
    size = np.fmax(np.abs(stored), _typical(stored))
    spread = np.fmax.reduce(stored) - np.fmin.reduce(stored)
    return np.fmax(16 * np.finfo(dtype).eps * size, np.fmin(16 * _EPSILON * size, 1e-3 * spread))


def _jax_tolerance(problem: Problem, stored: np.ndarray, probes: Any, from_gpu: bool) -> np.ndarray:
    """How far a JAX function's values may differ with another compiler or device.

    A small value may be a difference of large ones, whose size the random `probes` show.
    """
    size = np.fmax(np.abs(stored), np.maximum(_typical(stored), _typical(_table_of(probes))))
    size[:, -1] = np.maximum(size[:, -1], 1)  # No feasible probe shows a constraint's scale.
    products = ("dot_general", "conv_general_dilated")
    steps = equations(problem._in_jax.jaxpr(problem.params)) if from_gpu else ()
    in_tf32 = probes.f.dtype == np.float32 and any(s.primitive.name in products for s in steps)
    return size * (1e-2 if in_tf32 else 100 * np.finfo(probes.f.dtype).eps)


def _probes_differ(saved: Evaluation, now: Evaluation) -> bool:
    """Whether a JAX function has other values at the saved probes."""
    old, new = _table_of(saved), _table_of(now)
    tolerance = 100 * np.finfo(now.f.dtype).eps * np.fmax.reduce(np.abs(new), initial=0)
    return old.shape != new.shape or not np.isclose(old, new, 0, tolerance, equal_nan=True).all()


def _has_changed(
    stored: np.ndarray,
    evaluate: Callable[[np.ndarray], np.ndarray],
    tolerance: np.ndarray,
    noisy: bool = False,
) -> bool:
    """Whether `evaluate(rows)` contradicts a stored table by more than rounding and chance do."""
    rows, known = np.arange(len(stored)), ~np.isnan(stored[:, 0])
    first = evaluate(rows)
    for _ in range(0 if noisy else _RETRIES):
        if len(lost := rows[known & np.isnan(first[:, 0])]):
            first[lost] = evaluate(lost)
    both = known & ~np.isnan(first[:, 0])
    if both.sum() < (known.sum() / 4 if noisy else known.sum()):
        return True
    gaps, tolerance = np.abs(first - stored)[both], tolerance[both]
    if (gaps <= tolerance).all():
        return False
    repeats = np.abs(evaluate(rows) - first)
    scatter = np.nansum(repeats, axis=0) / np.maximum((~np.isnan(repeats)).sum(axis=0), 1)
    beyond = gaps > _SCATTERS * scatter + tolerance
    return bool(
        np.where(noisy | (scatter > 0), beyond.mean(axis=0) > 0.5, beyond.any(axis=0)).any()
    )


class _SavedJob:
    """Job number `k` of a restored batch, whose problem can be held against its saved values."""

    def __init__(self, batch: Batch, k: int) -> None:
        self.batch, self.k, self.job = batch, k, batch.jobs[k]
        self._run = run = rows_of(batch.runs.run, batch.rows_of_job(k))
        memory = jax.tree.leaves(run.state.memory, is_leaf=lambda p: isinstance(p, Population))
        archive = [Population(*run.archive[:3])] if run.archive else []
        parts = [run.state.population, *archive, *(p for p in memory if type(p) is Population)]
        individuals, size = concatenate(parts, axis=1), batch.pop_size
        # The population, the archive's rows that are in use, and any that the algorithm remembers.
        used = np.ones(individuals.violation.shape, bool)
        used[:, size : size + batch.plan.archive] = archive[0].feasible if archive else True
        self._places = np.nonzero(used)
        x, f, violation = rows_of(individuals, self._places)
        self.individuals = Evaluation(self.job.problem.space._trim(x), f, violation)

    def _values(self, x: Any, keys: Any, runs: np.ndarray) -> Evaluation:
        """Fresh, minimised values of candidates from some runs, whose calls are counted."""
        problem = self.job.problem
        with contextlib.nullcontext() if problem.host else jax.default_matmul_precision("highest"):
            fresh = problem._minimised(values_again(problem, x, keys, None))
        if fresh.simulated is not None:
            calls = np.bincount(runs, fresh.simulated, len(self._run.evaluations))
            self.batch.count_skipped_calls(self.k, -calls.astype(int))
        return fresh

    def individuals_differ(self, tolerance: np.ndarray) -> bool:
        """Evaluate all individuals again. Their aux is renewed, since it may have changed alone."""
        stored, pop_size, run = _table_of(self.individuals), self.batch.pop_size, self._run
        size = max(pop_size, _CHECKED_AT_ONCE // self.job.problem.n_var)
        spans = [(run.aux, 0, pop_size)]
        spans += [(run.archive.aux, pop_size, self.batch.plan.archive)] if run.archive else []

        def evaluate(part: np.ndarray, some: np.ndarray) -> np.ndarray:
            rows = part[some]
            runs, places = (axis[rows] for axis in self._places)
            fresh = self._values(rows_of(self.individuals.x, rows), None, runs)
            sound = ~np.isnan((table := _table_of(fresh))[:, 0])
            for aux, first, count in spans:
                own = sound & (first <= places) & (places < first + count)
                for old, new in zip(*map(jax.tree.leaves, (aux, fresh.aux)), strict=True):
                    old[runs[own], places[own] - first] = new[own]
            return table

        first = FIRST_CHECKED if self.job.problem.host else size
        return any(
            _has_changed(stored[rows], functools.partial(evaluate, rows), tolerance[rows])
            for rows in np.split(np.arange(len(stored)), range(first, len(stored), size))
        )

    def draws_differ(self, draws: Evaluation | None, keys: Any, dtype: np.dtype) -> bool:
        """Repeat some draws of a noisy host problem. An older file has only its lucky survivors."""
        draws = draws or rows_of(self.individuals, np.s_[:FIRST_CHECKED])
        stored, generator = _table_of(draws), np.random.default_rng(0)

        def evaluate(rows: np.ndarray) -> np.ndarray:
            new = generator.integers(2**32, size=(len(rows), 2), dtype=np.uint32)
            return _table_of(self._values(draws.x, new if keys is None else keys, 0 * rows))

        return _has_changed(stored, evaluate, _host_tolerance(stored, dtype), noisy=True)


_evaluate = backend_jit(Problem._minimised_values)


@backend_jit
def _sample(space: Space) -> Any:
    return space.sample(jax.random.key(0), _PROBES)


def _probed(problem: Problem, x: Any) -> Evaluation:
    """A JAX problem's values at a few candidates. They outlast JAX's versions and devices."""
    keys = np.arange(2 * _PROBES, dtype=np.uint32).reshape(-1, 2) if problem.noisy else None
    with jax.default_matmul_precision("highest"):  # A GPU's TF32 would look like an edit.
        return jax.device_get(_evaluate(problem, x, keys))


def _named_leaves(tree: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        steps = (jax.tree_util.keystr((entry,), simple=True) for entry in path)
        yield prefix + "/".join(map(npz.safe_name, steps)), leaf


def _in_dtype_of(like: np.ndarray, array: np.ndarray) -> np.ndarray:
    return array.astype(like.dtype, copy=False)


def _releases() -> list[str]:
    return [jax.__version__, IMPORTED_CODE]


def _memoizing(jobs: Sequence[Job]) -> dict[str, Job]:
    """By the prefix of its arrays, a job of each problem whose memoized outcomes are saved.

    They are too many to evaluate again, so the problem needs a fingerprint of its own.
    """
    jobs = [job for job in jobs if job.memo is not None]
    fingerprints = [job.identity.fingerprint for job in jobs]
    unfit = {None, *ambiguous_fingerprints([job.problem for job in jobs], fingerprints)}
    pairs = zip(fingerprints, jobs, strict=True)
    return {f"seen{fingerprint}/": job for fingerprint, job in pairs if fingerprint not in unfit}


class Checkpoint:
    """A checkpoint file. Whatever is wrong with it or its place is raised before anything runs."""

    def __init__(
        self,
        path: PathLike,
        interval: float,
        problems: Sequence[Problem],
        jobs: Sequence[Job],
        plan: Plan,
    ) -> None:
        self._path, self._last = Path(path), -np.inf
        self._interval = interval and check_positive("checkpoint_every", interval)
        self._jobs, self._plan, self._settings = jobs, plan, _settings_of(jobs, plan)
        self._about: dict[str, Any] = {}
        self._arrays: npz.Arrays = {}
        if (content := earlier_content(path)) is not None:
            _, self._about, self._arrays = npz.read(content, [CHECKPOINT_FORMAT])
            saved, version = self._about.get("settings"), int(self._arrays["version"])
            if difference := _difference(saved, version, self._settings):
                raise self._refusal(f"was made with other settings: {difference}")
            self._recall()
        # What shows later whether the problems and the user's algorithms are the same.
        self._probes = {k: a for k, a in self._arrays.items() if k.startswith(("probe", "draws"))}
        self._users_code: dict[int, str | None] = {}
        self._problems = problems
        for number, problem in enumerate(() if self.resumes else problems):
            if not problem.host:
                x = jax.device_get(_sample(problem.space))
                self._probes.update(_named_leaves(x, f"probe{number}/x"))
                self._probes.update(_named_leaves(_probed(problem, x)[1:3], f"probe{number}/"))

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"the checkpoint {self._path} {cause}; use another path, or delete it")

    def _stored(self, like: Any, prefix: str) -> Any:
        try:
            leaves = [self._arrays[name] for name, _ in _named_leaves(like, prefix)]
        except KeyError as error:
            raise self._refusal(f"is damaged: it lacks {error}") from None
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _probes_of(self, job: Job) -> tuple[Evaluation, Evaluation]:
        """A JAX problem's values at the saved probes: as they were saved, and as they are now."""
        prefix = f"probe{job.number * len(self._problems) // len(self._jobs)}/"
        x = self._stored(candidate_like(job.problem.space), prefix + "x")
        return Evaluation(x, *self._stored((0, 0), prefix)), _probed(job.problem, x)

    def _has_other_values(self, saved: _SavedJob, result: Result) -> bool:
        """Whether a job's problem has been edited. Host code is called only if it must be."""
        job, problem = saved.job, saved.job.problem
        is_same = (
            result._fingerprint is not None and result._fingerprint == job.identity.fingerprint
        )
        if is_same and (problem.host or problem.version is None):
            return False
        stored = _table_of(saved.individuals)
        if not problem.host:
            old, new = self._probes_of(job)
            if _probes_differ(old, new):
                return True
            if is_same or problem.noisy:
                return False
            tolerance = _jax_tolerance(problem, stored, new, self._about.get("accelerator", False))
        else:
            tolerance = _host_tolerance(stored, result.f.dtype)
        if not job.identity.pure:
            note(
                f"{problem.name!r} may have changed since the checkpoint, so saved candidates are "
                "evaluated again; an unchanged version= in the Problem avoids that"
            )
        if not problem.noisy:
            return saved.individuals_differ(tolerance)
        prefix, like = f"draws{job.number}/", (Evaluation(saved.individuals.x, 0, 0), 0)
        is_saved = bool(npz.under(prefix, self._arrays))
        draws, keys = self._stored(like, prefix) if is_saved else (None, None)
        return saved.draws_differ(draws, keys, result.f.dtype)

    def _digest_of_users_code(self, job: Job) -> str | None:
        if job.number not in self._users_code:
            own = holds_users_code(job.algorithm) or None
            trace = own and trace_of_users_work(
                job.problem, job.algorithm, len(job.problem.maximize)
            )
            self._users_code[job.number] = trace.digest() if trace else None
        return self._users_code[job.number]

    def _check_algorithm(self, job: Job) -> None:
        """Refuse an edit of the user's part of an algorithm. Traces differ between releases."""
        if not holds_users_code(job.algorithm):
            return
        if self._about.get("releases") != _releases():
            note(
                f"{self._path} was saved with another release of JAX or moeahv_jax, so your code "
                f"in {job.algorithm.name!r} is recognised by its names and settings alone"
            )
        elif self._about["users_code"][str(job.number)] != self._digest_of_users_code(job):
            raise self._refusal(
                f"was made with other code of yours in {job.algorithm.name!r}, such as an operator "
                f"or an optimiser. {_START_FROM_IT}"
            )

    @property
    def resumes(self) -> bool:
        """Whether the file holds runs. One of a failed start holds only its finished outcomes."""
        return bool(self._about) and "unstarted" not in self._about

    def resume(self) -> list[Batch]:
        """The batches where they were, with values that belong to today's problems."""
        results = self._saved_results()
        jobs = [
            job.with_inferred_outputs(result.f, result.objective_names, result.aux)
            for job, result in zip(self._jobs, results, strict=True)
        ]
        self._restore(batches := make_batches(jobs, self._plan))
        for batch in batches:
            for k, job in enumerate(batch.jobs):
                self._check_algorithm(job)
                with host_precision(job.problem.host):
                    self._confirm(_SavedJob(batch, k), results[job.number])
        return batches

    def _confirm(self, saved: _SavedJob, result: Result) -> None:
        """Refuse a job whose problem has been edited, and otherwise give it back its record."""
        problem = saved.job.problem
        try:
            edited = self._has_other_values(saved, result)
        except OtherObjectives:
            edited = True
        if edited:
            raise self._refusal(
                f"was made with other objectives or constraints of {problem.name!r}. "
                + _START_FROM_IT
            )
        if (record := result.evaluated) is not None:
            aux = problem._aux_form and problem._aux_form.restored(record.aux)
            values, batch = problem._minimised(Evaluation(*record[:3], aux=aux)), saved.batch
            rows = np.arange(batch.size)[batch.rows_of_job(saved.k)]
            batch.write_record(rows, record.violation.shape[1], values)

    def _saved_results(self) -> list[Result]:
        try:
            return each_result(unpack_nested(self._about["results"], self._arrays))
        except (KeyError, TypeError, AttributeError) as error:
            raise self._refusal(f"is damaged: it lacks {error}") from None

    def _migrate_state(self, batch: Batch, prefix: str) -> None:
        """Bring the arrays of a batch from an earlier version to today's."""
        arrays, version, state = self._arrays, self._arrays["version"], batch.runs.run.state
        # Where skipped calls were not counted, there were none.
        arrays.setdefault(f"{prefix}spared", np.zeros(batch.size, np.int32))
        if (igd := arrays.get(f"{prefix}history/igd")) is not None:  # IGD+ begins where it is new.
            arrays.setdefault(f"{prefix}history/igd_plus", np.full_like(igd, np.nan))
        if version < 3:  # These parts of a state were not there, so they begin now.
            population = self._stored(state.population, f"{prefix}runs/state/population/")
            first = Evaluation(*jax.tree.map(_in_dtype_of, state.population, population))
            own = batch.settings(np.arange(batch.size))
            begin = jax.vmap(step.begin, (0, 0, 0, 0, None))
            with host_precision(batch.on_host):
                state = begin(own.roles.keeper, own.space, own.key, first, 0).state
                state = jax.tree.map(np.array, state)
            parts = {"memory": state.memory, "first_ranges": state.first_ranges}
            self._arrays = arrays = dict(_named_leaves(parts, f"{prefix}runs/state/")) | arrays
        if version < 6:  # The archive's aux followed the population's.
            for name, aux in npz.under(f"{prefix}runs/aux", arrays).items():
                halves = np.split(aux, [batch.pop_size], axis=1)
                arrays[f"{prefix}runs/aux{name}"], arrays[f"{prefix}runs/archive/aux{name}"] = (
                    halves
                )

    def _restore(self, batches: Sequence[Batch]) -> None:
        for k, (batch, seconds) in enumerate(zip(batches, self._about["run_seconds"], strict=True)):
            self._migrate_state(batch, prefix := f"fleet{k}/")
            blank = replace(batch.runs, record=None)  # Its result holds that.
            # Before version 5, histories and the runs of host problems could be in float32.
            saved = jax.tree.map(_in_dtype_of, blank, self._stored(blank, prefix))
            batch.restore(replace(saved, record=batch.runs.record))
            (generations, rest), batch.run_seconds = batch.budget, seconds
            if (progress := batch.progress.max()) > generations * batch.pop_size + rest:
                raise self._refusal(
                    f"has run {progress // batch.pop_size:,} generations, "
                    f"past the {generations:,} of this call"
                )

    def _recall(self) -> None:
        """Take in the outcomes that problems had memoized under their present fingerprints."""
        for prefix, job in _memoizing(self._jobs).items():
            if job.memo is not None and (saved := npz.under(prefix, self._arrays)):
                about = json.loads(str(saved.get("about", "{}")))
                aux, names = npz.unflatten(about.get("aux"), saved), about.get("objective_names")
                values = Evaluation(None, saved["f"], saved["violation"], aux=aux, names=names)
                add_to_memo(job.memo, map(bytes, saved["names"]), values)

    @property
    def due(self) -> bool:
        return is_leader() and time.monotonic() - self._last >= self._interval

    def _outcomes(self) -> npz.Arrays:
        """The outcomes that the problems' memos hold."""
        arrays: npz.Arrays = {}
        for prefix, job in _memoizing(self._jobs).items():
            if job.memo:
                # An outcome of a wrong shape ends the runs.
                with contextlib.suppress(ValueError), host_precision():
                    values = stacked(None, list(job.memo.values()), job.problem._outputs)
                    count = len(job.memo)
                    seen, about = npz.flatten({"aux": values.aux})
                    seen |= {
                        "names": np.frombuffer(b"".join(job.memo), np.uint8).reshape(count, -1),
                        "f": values.f,
                        "violation": values.violation,
                        "about": np.array(json.dumps(about | {"objective_names": values.names})),
                    }
                    arrays.update({prefix + name: array for name, array in seen.items()})
        return arrays

    @contextlib.contextmanager
    def keeping_outcomes(self) -> Iterator[None]:
        """For work during which the runs are not saved: an exception adds the memos to the file."""
        try:
            yield
        except BaseException:
            if outcomes := self._outcomes():
                about, arrays = {"settings": self._settings, "unstarted": True}, npz.Arrays()
                if (content := earlier_content(self._path)) is not None:
                    _, about, arrays = npz.read(content, [CHECKPOINT_FORMAT])
                version = int(arrays.pop("version", 0))
                arrays = {k: a for k, a in arrays.items() if k not in ("format", "about")}
                self._write(about, arrays | outcomes, version)
            raise

    def save(self, batches: Sequence[Batch], results: Any) -> None:
        """Write the batches, and beside them the results so far, for `load`."""
        arrays, numbers = self._probes | self._outcomes(), itertools.count()
        for k, batch in enumerate(batches):
            arrays.update(_named_leaves(replace(batch.runs, record=None), f"fleet{k}/"))
        jobs = [job for batch in batches for job in batch.jobs]
        for job in jobs:
            arrays.update(_named_leaves(job.first_draws, f"draws{job.number}/"))

        def entry(result: Any) -> Any:
            if isinstance(result, list):
                return [entry(part) for part in result]
            if isinstance(result, dict):
                return {"labelled": [[str(label), entry(part)] for label, part in result.items()]}
            (about, own), prefix = pack(result), f"result{next(numbers)}/"
            arrays.update({prefix + name: array for name, array in own.items()})
            return about | {"prefix": prefix}

        about = {"settings": self._settings, "results": entry(results)}
        about["run_seconds"] = [batch.run_seconds for batch in batches]
        about["users_code"] = {job.number: self._digest_of_users_code(job) for job in jobs}
        about["releases"] = _releases()
        on_accelerator = choose_target().accelerator
        about["accelerator"] = on_accelerator or self._about.get("accelerator", False)
        self._write(about, arrays)

    def _write(self, about: dict[str, Any], arrays: npz.Arrays, version: int | None = None) -> None:
        """A file that cannot be replaced for now, as while Windows reads it, ends no run."""
        try:
            npz.write(self._path, CHECKPOINT_FORMAT, about, arrays, version)
        except OSError as error:
            warn(f"the checkpoint {self._path} could not be written, and stays as it was: {error}")
        self._last = time.monotonic()


def trace_of_users_work(problem: Problem, algorithm: Algorithm, n_obj: int) -> Trace:
    """What the user's code within an algorithm does on a problem. It is alike on all devices."""
    space = problem.space
    algorithm = algorithm if problem._is_constrained else algorithm.without_constraints()
    size, count, rows = algorithm.pop_size, algorithm.batch_size, n_obj + problem._is_constrained

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))

    def stack(count: int) -> Population:
        x = jax.tree.map(lambda a: a.update(shape=(count, *a.shape)), candidate_like(space))
        return Population(x, like(count, n_obj), like(count))

    def slopes(part: Any) -> Any:
        return like(count, rows, *part.shape) if isinstance(part, Real) else None

    key = step.key_of_seed(np.uint32(0))
    with host_precision(problem.host), target_context(Target(False, ASSUMED_MEMORY)):
        state = jax.eval_shape(lambda *a: algorithm._first_state(*a)[0], key, space, stack(size))
        jacobian = map_spaces(slopes, space) if algorithm.needs_jacobian else None
        work = jax.make_jaxpr(lambda *arguments: algorithm._users_work(*arguments))
        return trace_of(work(key, state, stack(count), jacobian))
