"""One pure run."""

import functools
from typing import Any

from jax import Array

from moeahv_jax._cache.jit import scoped_jit
from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.checks import check_key
from moeahv_jax._util.pytree import replace
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics, Reading, Reference, metrics_for
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.precision import check_bounds
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result
from moeahv_jax.runner import step
from moeahv_jax.runner.arguments import check_generations, check_type
from moeahv_jax.runner.jobs import check_fit, specialised
from moeahv_jax.runner.noise import checked_draws, draws_for, mean_values, run_with_draws
from moeahv_jax.runner.results import as_shown, result_of


@scoped_jit
def _run(
    key: Array,
    problem: Problem,
    algorithm: Algorithm,
    generations: Any,
    measure: Metrics | None,
    *,
    capacity: int,
    draws: int,
) -> tuple[Result, Reading | None]:
    def one_step(run: step.Run, _count: Array | None) -> step.Run:
        objectives = functools.partial(problem._for_algorithm, jacobian=algorithm.needs_jacobian)
        children = step.evaluate(objectives, step.propose(run, algorithm))
        return step.survive(run, algorithm, children)

    drawn = step.draw(key, problem.space, algorithm.pop_size)
    values = step.evaluate(problem._minimised_values, drawn)
    first = step.begin(key, problem.space, algorithm, values, 0, 0)

    def record(run: step.Run) -> Reading:
        population = run.population
        if draws:
            means = mean_values(
                problem._minimised_values, key, run.evaluations, population.x, draws
            )
            population = Population(population.x, means.f, means.violation)
        return measure.record(population)  # type: ignore[union-attr]

    evaluations = generations * algorithm.pop_size
    last, readings = step.loop(
        one_step, first, algorithm, evaluations, measure and record, capacity
    )
    result = result_of(last, None, problem, algorithm, algorithm.pop_size)
    return run_with_draws(problem, key, result, draws) if draws else result, readings


def run(
    key: Array,
    problem: Problem,
    algorithm: Algorithm,
    generations: int | Array,
    *,
    history: bool = False,
    ref: Reference | None = None,
    final_draws: int | None = None,
) -> Result:
    """Perform one run as a pure function, which you can use inside your own `jit` and `vmap`.

    With `jax.random.key(s)` as the key, it draws the same random numbers as `minimize` with the
    seed `s`.

    Args:
        key: a JAX random key.
        problem: a problem written in JAX.
        algorithm: the algorithm to run.
        generations: the number of generations after the first population. It may be a traced value
            unless `history` is on.
        history: whether to record HV and IGD after each generation.
        ref: the reference point for the recorded hypervolume, as in `score`.
        final_draws: for a noisy problem, the fresh draws that are averaged, as in `minimize`.

    Returns:
        A `Result` without an axis of seeds. It is a pytree.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> def final(kappa):
        ...     return mo.run(jax.random.key(0), mo.get_problem("zdt1"), mo.ibea(20, kappa), 5).f
        >>> jax.vmap(final)(jax.numpy.array([0.03, 0.06])).shape
        (2, 20, 2)
    """
    check_type(problem, Problem)
    check_fit(problem, check_type(algorithm, Algorithm))
    check_key(key)
    if problem.host:
        raise TypeError(f"run is pure JAX, and {problem.name!r} runs on the host; use minimize")
    capacity = (
        check_generations(generations, algorithm) if history or not is_traced(generations) else 0
    )
    measure = metrics_for(problem, ref) if history else None
    check_bounds(problem.space)
    algorithm = specialised(algorithm, problem)
    static = {
        "capacity": capacity * history,
        "draws": draws_for(problem, checked_draws(final_draws)),
    }
    result, readings = _run(key, problem, algorithm, generations, measure, **static)
    return replace(result, history=readings and as_shown(readings.as_history(), problem))
