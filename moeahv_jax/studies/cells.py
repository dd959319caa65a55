"""The cells of a study, each one algorithm on one problem: run, or read from disk.

A file's name holds a hash of the settings. It goes on with the trace of an algorithm that has the
user's code in it, and with the time of saving if the problem has no fingerprint.
"""

import contextlib
import functools
import json
import re
import time
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from moeahv_jax._cache.users_code import holds_users_code
from moeahv_jax._util.checks import note, quoted
from moeahv_jax._util.hashing import hash_of
from moeahv_jax._util.objectives import OtherObjectives
from moeahv_jax._util.parallel import from_leader, read_by_leader
from moeahv_jax._util.progress import ProgressBar
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.io.files import PathLike, check_writable, earlier_content
from moeahv_jax.problems.host import Memo
from moeahv_jax.problems.identity import (
    agree,
    ambiguous_fingerprints,
    conventions,
    describe,
    digest,
    identity_of,
    outline,
    values_again,
)
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result, load
from moeahv_jax.runner.batch import Job, Plan
from moeahv_jax.runner.checkpoint import trace_of_users_work
from moeahv_jax.runner.drive import compile_all, drive, run_partial_generation
from moeahv_jax.runner.minimize import final_result, make_jobs, start_drivers

_EDITION = 7  # Raise it when a change outdates the cells on users' disks.


class CellFile(NamedTuple):
    """What decides the name of a cell's file."""

    problem: Problem
    algorithm: Algorithm
    fingerprint: str | None
    prefix: str

    def stem(self, n_obj: int) -> str | None:
        """The name up to any time of saving; None if the algorithm cannot be recognised."""
        if not holds_users_code(self.algorithm):
            return self.prefix
        trace = trace_of_users_work(self.problem, self.algorithm, n_obj)
        return None if trace.opaque else f"{self.prefix}-{trace.digest()}"


def cell_file(cell: "Cell", fingerprint: str | None) -> CellFile:
    """A cell that was made with other settings has another prefix, and so is never found."""
    problem, algorithm, plan = cell
    history = [plan.recorded_ref] if plan.history else []
    settings = describe([algorithm, plan.evaluations, plan.seeds, _EDITION, *history])
    of_problem = fingerprint or digest([outline(problem), conventions(problem)])
    numbers = hash_of(jax.tree.leaves(algorithm))
    label = re.sub(r"[^A-Za-z0-9_-]+", "_", f"{problem.name[:40]}-{algorithm.name[:40]}")
    prefix = f"{label}-{digest([settings, of_problem, numbers])}"
    return CellFile(problem, algorithm, fingerprint, prefix)


def _holds_values_of(problem: Problem, result: Result) -> bool:
    """Whether a problem without noise gives the values that stacked runs have."""
    stored = result.x, result.f, result.violation
    stored = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), stored)
    memo = Memo() if problem.memoize else None

    def matches(x: Any, f: np.ndarray, violation: np.ndarray) -> bool:
        fresh = values_again(problem._with_n_obj(f.shape[1]), x, None, memo)
        if problem.host and (fresh.names or result.objective_names) != result.objective_names:
            return False
        return bool(agree((f, violation), fresh[1:3]).all())

    # One individual shows most changes, for the price of one evaluation.
    first = np.arange(len(stored[1])) == np.argmin(stored[2])
    try:
        return matches(*rows_of(stored, first)) and matches(*rows_of(stored, ~first))
    except OtherObjectives:
        return False


class CellFolder:
    """A study's folder. Each file in it serves one cell of a call at most."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unused: list[str] = json.loads(read_by_leader(self._listing))
        self._evaluated: list[str] = []
        self._uncertain: list[str] = []

    def _listing(self) -> bytes:
        """The files' names. A folder that cannot be written is refused before anything runs."""
        self._path.mkdir(parents=True, exist_ok=True)
        check_writable(self._path / "cell.npz")
        return json.dumps(sorted(path.name for path in self._path.glob("*.npz"))).encode()

    def _candidates(self, cell: CellFile) -> Iterator[tuple[str, Result]]:
        """The whole files with a cell's settings and algorithm, the oldest first."""
        prefix, stem = from_leader(cell.prefix), functools.cache(cell.stem)
        for name in [name for name in self._unused if name.startswith(prefix)]:
            result = None
            if (content := earlier_content(self._path / name)) is not None:
                with contextlib.suppress(ValueError):  # A damaged cell is run again.
                    result = load(content)
            if not isinstance(result, Result) or cell.problem.n_obj not in (
                None,
                result.f.shape[-1],
            ):
                continue
            own = None
            # A file of another problem may have a number of objectives that the algorithm refuses.
            with contextlib.suppress(ValueError, TypeError):
                own = stem(result.f.shape[-1])
            if from_leader(own is not None and name.startswith(own)):
                yield name, result

    def _belongs(self, cell: CellFile, result: Result) -> bool:
        if cell.fingerprint is not None:
            return result._fingerprint == cell.fingerprint
        if cell.problem.noisy:
            self._uncertain.append(cell.problem.name)
            return False
        self._evaluated.append(cell.problem.name)
        return _holds_values_of(cell.problem, result)

    def find(self, cell: CellFile) -> Result | None:
        """A saved result with the cell's settings, whose values are those of its problem."""
        for name, result in self._candidates(cell):
            if from_leader(self._belongs(cell, result)):
                self._unused.remove(name)
                return result
        return None

    def report(self, reused: int, cells: int) -> None:
        """Tell the user what has been found, and what it has taken."""
        remedy = "a version= that names this Problem alone avoids that"
        if self._evaluated:
            note(
                f"{quoted(self._evaluated)} may have changed since the study was saved, so its "
                f"individuals were evaluated again; {remedy}"
            )
        if self._uncertain:
            note(
                f"the values of {quoted(self._uncertain)} are noisy and cannot be checked, so "
                f"their cells are run again; {remedy}"
            )
        if reused:
            note(
                f"reused {reused} of {cells} cells from {self._path}; "
                "to run them again, delete them or choose another folder"
            )

    def save(self, cell: CellFile, result: Result) -> None:
        """Write a cell. It never takes the place of a cell of another problem or algorithm."""
        stem = cell.stem(result.f.shape[-1])
        if stem is None:
            note(
                f"{cell.algorithm.name!r} calls code outside JAX, so its cell is saved and never "
                "used again"
            )
        known = stem is not None and cell.fingerprint is not None
        name = stem if known else f"{stem or cell.prefix}-{time.time_ns():x}"
        result.save(self._path / f"{name}.npz")


