"""The state of a call on disk, from which the same call goes on."""

import contextlib
import itertools
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from moeahv_jax._cache.jit import scoped_jit
from moeahv_jax._cache.own_code import holds_users_code
from moeahv_jax._cache.program_keys import IMPORTED_CODE
from moeahv_jax._util.checks import check_positive
from moeahv_jax._util.notices import note, warn
from moeahv_jax._util.objective_names import OtherObjectives
from moeahv_jax._util.processes import is_leader
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.io import npz
from moeahv_jax.io.atomic import PathLike, earlier_content
from moeahv_jax.io.npz import CHECKPOINT_FORMAT
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import remember, stacked
from moeahv_jax.problems.identity import ambiguous_fingerprints
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Space, candidate_like
from moeahv_jax.result import Result, pack, unpack
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.batch import Batch, make_batches
from moeahv_jax.runner.checkpoint.migration import migrated_settings
from moeahv_jax.runner.checkpoint.resume import (
    SavedJob,
    host_tolerance,
    jax_tolerance,
    probes_differ,
    table_of,
)
from moeahv_jax.runner.checkpoint.settings import first_difference, settings_of
from moeahv_jax.runner.jobs import Job, trace_of_users_work
from moeahv_jax.runner.state import Snapshot

_PROBES = 8
# The names of a batch and of the parts of its snapshot, which are part of the format.
_BATCH_PREFIX, _SAVED_NAMES = "fleet{}/", ("runs", "watch", "history", "spared")
# Earlier versions lack parts of a run's state.
_FIRST_WITH_WHOLE_STATE = 3
_START_FROM_IT = "Its individuals can start new runs, as initial=mo.load(path)"
_evaluate = scoped_jit(Problem._minimised_values)


@scoped_jit
def _sample(space: Space) -> Any:
    return space.sample(jax.random.key(0), _PROBES)


def _probed(problem: Problem, x: Any) -> Evaluation:
    """A JAX problem's values at a few candidates. They outlast JAX's versions and devices."""
    keys = np.arange(2 * _PROBES, dtype=np.uint32).reshape(-1, 2) if problem.noisy else None
    with jax.default_matmul_precision("highest"):  # A GPU's TF32 would look like an edit.
        return jax.device_get(_evaluate(problem, x, keys))


