"""Every evaluation of a batch's runs, kept on the host, and the limit to its size."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.processes import machine_memory
from moeahv_jax._util.stacks import bytes_of, rows_of
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import candidate_like
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.jobs import Job


def _check_size(needed: int, evaluations: int) -> None:
    if needed > (limit := machine_memory() // 3):
        raise ValueError(
            f"record=True needs {needed / 1e9:,.1f} GB for {evaluations:,} evaluations, and the "
            f"limit is a third of this machine's memory, {limit / 1e9:.1f} GB; run fewer seeds or "
            "evaluations at a time, or keep the best points with archive="
        )


def most_evaluations(job: Job, plan: Plan) -> int | None:
    """The most evaluations of one run of a job, or None if only the time limits them."""
    if plan.generations is None and plan.evaluations is None:
        return None
    generations, rest = plan.budget(job.first_cost, job.algorithm.pop_size)
    return job.first_cost + generations * job.algorithm.pop_size + rest


def _bytes_of_one(problem: Problem) -> int:
    """The bytes of one evaluation, as far as they are known before a host problem has run."""
    with host_precision(problem.host):
        values = ((problem.n_obj or 2) + 1) * jax.dtypes.canonicalize_dtype(float).itemsize
        return values + bytes_of((candidate_like(problem.space), problem._blank_aux(())))


def check_records_fit(jobs: Sequence[Job], plan: Plan) -> None:
    """Refuse a call whose records would not fit the memory."""
    if plan.record:
        counts = [len(plan.seeds) * (most_evaluations(j, plan) or j.first_cost) for j in jobs]
        sizes = [n * _bytes_of_one(job.problem) for n, job in zip(counts, jobs, strict=True)]
        _check_size(sum(sizes), sum(counts))


class Record:
    """Minimised values, `(runs, evaluations, ...)`. An entry is written once and never changes."""

    def __init__(self, like: Evaluation) -> None:
        """`like` holds some individuals of each run."""
        self.values: Evaluation = rows_of(like, np.s_[:, :0])

    def reserve(self, count: int, bounded: bool) -> None:
        """Make room for so many evaluations of each run, and for more unless they are `bounded`."""
        runs, held = self.values.violation.shape
        if count <= held:
            return
        size = count if bounded else max(count, held + held // 2)

        def longer(old: np.ndarray) -> Any:
            return jax.ShapeDtypeStruct((runs, size, *old.shape[2:]), old.dtype)

        like = jax.tree.map(longer, self.values)
        _check_size(bytes_of(like), runs * size)
        values = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
        for new, old in zip(*map(jax.tree.leaves, (values, self.values)), strict=True):
            new[:, :held] = old
        self.values = values

    def write(self, rows: np.ndarray, end: int, new: Evaluation) -> None:
        """Enter the evaluations of some runs up to number `end`. They may lack the padding."""
        span = slice(end - new.violation.shape[1], end)
        for held, part in zip(*map(jax.tree.leaves, (self.values, new.kept)), strict=True):
            held[rows, span, *map(slice, part.shape[2:])] = part[: len(rows)]
