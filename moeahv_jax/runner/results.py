"""From the state of runs to the `Result` that the user sees."""

from collections.abc import Sequence

import jax
import numpy as np

from moeahv_jax._util.pytree import replace
from moeahv_jax._util.signs import flip
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.operators.population import violation_or_failure
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.precision import check_population
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Evaluated, History, Result, archive_of
from moeahv_jax.runner.batch import Batch
from moeahv_jax.runner.jobs import Job
from moeahv_jax.runner.step import Run


def result_of(
    run: Run, history: History | None, problem: Problem, algorithm: Algorithm, first_cost: int
) -> Result:
    """A run, or a stack of runs, as the user sees it. Its first population took `first_cost`."""
    if history is not None and not problem.has_front:
        history = history._replace(igd=None)
    trim, runs = problem.space._trim, (slice(None),) * np.ndim(run.evaluations)
    aux, archived_aux = (
        rows_of(run.aux, (*runs, rows))
        for rows in (slice(algorithm.pop_size), slice(algorithm.pop_size, None))
    )
    return Result(
        x=trim(run.state.x),
        f=problem._in_users_signs(run.state.f),
        violation=run.state.violation,
        evaluations=run.evaluations,
        failures=run.failures,
        gradient_evaluations=run.evaluations - first_cost if algorithm.needs_jacobian else None,
        history=history,
        archive=run.archive
        and archive_of(
            trim(run.archive.x),
            flip(run.archive.f, problem.maximize),
            run.archive.feasible,
            archived_aux,
            problem.objective_names,
        ),
        problem=problem.name,
        algorithm=algorithm.name,
        maximize=problem.maximize,
        noisy=problem.noisy,
        objective_names=problem.objective_names,
        aux=aux,
    )


def _evaluated(values: Evaluation, counts: np.ndarray, problem: Problem) -> Evaluated:
    """Recorded runs as the user sees them. What can be large is not copied, but read-only."""

    def read_only(array: np.ndarray) -> np.ndarray:
        (view := array[:, : counts.max()]).flags.writeable = False
        return view

    x, f, violation, *_ = values = jax.tree.map(read_only, values)
    f = np.where((np.arange(counts.max()) < counts[:, None])[..., None], f, np.nan)
    violation = violation_or_failure(np, f, violation)
    return Evaluated(problem.space._trim(x), problem._in_users_signs(f), violation, values.aux)


def result_of_job(batch: Batch, k: int) -> Result:
    """The runs of a batch's job number `k` so far, as copies, since they may go on."""
    job, own = batch.jobs[k], batch.stack.rows_of_job(k)
    runs, _, history, skipped_calls = jax.tree.map(np.copy, rows_of(batch.snapshot(), own))
    history = rows_of(history, np.s_[:, : 1 - (-batch.n_evals[own].max() // batch.pop_size)])
    return replace(
        result_of(runs, history, job.problem, job.algorithm, batch.first_cost),
        seeds=batch.plan.seeds,
        objective_calls=None if skipped_calls is None else runs.evaluations - skipped_calls,
        compile_seconds=batch.compile_seconds / len(batch.jobs),
        run_seconds=batch.run_seconds / len(batch.jobs),
        evaluated=batch.record
        and _evaluated(rows_of(batch.record.values, own), runs.evaluations, job.problem),
        _fingerprint=job.identity.fingerprint,
    )


def results_of(batches: Sequence[Batch]) -> list[Result]:
    """The result so far of each job of a call, in the call's order."""
    by_number = {
        job.number: result_of_job(batch, k) for batch in batches for k, job in enumerate(batch.jobs)
    }
    return [by_number[number] for number in range(len(by_number))]


def check_precision(job: Job, result: Result) -> None:
    """Warn if the first run of a job's result suffers from float32."""
    if job.identity.pure:
        job.precision.check(check_population, job.problem, *rows_of((result.x, result.f), 0))