def _named_leaves(tree: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        steps = (jax.tree_util.keystr((step,), simple=True) for step in path)
        yield prefix + "/".join(map(npz.safe_name, steps)), leaf


def _in_dtype_of(like: np.ndarray, array: np.ndarray) -> np.ndarray:
    return array.astype(like.dtype, copy=False)


def _releases() -> list[str]:
    return [jax.__version__, IMPORTED_CODE]


def _as_saved(batch: Batch) -> dict[str, Any]:
    return dict(zip(_SAVED_NAMES, batch.snapshot(), strict=True))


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
        self._jobs, self._plan, self._settings = jobs, plan, settings_of(jobs, plan)
        self._about: dict[str, Any] = {}
        self._arrays: npz.Arrays = {}
        if (content := earlier_content(path)) is not None:
            _, self._about, self._arrays = npz.read(content, [CHECKPOINT_FORMAT])
            saved = self._about.get("settings")
            with contextlib.suppress(KeyError, TypeError, ValueError):  # It differs, then.
                saved = migrated_settings(saved, int(self._arrays["version"]))  # type: ignore[arg-type]
            if difference := first_difference(saved, self._settings, "the call"):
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

    def _has_other_values(self, saved: SavedJob, result: Result) -> bool:
        """Whether a job's problem has been edited. Host code is called only if it must be."""
        job, problem = saved.job, saved.job.problem
        is_same = (
            result._fingerprint is not None and result._fingerprint == job.identity.fingerprint
        )
        if is_same and (problem.host or problem.version is None):
            return False
        stored = table_of(saved.individuals)
        if not problem.host:
            old, new = self._probes_of(job)
            if probes_differ(old, new):
                return True
            if is_same or problem.noisy:
                return False
            tolerance = jax_tolerance(problem, stored, new, self._about.get("accelerator", False))
        else:
            tolerance = host_tolerance(stored, result.f.dtype)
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
            job.settled(result.f, result.objective_names, result.aux, self._plan)
            for job, result in zip(self._jobs, results, strict=True)
        ]
        self._restore(batches := make_batches(jobs, self._plan))
        for batch in batches:
            for k, job in enumerate(batch.jobs):
                self._check_algorithm(job)
                with host_precision(job.problem.host):
                    self._confirm(SavedJob(batch, k), results[job.number])
        return batches

    def _confirm(self, saved: SavedJob, result: Result) -> None:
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
            saved.batch.record_earlier(
                saved.k, problem._minimised(Evaluation(*record[:3], aux=aux))
            )

    def _saved_results(self) -> list[Result]:
        try:
            entries = np.ravel(self._about["results"])
            return [unpack(entry, npz.under(entry["prefix"], self._arrays)) for entry in entries]
        except (KeyError, TypeError, AttributeError) as error:
            raise self._refusal(f"is damaged: it lacks {error}") from None

    def _complete_state(self, batch: Batch, prefix: str) -> None:
        """Begin, from the saved populations, what a state did not hold in an earlier version."""
        state, path = batch.snapshot().runs.state, prefix + "runs/state/"
        populations = self._stored(state.population, path + "population/")
        populations = jax.tree.map(_in_dtype_of, state.population, populations)
        for job in range(len(batch.jobs)):
            batch.begin(job, rows_of(Evaluation(*populations), batch.stack.rows_of_job(job)), 0)
        state = batch.snapshot().runs.state
        for name, array in _named_leaves(
            {"memory": state.memory, "first_ranges": state.first_ranges}, path
        ):
            self._arrays.setdefault(name, array)

    def _restore(self, batches: Sequence[Batch]) -> None:
        for k, (batch, seconds) in enumerate(zip(batches, self._about["run_seconds"], strict=True)):
            blank, prefix = _as_saved(batch), _BATCH_PREFIX.format(k)
            # Where skipped calls were not counted, there were none.
            self._arrays.setdefault(f"{prefix}spared", np.zeros(batch.size, np.int32))
            if self._arrays["version"] < _FIRST_WITH_WHOLE_STATE:
                with host_precision(batch.stack.on_host):
                    self._complete_state(batch, prefix)
            # Before version 5, histories and the runs of host problems could be in float32.
            saved = jax.tree.map(_in_dtype_of, blank, self._stored(blank, prefix))
            batch.restore(Snapshot(*(saved[name] for name in _SAVED_NAMES)), seconds)
            if (n_evals := batch.n_evals.max()) > batch.generations * batch.pop_size + batch.rest:
                raise self._refusal(
                    f"has run {n_evals // batch.pop_size:,} generations, "
                    f"past the {batch.generations:,} of this call"
                )

    def _recall(self) -> None:
        """Take in the outcomes that problems had memoized under their present fingerprints."""
        for prefix, job in _memoizing(self._jobs).items():
            if job.memo is not None and (saved := npz.under(prefix, self._arrays)):
                about = json.loads(str(saved.get("about", "{}")))
                aux, names = npz.unflatten(about.get("aux"), saved), about.get("objective_names")
                values = Evaluation(None, saved["f"], saved["violation"], aux=aux, names=names)
                remember(job.memo, map(bytes, saved["names"]), values)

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
            arrays.update(_named_leaves(_as_saved(batch), _BATCH_PREFIX.format(k)))
        jobs = [job for batch in batches for job in batch.jobs]
        for job in jobs:
            arrays.update(_named_leaves(job.first_draws, f"draws{job.number}/"))

        def entry(result: Any) -> Any:
            if isinstance(result, list):
                return [entry(part) for part in result]
            (about, own), prefix = pack(result), f"result{next(numbers)}/"
            arrays.update({prefix + name: array for name, array in own.items()})
            return about | {"prefix": prefix}

        about = {"settings": self._settings, "results": entry(results)}
        about["run_seconds"] = [batch.run_seconds for batch in batches]
        about["users_code"] = {job.number: self._digest_of_users_code(job) for job in jobs}
        about["releases"] = _releases()
        on_accelerator = batches[0].placement.target.accelerator
        about["accelerator"] = on_accelerator or self._about.get("accelerator", False)
        self._write(about, arrays)

    def _write(self, about: dict[str, Any], arrays: npz.Arrays, version: int | None = None) -> None:
        """A file that cannot be replaced for now, as while Windows reads it, ends no run."""
        try:
            npz.write(self._path, CHECKPOINT_FORMAT, about, arrays, version)
        except OSError as error:
            warn(f"the checkpoint {self._path} could not be written, and stays as it was: {error}")
        self._last = time.monotonic()