K = TypeVar("K", bound=Hashable)


class Cell(NamedTuple):
    problem: Problem
    algorithm: Algorithm
    plan: Plan

    @property
    def work(self) -> int:
        """The evaluations of all seeds after their first populations."""
        return len(self.plan.seeds) * ((self.plan.evaluations or 0) - self.algorithm.pop_size)

    def refusal(self) -> str | None:
        """Why the algorithm cannot work on the problem, if it cannot."""
        try:
            self.algorithm._check(self.problem.space)
        except ValueError as error:
            return str(error)
        return None


def _files(cells: Mapping[K, Cell]) -> dict[K, CellFile]:
    problems = list({id(cell.problem): cell.problem for cell in cells.values()}.values())
    found = [identity_of(problem).fingerprint for problem in problems]
    ambiguous = ambiguous_fingerprints(problems, found)
    known = {id(p): own for p, own in zip(problems, found, strict=True) if own not in ambiguous}
    return {key: cell_file(cell, known.get(id(cell.problem))) for key, cell in cells.items()}


def _sameness(file: CellFile) -> Hashable:
    """Equal for cells that are known to give the same result, and so are run once."""
    problem = file.fingerprint or id(file.problem)
    return file.prefix, problem, holds_users_code(file.algorithm) and id(file.algorithm)


def _run_in_turn(jobs: Sequence[Job], plan: Plan, bar: ProgressBar) -> Iterator[tuple[int, Result]]:
    """Each job's number and result. Each has its own time, and they still share programs."""
    for driver in start_drivers(jobs, plan, in_turn=True):
        bar.describe("compiling")
        compile_all([driver])
        bar.describe()
        for k, job in enumerate((batch := driver.batch).jobs):
            driver.choose(k)
            drive([driver], bar.advance)
            run_partial_generation([driver], bar.advance)
            yield job.number, replace(final_result(batch, k), run_seconds=batch.run_seconds)


def run_cells(
    cells: Mapping[K, Cell], folder: PathLike | None, progress: bool | None
) -> dict[K, Result]:
    """The result of each cell. With a folder, each is saved as it ends and is not run again."""
    files, firsts = _files(cells), dict[Hashable, K]()
    served_by = {key: firsts.setdefault(_sameness(file), key) for key, file in files.items()}
    store, results = None if folder is None else CellFolder(Path(folder)), dict[K, Result]()
    if store is not None:
        found = {key: store.find(files[key]) for key in firsts.values()}
        results = {key: result for key, result in found.items() if result is not None}
        store.report(len(results), len(firsts))

    missing, groups = [k for k in firsts.values() if k not in results], dict[Hashable, list[K]]()
    for key in missing:
        problem, algorithm, plan = cells[key]
        alike = id(algorithm), plan.evaluations, id(plan.ref), problem.host and id(problem)
        groups.setdefault(alike, []).append(key)
    checked = []
    for keys in groups.values():
        problems, (_, algorithm, plan) = [cells[key].problem for key in keys], cells[keys[0]]
        checked.append((keys, make_jobs(problems, [[algorithm]] * len(problems), plan), plan))

    with ProgressBar(progress) as bar:
        bar.begin(f"{len(missing)} cells", sum(cells[key].work for key in missing))
        for keys, jobs, plan in checked:
            for number, result in _run_in_turn(jobs, plan, bar):
                results[keys[number]] = result
                if store is not None:
                    store.save(files[keys[number]], result)
    return {key: results[first] for key, first in served_by.items()}
