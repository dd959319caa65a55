"""Jobs that share their programs, as the arrays that those programs take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from moeahv_jax._util.stacks import rows_of, stack
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.operators._parts.contribution import contributions_are_costly
from moeahv_jax.problems.spaces import Space
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.jobs import Job, specialised
from moeahv_jax.runner.noise import draws_for
from moeahv_jax.runner.problem_stack import ProblemIndex, stack_problems


class RunSettings(NamedTuple):
    """What sets one run of a batch apart from the others."""

    seed: Any
    job: Any
    problem: ProblemIndex
    space: Space
    algorithm: Algorithm

    def without_breeding(self) -> "RunSettings":
        return self._replace(algorithm=self.algorithm._without_breeding())


class JobStack:
    """The runs of some jobs with one `program_key`. They are numbered job by job, seed by seed."""

    def __init__(self, jobs: Sequence[Job], plan: Plan) -> None:
        self.jobs, self.plan, self.size = list(jobs), plan, len(jobs) * len(plan.seeds)
        self.pop_size, self.batch_size = jobs[0].algorithm.pop_size, jobs[0].algorithm.batch_size
        self.n_obj, self.on_host = len(jobs[0].problem.maximize), jobs[0].problem.host
        self.calls_host = any(job.identity.calls_host for job in jobs)
        # The fresh draws of each individual for an entry of the history.
        self.draws = plan.history * max(draws_for(job.problem, plan.final_draws) for job in jobs)
        self.needs_jacobian = jobs[0].algorithm.needs_jacobian
        self.problems, indices = stack_problems([] if self.on_host else [j.problem for j in jobs])
        spaces = [job.problem.space for job in jobs]
        self._by_job = stack(
            [
                RunSettings(
                    seed=None,
                    job=k,
                    problem=ProblemIndex(0, 0) if self.on_host else indices[k],
                    space=job.problem.space._padded_like(spaces),
                    algorithm=specialised(job.algorithm, job.problem),
                )
                for k, job in enumerate(jobs)
            ]
        )
        metrics = [job.metrics for job in jobs if job.metrics is not None]
        rows = max((len(one.front) for one in metrics), default=0)
        self.metrics = stack([one.padded(rows) for one in metrics]) if metrics else None

    @property
    def step_rows(self) -> int | None:
        """The individuals that a step works on; None if it is costly with any number."""
        costly = self.jobs[0].algorithm.has_costly_step(self.n_obj)
        costly |= bool(self.plan.archive) and contributions_are_costly(self.n_obj)
        return None if costly else self.pop_size + self.plan.archive

    def settings(self, rows: np.ndarray) -> RunSettings:
        """The settings of some runs, stacked."""
        job, seed = np.divmod(rows, len(self.plan.seeds))
        return rows_of(self._by_job, job)._replace(seed=self.plan.seeds[seed])

    def rows_of_job(self, job: int) -> slice:
        return slice(job * len(self.plan.seeds), (job + 1) * len(self.plan.seeds))
