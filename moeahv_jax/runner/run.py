"""One pure run."""

from typing import Any

from jax import Array

from moeahv_jax._cache.jit import scoped_jit
from moeahv_jax._util.arrays import Values, is_traced
from moeahv_jax._util.checks import check_key
from moeahv_jax._util.signs import flip
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics, metrics_for
from moeahv_jax.problems.precision import check_bounds
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import History, Result, archive_of
from moeahv_jax.runner import step as loop
from moeahv_jax.runner.arguments import check_generations, check_type
from moeahv_jax.runner.jobs import specialised


def result_of(run: loop.Run, history: History | None, problem: Problem, name: str) -> Result:
    """A run, or a stack of runs, as the user sees it."""
    if history is not None and not problem.has_front:
        history = history._replace(igd=None)
    trim = problem.space._trim
    return Result(
        x=trim(run.state.x),
        f=problem._in_users_signs(run.state.f),
        violation=run.state.violation,
        evaluations=run.evaluations,
        failures=run.failures,
        history=history,
        archive=run.archive
        and archive_of(
            trim(run.archive.x), flip(run.archive.f, problem.maximize), run.archive.feasible
        ),
        problem=problem.name,
        algorithm=name,
        maximize=problem.maximize,
    )


@scoped_jit
def _run(
    key: Array,
    problem: Problem,
    algorithm: Algorithm,
    generations: Any,
    measure: Metrics | None,
    *,
    capacity: int,
) -> Result:
    first = loop.start(key, problem.space, algorithm, problem._minimised_values)
    record = None if measure is None else measure.record
    evaluations = generations * algorithm.pop_size
    last, history = loop.advance(
        first, algorithm, problem._minimised_values, evaluations, record, capacity
    )
    return result_of(last, history, problem, algorithm.name)


def run(
    key: Array,
    problem: Problem,
    algorithm: Algorithm,
    generations: int | Array,
    *,
    history: bool = False,
    ref: Values | float | None = None,
) -> Result:
    """One run as a pure function, for your own `jit` and `vmap`.

    It follows the random stream of `minimize` with seed `s` when `key` is `jax.random.key(s)`.

    Args:
        key: a JAX random key.
        problem: what to optimise.
        algorithm: how.
        generations: how many follow the first population. It may be traced if `history` is off.
        history: whether to record the quality after each generation.
        ref: the reference point for the history, as in `score`.

    Returns:
        A `Result`, which is a pytree, without the axis of seeds.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> def final(kappa):
        ...     return mo.run(jax.random.key(0), mo.get_problem("zdt1"), mo.ibea(20, kappa), 5).f
        >>> jax.vmap(final)(jax.numpy.array([0.03, 0.06])).shape
        (2, 20, 2)
    """
    check_type(problem, Problem)
    check_type(algorithm, Algorithm)._check(problem.space)
    check_key(key)
    if problem.host:
        raise TypeError(f"run is pure JAX, and {problem.name!r} runs on the host; use minimize")
    capacity = (
        check_generations(generations, algorithm) if history or not is_traced(generations) else 0
    )
    measure = metrics_for(problem, ref) if history else None
    check_bounds(problem.space)
    algorithm = specialised(algorithm, problem)
    return _run(key, problem, algorithm, generations, measure, capacity=capacity if history else 0)
