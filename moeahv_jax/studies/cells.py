"""The cells of a study, each one algorithm on one problem: run, or read from disk."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from moeahv_jax._cache.own_code import holds_users_code
from moeahv_jax._util.progress import ProgressBar
from moeahv_jax._util.pytree import replace
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.io.atomic import PathLike
from moeahv_jax.problems.identity import ambiguous_fingerprints, identity_of
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.jobs import Job, make_jobs
from moeahv_jax.runner.results import final_result
from moeahv_jax.runner.schedule import compile_all, drive, spend_rest
from moeahv_jax.runner.start import start_batches
from moeahv_jax.studies.cell_files import CellFile, CellFolder, cell_file

K = TypeVar("K", bound=Hashable)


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


def _files(cells: Mapping[K, Cell], seeds: np.ndarray) -> dict[K, CellFile]:
    problems = list({id(cell.problem): cell.problem for cell in cells.values()}.values())
    found = [identity_of(problem).fingerprint for problem in problems]
    ambiguous = ambiguous_fingerprints(problems, found)
    known = {id(p): own for p, own in zip(problems, found, strict=True) if own not in ambiguous}
    return {
        key: cell_file(problem, algorithm, known.get(id(problem)), evaluations, seeds)
        for key, (problem, algorithm, evaluations) in cells.items()
    }


def _sameness(file: CellFile) -> Hashable:
    """Equal for cells that are known to give the same result, and so are run once."""
    problem = file.fingerprint or id(file.problem)
    return file.prefix, problem, holds_users_code(file.algorithm) and id(file.algorithm)


def _run_in_turn(jobs: Sequence[Job], plan: Plan, bar: ProgressBar) -> Iterator[tuple[int, Result]]:
    """Each job's number and result. Each has its own time, and they still share programs."""
    for batch in start_batches(jobs, plan, in_turn=True):
        bar.describe("compiling")
        compile_all([batch])
        bar.describe()
        for k, job in enumerate(batch.jobs):
            batch.choose(k)
            drive([batch], bar.advance)
            spend_rest([batch], bar.advance)
            yield job.number, replace(final_result(batch, k), run_seconds=batch.run_seconds)


def run_cells(
    cells: Mapping[K, Cell],
    seeds: np.ndarray,
    folder: PathLike | None,
    progress: bool | None,
    fuse: bool | None = None,
) -> dict[K, Result]:
    """The result of each cell. With a folder, each is saved as it ends and is not run again."""
    files, firsts = _files(cells, seeds), dict[Hashable, K]()
    served_by = {key: firsts.setdefault(_sameness(file), key) for key, file in files.items()}
    store, results = None if folder is None else CellFolder(Path(folder)), dict[K, Result]()
    if store is not None:
        found = {key: store.find(files[key]) for key in firsts.values()}
        results = {key: result for key, result in found.items() if result is not None}
        store.report(len(results), len(firsts))

    missing, groups = [k for k in firsts.values() if k not in results], dict[Hashable, list[K]]()
    for key in missing:
        problem, algorithm, budget = cells[key]
        groups.setdefault((id(algorithm), budget, problem.host and id(problem)), []).append(key)
    checked = []
    for keys in groups.values():
        problems, (_, algorithm, budget) = [cells[key].problem for key in keys], cells[keys[0]]
        plan = Plan(seeds, evaluations=budget, fuse=fuse)
        checked.append((keys, make_jobs(problems, [[algorithm]] * len(problems), plan), plan))

    with ProgressBar(progress) as bar:
        work = sum(cells[key].evaluations - cells[key].algorithm.pop_size for key in missing)
        bar.begin(f"{len(missing)} cells", len(seeds) * work)
        for keys, jobs, plan in checked:
            for number, result in _run_in_turn(jobs, plan, bar):
                results[keys[number]] = result
                if store is not None:
                    store.save(files[keys[number]], result)
    return {key: results[first] for key, first in served_by.items()}
