"""Going on from a checkpoint whose problems are not known to be the same."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from moeahv_jax._util.checks import LARGEST_COUNT
from moeahv_jax._util.notices import note, quoted, warn
from moeahv_jax._util.stacks import rows_of, write_rows
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.runner.batch import Batch
from moeahv_jax.runner.jobs import Job
from moeahv_jax.runner.start import noise_of
from moeahv_jax.runner.step import Run
from moeahv_jax.runner.stored_values import agree, values_again


def saved_individuals(runs: Run) -> tuple[Population, np.ndarray]:
    """Stacked runs' population, then their archive, then any in memory; and the rows in use."""
    remembered = jax.tree.leaves(runs.state.memory, is_leaf=lambda p: isinstance(p, Population))
    parts = [p for p in (runs.state.population, runs.archive, *remembered) if type(p) is Population]
    used = [p.feasible if p is runs.archive else np.ones(p.violation.shape, bool) for p in parts]
    return jax.tree.map(lambda *a: np.concatenate(a, axis=1), *parts), np.concatenate(used, axis=1)


def evaluated_again(
    job: Job, seeds: np.ndarray, saved: Population, used: np.ndarray, size: int
) -> Evaluation:
    """Stacked individuals with fresh values in the used rows, of which `size` go at a time."""
    problem, places = job.problem, np.nonzero(used)
    x, f, violation = jax.tree.map(np.copy, saved)
    simulated, aux = np.zeros(used.shape, bool), problem._blank_aux(used.shape)
    again = Evaluation(problem.space._trim(x), f, violation, simulated, aux=aux)
    keys = noise_of(problem, seeds, LARGEST_COUNT, used.shape[1])  # No step has that number.
    for first in range(0, len(places[0]), size):
        some = tuple(axis[first : first + size] for axis in places)
        fresh = values_again(problem, rows_of(again.x, some), rows_of(keys, some), job.memo)
        fresh = problem._minimised(fresh)
        simulated[some] = fresh.simulated is not None and fresh.simulated
        with np.errstate(over="ignore"):
            for whole, part in zip(*map(jax.tree.leaves, (again.kept, fresh.kept)), strict=True):
                whole[some] = part
    return again._replace(x=x)


class SavedJob(NamedTuple):
    """Job number `k` of a restored batch, and the fingerprint that the checkpoint has for it."""

    batch: Batch
    k: int
    fingerprint: str | None

    @property
    def job(self) -> Job:
        return self.batch.jobs[self.k]

    @property
    def is_same(self) -> bool:
        return self.fingerprint is not None and self.fingerprint == self.job.identity.fingerprint

    @property
    def has_other_version(self) -> bool:
        return not self.is_same and None not in (self.fingerprint, self.job.problem.version)

    def individuals(self) -> tuple[Population, np.ndarray]:
        return saved_individuals(
            rows_of(self.batch.snapshot().runs, self.batch.stack.rows_of_job(self.k))
        )


def _names(saved: Iterable[SavedJob]) -> str:
    return quoted(one.job.problem.name for one in saved)


def _evaluate_again(saved: SavedJob) -> None:
    """Go on from fresh values of a job's individuals, if any differs from the saved one."""
    batch, job, (stored, used) = saved.batch, saved.job, saved.individuals()
    fresh = evaluated_again(job, batch.plan.seeds, stored, used, batch.width * batch.pop_size)
    batch.count_skipped_calls(saved.k, -fresh.simulated.sum(axis=1))
    own = rows_of(fresh.kept, np.s_[:, : batch.pop_size + batch.plan.archive])
    rows = np.arange(batch.size)[batch.stack.rows_of_job(saved.k)]
    write_rows(batch.snapshot().runs.aux, rows, own.aux)  # It may have changed on its own.
    if wrong := (used & ~agree(stored[1:], fresh[1:3])).sum():
        random = job.problem.host and not job.problem.noisy
        warn(
            f"{job.problem.name!r} has changed since the checkpoint: {wrong:,} saved individuals "
            "have other values now, from which the runs go on. Any history so far is the old "
            "problem's; to start afresh, use another path"
            + ". If its values are random, pass noisy=True"
            * random
        )
        batch.begin_again(saved.k, own)


def confirm_saved(saved: Sequence[SavedJob]) -> None:
    """Make sure that the saved values are those of the problems, as far as that can be told."""
    unknown = [one for one in saved if not one.is_same]
    noisy = [one for one in unknown if one.job.problem.noisy and not one.has_other_version]
    others = [one for one in unknown if not one.job.problem.noisy or one.has_other_version]
    if noisy:
        note(
            f"the values of {_names(noisy)} are noisy and cannot be checked, so the checkpoint "
            "resumes as it is; give the Problem a version=, and change that when its values change"
        )
    if costly := [one for one in others if not one.job.identity.pure]:
        count = sum(one.individuals()[1].sum() for one in costly)
        note(
            f"{_names(costly)} may have changed since the checkpoint, so {count:,} saved "
            "individuals are evaluated again; an unchanged version= in the Problem avoids that"
        )
    for one in others:
        _evaluate_again(one)
