"""The runs of one call of `minimize`: from its jobs to batches, and from those to results."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.notices import note, quoted
from moeahv_jax._util.progress import ProgressBar
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.stacks import on_host, rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import metrics_for
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.host import Memo
from moeahv_jax.problems.identity import describe, identity_of, outline
from moeahv_jax.problems.precision import check_bounds, check_population, check_values
from moeahv_jax.problems.problem import Evaluation, Problem
from moeahv_jax.result import Result
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.batch import Batch
from moeahv_jax.runner.checkpoint.file import Checkpoint
from moeahv_jax.runner.checkpoint.resume import SavedJob, confirm_saved
from moeahv_jax.runner.fused import FusedBatch
from moeahv_jax.runner.initial import InitialPopulation, as_initial
from moeahv_jax.runner.jobs import Job, specialised
from moeahv_jax.runner.placement import choose_placement
from moeahv_jax.runner.run import result_of
from moeahv_jax.runner.schedule import compile_all, drive, spend_rest
from moeahv_jax.runner.start import first_population
from moeahv_jax.runner.stepwise import HostBatch, StepwiseBatch

# For so few runs, compiling takes longer than Python between the steps. A steady-state algorithm
# makes a step for each child, so there it is a single run.
_MOST_STEPWISE_RUNS = 16


def _batch_of(jobs: Sequence[Job], plan: Plan) -> Batch:
    """The way that runs advance. It must not depend on the budget, which a resume may extend."""
    if jobs[0].problem.host:
        return HostBatch(jobs, plan, choose_placement(spread=False))
    runs, steady = len(jobs) * len(plan.seeds), jobs[0].algorithm.batch_size == 1
    placement = choose_placement(spread=runs > 1)
    few = runs <= (1 if steady else _MOST_STEPWISE_RUNS) and placement.mesh is None
    return (StepwiseBatch if few else FusedBatch)(jobs, plan, placement)


class Experiment:
    """Every algorithm on every problem. Making one checks them, and runs no host code."""

    def __init__(
        self,
        problems: Sequence[Problem],
        algorithms: Sequence[Algorithm],
        plan: Plan,
        initial: Any,
        history: bool,
        ref: Any,
    ) -> None:
        self.plan, self._history, self._ref = plan, history, ref
        self.batches: list[Batch] = []
        self._jobs: list[Job] = []
        self._givens, self._algorithms = [], [*algorithms] * len(problems)
        self.problems = problems
        for problem in problems:
            if problem.host and jax.process_count() > 1:
                raise ValueError(
                    "a problem on the host is spread by its executor, not by jax.distributed"
                )
            identity, seeds = identity_of(problem), len(plan.seeds)
            given = None if initial is None else as_initial(initial, problem, identity, seeds)
            if given is not None and given.f is not None:
                problem = problem._with_n_obj(given.f.shape[-1])
            if history and np.ndim(ref):
                problem = problem._with_n_obj(len(ref))
            measure = metrics_for(problem, ref) if history else None
            memo = Memo(problem.name) if problem.memoize else None
            for algorithm in algorithms:
                algorithm._check(problem.space)
                spent = algorithm.pop_size if given is None else given.cost(algorithm.pop_size)
                if given is not None and isinstance(initial, Result) and not plan.affords(spent):
                    # Evaluating a result again is our precaution, and must not fail the call.
                    spent = given._replace(free=True).cost(algorithm.pop_size)
                plan.budget(spent, algorithm.pop_size)
                warm = given is not None
                self._jobs.append(
                    Job(
                        problem,
                        specialised(algorithm, problem),
                        identity,
                        measure,
                        warm,
                        spent,
                        memo,
                    )
                )
                self._givens.append(given)
        self._coarse = {id(p.space) for p in problems if not check_bounds(p.space)}

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must have been made with. The budget is not among it."""
        plan = self.plan
        jobs = [
            {
                "problem": outline(job.problem),
                "algorithm": algorithm,
                "initial": given and given.x,
            }
            for job, given, algorithm in zip(
                self._jobs, self._givens, self._algorithms, strict=True
            )
        ]
        stopping = plan.patience and {"patience": plan.patience, "tolerance": plan.tolerance}
        recording = {
            "history": self._history,
            "ref": np.asarray(self._ref, float)
            if self._history and self._ref is not None
            else None,
        }
        precision = str(jax.dtypes.canonicalize_dtype(float))
        return describe(
            {"precision": precision, "seeds": plan.seeds, "jobs": jobs, "archive": plan.archive}
            | recording
            | (stopping or {})
        )

    def _settle(self, number: int, n_obj: int) -> None:
        """Fill in the number of objectives of a problem on the host."""
        job = self._jobs[number]
        if job.problem.n_obj is None:
            problem = job.problem._with_n_obj(n_obj)
            measure = metrics_for(problem, self._ref) if self._history else None
            self._jobs[number] = job._replace(problem=problem, metrics=measure)

    def _first_population(self, job: Job, given: InitialPopulation | None) -> Evaluation:
        problem, first = job.problem, first_population(job, self.plan.seeds, given)
        if not job.warm:
            f = first.f.reshape(-1, first.f.shape[-1])
            self._check_precision(problem, check_values, problem.name, f)
        with np.errstate(over="ignore"):
            return on_host(problem._minimised(first))

    def _first_populations(self) -> dict[int, Evaluation]:
        """By the job's number, those that are not made within a program."""
        pairs, firsts = list(zip(self._jobs, self._givens, strict=True)), {}
        if unknown := quoted(job.problem.name for job, given in pairs if given and given.free):
            note(
                f"{unknown} may have changed since the result in initial, so its individuals are "
                "evaluated again, outside the budget; a version= in the Problem spares that"
            )
        for number, (job, given) in enumerate(pairs):
            if job.warm or job.problem.host:
                firsts[number] = self._first_population(job, given)
                self._settle(number, firsts[number].f.shape[-1])
        return firsts

    def assemble(self, checkpoint: Checkpoint | None) -> None:
        """Group the jobs into batches, and restore them or evaluate their first populations."""
        firsts = {}
        if checkpoint is not None and checkpoint.resumes:
            for number, count in enumerate(checkpoint.objective_counts):
                self._settle(number, count)
        else:
            checkpoint, firsts = None, self._first_populations()
        groups: dict[Hashable, list[int]] = {}
        for number, job in enumerate(self._jobs):
            groups.setdefault(job.program_key(), []).append(number)
        self._groups = list(groups.values())
        batches = [_batch_of([self._jobs[n] for n in own], self.plan) for own in self._groups]
        places = [
            (number, batch, k)
            for group, batch in zip(self._groups, batches, strict=True)
            for k, number in enumerate(group)
        ]
        for number, batch, k in places:
            if (first := firsts.get(number)) is not None:
                spent = batch.jobs[k].spent
                batch.begin(k, Population(*first[:3]), first.f.shape[1] - spent)
                if first.simulated is not None:
                    batch.count_spared(batch.rows_of_job(k), spent - first.simulated.sum(axis=1))
        if checkpoint is not None:
            checkpoint.restore(batches)
            confirm_saved([SavedJob(b, k, checkpoint.fingerprints[n]) for n, b, k in places])
        self.batches = batches

    def _check_precision(self, problem: Problem, check: Callable[..., bool], *given: Any) -> None:
        """Make a check that may warn of float32, unless one has warned for this problem."""
        if id(problem.space) not in self._coarse and not check(*given):
            self._coarse.add(id(problem.space))

    def check_results(self, results: Sequence[Result]) -> None:
        """Warn where the first run of a result suffers from float32."""
        for job, result in zip(self._jobs, results, strict=True):
            self._check_result(job, result)

    def _check_result(self, job: Job, result: Result) -> None:
        if job.identity.pure:
            x, f = rows_of((result.x, result.f), 0)
            self._check_precision(job.problem, check_population, job.problem, x, f)

    @property
    def started(self) -> bool:
        """Whether every run has a population."""
        return bool(self.batches) and all(batch.n_evals.min() >= 0 for batch in self.batches)

    @property
    def objective_counts(self) -> list[int]:
        return [len(job.problem.maximize) for job in self._jobs]

    def _result(self, batch: Batch, k: int) -> Result:
        job, own = batch.jobs[k], batch.rows_of_job(k)
        # Copies, since the runs may go on.
        runs, _, history, spared = jax.tree.map(np.copy, rows_of(batch.snapshot(), own))
        history = rows_of(history, np.s_[:, : 1 - (-batch.n_evals[own].max() // batch.pop_size)])
        return replace(
            result_of(runs, history, job.problem, job.algorithm.name),
            seeds=self.plan.seeds,
            objective_calls=None if spared is None else runs.evaluations - spared,
            compile_seconds=batch.compile_seconds / len(batch.jobs),
            run_seconds=batch.run_seconds / len(batch.jobs),
            _fingerprint=job.identity.fingerprint,
        )

    def results(self) -> list[Result]:
        """The result so far of each job."""
        by_job = {
            number: self._result(batch, k)
            for group, batch in zip(self._groups, self.batches, strict=True)
            for k, number in enumerate(group)
        }
        return [by_job[number] for number in range(len(self._jobs))]

    def one_by_one(self, bar: ProgressBar) -> Iterator[tuple[int, Result]]:
        """Run the jobs in turn, so that each has its own time; they still share programs."""
        self.assemble(None)
        for group, batch in zip(self._groups, self.batches, strict=True):
            batch.choose(0)
            bar.describe("compiling")
            compile_all([batch])
            bar.describe()
            for k, number in enumerate(group):
                batch.choose(k)
                drive([batch], bar.advance, lambda: None, math.inf)
                spend_rest([batch], bar.advance)
                result = replace(self._result(batch, k), run_seconds=batch.run_seconds)
                self._check_result(batch.jobs[k], result)
                yield number, result
