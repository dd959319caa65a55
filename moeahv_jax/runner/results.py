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
from moeahv_jax.runner.noise import draws_for, with_draws
from moeahv_jax.runner.step import Run


def as_shown(history: History, problem: Problem) -> History:
    """A history as the user sees it."""
    return history if problem.has_front else history._replace(igd=None)


def result_of(
    run: Run, history: History | None, problem: Problem, algorithm: Algorithm, first_cost: int
) -> Result:
    """A run, or a stack of runs, as the user sees it. Its first population took `first_cost`."""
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
        history=history and as_shown(history, problem),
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
        _keys_were_sorted=problem._keys_were_sorted,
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
    calls = None if skipped_calls is None else runs.evaluations - skipped_calls
    if job.problem.noisy and batch.stack.draws:  # Each entry of the history has had its own.
        entries = 1 - (-batch.n_evals[own] // batch.pop_size)
        calls = runs.evaluations + batch.stack.draws * batch.pop_size * entries
    return replace(
        result_of(runs, history, job.problem, job.algorithm, batch.first_cost),
        seeds=batch.plan.seeds,
        objective_calls=calls,
        compile_seconds=batch.compile_seconds / len(batch.jobs),
        run_seconds=batch.run_seconds / len(batch.jobs),
        evaluated=batch.record
        and _evaluated(rows_of(batch.record.values, own), runs.evaluations, job.problem),
        _fingerprint=job.identity.fingerprint,
    )


def results_of(batches: Sequence[Batch], final: bool = False) -> list[Result]:
    """The result so far, or the final one, of each job of a call, in the call's order."""
    of_job = final_result if final else result_of_job
    by_number = {
        job.number: of_job(batch, k) for batch in batches for k, job in enumerate(batch.jobs)
    }
    return [by_number[number] for number in range(len(by_number))]


def final_result(batch: Batch, k: int) -> Result:
    """`result_of_job` of runs that have ended. It is refused if float32 has spoilt the first."""
    job, result = batch.jobs[k], result_of_job(batch, k)
    if job.identity.pure:
        check_population(job.problem, *rows_of((result.x, result.f), 0))
    return with_draws(job.problem, result, draws_for(job.problem, batch.plan.final_draws))
