"""The cells of a study, each one algorithm on one problem: run, or read from disk."""

import contextlib
import re
import uuid
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.core.identity import Identity, identify, users_code
from moeahv_jax.core.notices import note
from moeahv_jax.core.processes import is_leader, leaders
from moeahv_jax.core.progress import ProgressBar
from moeahv_jax.io.atomic import PathLike, earlier_content
from moeahv_jax.problems.identity import describe, digest, fingerprint
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result, load
from moeahv_jax.runner.experiment import Experiment
from moeahv_jax.runner.plan import Plan

K = TypeVar("K", bound=Hashable)

# Raise this when a change to an algorithm or a random stream outdates the cells on users' disks.
_EDITION = 5


class Cell(NamedTuple):
    problem: Problem
    algorithm: Algorithm
    evaluations: int

    def refusal(self) -> str | None:
        """Why the algorithm cannot work on the problem, if it cannot."""
        try:
            self.algorithm._check(self.problem.space)
        except ValueError as error:
            return str(error)
        return None


def _identity(cell: Cell, problem: Identity, seeds: np.ndarray) -> Identity:
    """Of all that decides a cell's result."""
    settings = describe([cell.algorithm, cell.evaluations, seeds, _EDITION])
    code = identify(users_code(jax.tree.structure(cell.algorithm)), jax.tree.leaves(cell.algorithm))
    return Identity(digest([settings, problem.digest, code.digest]), problem.gap or code.gap)


def _file_name(cell: Cell, identity: Identity) -> str:
    """A cell that was made with other settings, or that cannot be identified, is never found."""
    label = re.sub(r"[^A-Za-z0-9_-]+", "_", f"{cell.problem.name[:40]}-{cell.algorithm.name[:40]}")
    return f"{label}-{leaders(uuid.uuid4().hex[:24]) if identity.gap else identity.digest}.npz"


def _read_cells(folder: Path, fingerprints: Mapping[str, str]) -> dict[str, Result]:
    """Those of some files that hold a result of the problem with that fingerprint."""
    if is_leader():
        folder.mkdir(parents=True, exist_ok=True)
    results = {}
    for name, own in fingerprints.items():
        if (content := earlier_content(folder / name)) is not None:
            with contextlib.suppress(ValueError, AttributeError):  # A damaged cell is run again.
                if (result := load(content))._fingerprint == own:
                    results[name] = result
    if results:
        note(
            f"reused {len(results)} of {len(fingerprints)} cells from {folder}; "
            "to run them again, delete them or choose another folder"
        )
    return results


def run_cells(
    cells: Mapping[K, Cell], seeds: np.ndarray, folder: PathLike | None, progress: bool | None
) -> dict[K, Result]:
    """The result of each cell. With a folder, each is saved as it ends and is not run again."""
    problems = {id(cell.problem): cell.problem for cell in cells.values()}
    prints = {number: fingerprint(problem) for number, problem in problems.items()}
    identities = {key: _identity(c, prints[id(c.problem)], seeds) for key, c in cells.items()}
    names = {key: _file_name(cell, identities[key]) for key, cell in cells.items()}
    results: dict[str, Result] = {}
    if folder is not None:
        wanted = {names[key]: prints[id(cell.problem)].digest for key, cell in cells.items()}
        results = _read_cells(Path(folder), wanted)
        gaps = {cells[key].problem.name: own.gap for key, own in identities.items() if own.gap}
        for name, gap in gaps.items():
            note(
                f"cells of {name!r} are saved and never reused: {gap}. "
                "If that is the problem's doing, Problem's version= identifies it"
            )

    batches: dict[Hashable, dict[str, Cell]] = {}
    for key, cell in cells.items():
        if names[key] not in results and not any(names[key] in batch for batch in batches.values()):
            apart = names[key] if cell.problem.host else None
            batches.setdefault((id(cell.algorithm), cell.evaluations, apart), {})[names[key]] = cell
    experiments = []
    for batch in batches.values():
        own, (algorithm, *_), (budget, *_) = zip(*batch.values(), strict=True)
        experiments.append(
            Experiment(own, [algorithm], Plan(seeds, evaluations=budget), None, False, None)
        )

    with ProgressBar(progress) as bar:
        missing = [cell for batch in batches.values() for cell in batch.values()]
        work = len(seeds) * sum(cell.evaluations - cell.algorithm.pop_size for cell in missing)
        bar.begin(f"{len(missing)} cells", work)
        for batch, experiment in zip(batches.values(), experiments, strict=True):
            for number, result in experiment.one_by_one(bar):
                name = list(batch)[number]
                results[name] = result
                if folder is not None:
                    result.save(Path(folder, name))
    return {key: results[name] for key, name in names.items()}
