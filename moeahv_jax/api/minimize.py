"""The host-side driver."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.api.arguments import as_list, as_seeds, check_generations
from moeahv_jax.api.run import result_of
from moeahv_jax.core.pytree import replace
from moeahv_jax.indicators.inputs import Values
from moeahv_jax.io.result import Result
from moeahv_jax.problems.problem import Problem
from moeahv_jax.runner.fleet import Fleet, Job, rows_of
from moeahv_jax.runner.progress import ProgressBar
from moeahv_jax.runner.schedule import drive
from moeahv_jax.runner.yardstick import yardstick

DEFAULT_GENERATIONS = 600


def _results(fleet: Fleet) -> Iterator[Result]:
    count = len(fleet.seeds)
    for k, job in enumerate(fleet.jobs):
        runs, history = rows_of((fleet.runs, fleet.history), slice(k * count, (k + 1) * count))
        yield replace(
            result_of(runs, history, job.problem, job.algorithm.name),
            seeds=fleet.seeds,
            compile_seconds=fleet.compile_seconds / len(fleet.jobs),
            run_seconds=fleet.run_seconds / len(fleet.jobs),
        )


def minimize(
    problem: Problem | Sequence[Problem],
    algorithm: Algorithm | Sequence[Algorithm],
    *,
    generations: int | None = None,
    seeds: Iterable[int] = (0,),
    history: bool = False,
    ref: Values | float | None = None,
    progress: bool | None = None,
) -> Any:
    """Run an algorithm on a problem, once for each seed.

    Problems with the same number of objectives and kind of space share one compiled program, and
    so do algorithms that differ only in numbers such as `kappa`. A run does not depend on what
    else is in its batch.

    Args:
        problem: one, or a list.
        algorithm: one, or a list.
        generations: how many follow the first population, 600 by default. Each is `pop_size`
            evaluations.
        seeds: integers from 0 to `2**32 - 1`.
        history: whether to record HV and IGD after each generation.
        ref: the reference point for the history, as in `score`.
        progress: whether to show a bar. By default, long work in a terminal or notebook does.

    Returns:
        A `Result`. A list as `problem` or `algorithm` gives a list of results, and two lists give
        `results[problem][algorithm]`.

    >>> import moeahv_jax as mo
    >>> mo.minimize(mo.get_problem("zdt1"), mo.nsga3(20), generations=5, seeds=range(2)).f.shape
    (2, 20, 2)
    """
    problems, algorithms = as_list(problem, Problem), as_list(algorithm, Algorithm)
    seed_array = as_seeds(seeds)
    length = DEFAULT_GENERATIONS if generations is None else generations
    yardsticks = [yardstick(p, ref) if history else None for p in problems]
    jobs = [Job(p, a, y) for p, y in zip(problems, yardsticks, strict=True) for a in algorithms]
    groups: dict[Hashable, list[int]] = {}
    for number, job in enumerate(jobs):
        groups.setdefault(job.program_key(), []).append(number)
    fleets = [
        Fleet(
            [jobs[k] for k in group],
            seed_array,
            check_generations(length, jobs[group[0]].algorithm),
        )
        for group in groups.values()
    ]
    with ProgressBar(sum(fleet.size * fleet.generations for fleet in fleets), progress) as bar:
        for fleet in fleets:
            fleet.compile()
        bar.describe(f"{len(jobs) * len(seed_array):,} runs")
        drive(fleets, bar.advance)

    by_job = {
        number: result
        for group, fleet in zip(groups.values(), fleets, strict=True)
        for number, result in zip(group, _results(fleet), strict=True)
    }
    table = [
        [by_job[row * len(algorithms) + column] for column in range(len(algorithms))]
        for row in range(len(problems))
    ]
    rows = [row[0] if isinstance(algorithm, Algorithm) else row for row in table]
    return rows[0] if isinstance(problem, Problem) else rows
