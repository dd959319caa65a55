"""The cells of a study on disk: what their files are called, and when one may be used again.

A file's name holds a hash of the settings. It goes on with the trace of an algorithm that has the
user's code in it, and with the time of saving if the problem has no fingerprint.
"""

import contextlib
import functools
import json
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from moeahv_jax._cache.own_code import holds_users_code
from moeahv_jax._util.hashing import hash_of
from moeahv_jax._util.notices import note, quoted
from moeahv_jax._util.processes import from_leader, read_by_leader
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.io.atomic import check_writable, earlier_content
from moeahv_jax.problems.identity import conventions, describe, digest, outline
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result, load
from moeahv_jax.runner.jobs import trace_of_users_work
from moeahv_jax.runner.noise import draws_for, with_draws
from moeahv_jax.runner.stored_values import holds_values_of

# Raise one of these when a change outdates the cells on users' disks: of all, or of one algorithm.
_EDITION, _LATER_EDITIONS = 5, {"moead": 6, "nsga3": 6, "moea_hv": 6}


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


def cell_file(
    problem: Problem,
    algorithm: Algorithm,
    fingerprint: str | None,
    evaluations: int,
    seeds: np.ndarray,
) -> CellFile:
    """A cell that was made with other settings has another prefix, and so is never found."""
    settings = describe(
        [algorithm, evaluations, seeds, _LATER_EDITIONS.get(algorithm.name, _EDITION)]
    )
    of_problem = fingerprint or digest([outline(problem), conventions(problem)])
    # The types of the fields that are None add nothing, but the names of saved cells hold them.
    fields = jax.tree.leaves(algorithm, is_leaf=lambda field: field is None)
    numbers = hash_of([type(f) for f in fields if f is None], jax.tree.leaves(algorithm))
    label = re.sub(r"[^A-Za-z0-9_-]+", "_", f"{problem.name[:40]}-{algorithm.name[:40]}")
    prefix = f"{label}-{digest([settings, of_problem, numbers])}"
    return CellFile(problem, algorithm, fingerprint, prefix)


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
        return holds_values_of(cell.problem, result)

    def find(self, cell: CellFile) -> Result | None:
        """A saved result with the cell's settings, whose values are those of its problem."""
        for name, result in self._candidates(cell):
            if from_leader(self._belongs(cell, result)):
                self._unused.remove(name)
                # A noisy cell of an earlier release holds the survivors' own, lucky values.
                missing = 0 if result.final_draws else draws_for(cell.problem, None)
                return with_draws(cell.problem, result, missing)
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
