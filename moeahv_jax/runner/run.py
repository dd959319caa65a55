"""`run`: one run as a pure function, for a user's own `jit`, `vmap` and `grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._util.arrays import Candidates, PyTree, held_fixed, is_traced
from moeahv_jax._util.checks import check_key, check_type
from moeahv_jax._util.pytree import replace
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics, Reading, Reference, metrics_for
from moeahv_jax.operators.population import Population, merge, pick, where_rows
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.precision import check_bounds
from moeahv_jax.problems.problem import Problem, as_stack
from moeahv_jax.problems.spaces.mixed import variables_of
from moeahv_jax.result import Result, archive_of
from moeahv_jax.runner import step
from moeahv_jax.runner.warm_start import MOST_GIVEN, check_members


def _first_values(
    problem: Problem, key: Array, algorithm: Algorithm, initial: PyTree
) -> Evaluation:
    """The given candidates, topped up at random. One that is outside the space has failed."""
    given = 0 if initial is None else len(jax.tree.leaves(initial)[0])
    sizes = {"count": max(algorithm.pop_size, given), "distinct": algorithm._is_frugal}
    x, keys = step.draw(problem.space, key, **sizes)
    if not given:
        return problem._minimised_values(x, keys)
    x = merge(initial, jax.tree.map(lambda part: part[given:], drawn := x))
    typed = jax.tree.map(lambda part, like: part.astype(like.dtype), x, drawn)
    values = problem._minimised_values(typed, keys)
    return values._replace(
        violation=jnp.where(problem.space._contains(x), values.violation, jnp.inf)
    )


def _empty_archive(like: Evaluation) -> Evaluation:
    rows = pick(like.kept, jnp.zeros(step.FRUGAL_ARCHIVE, jnp.int32))
    return rows._replace(violation=jnp.full_like(rows.violation, jnp.inf))


@backend_jit
def _run(
    key: Array,
    problem: Problem,
    roles: step.Roles,
    generations: Any,
    metrics: Metrics | None,
    initial: PyTree,
    *,
    capacity: int,
    draws: int,
) -> tuple[Result, Reading | None]:
    algorithm = roles.keeper
    problem = replace(problem, space=jax.tree.map(jnp.asarray, problem.space))
    objectives = functools.partial(problem._for_algorithm, jacobian=algorithm.needs_jacobian)

    def advance(run: step.Run, count: Array) -> step.Run:
        # The objectives may hold a value that is being differentiated, which no loop may carry.
        children = stop_gradient(objectives(*step.propose(roles.breeder, run.key, run.state)))
        return step.survive(step.directly, roles, run, children, algorithm.batch_size)

    def means(values: step.Objectives, run: step.Run) -> Evaluation:
        return stop_gradient(step.mean_values(values, key, run.evaluations, run.state.x, draws))

    def measure(run: step.Run) -> Reading:
        own: Any = means(problem._minimised_values, run) if draws else run.state
        values = merge(Population(None, own.f, own.violation), *run.rest_of_front(algorithm))
        return metrics.reading(values.f, values.violation == 0)  # type: ignore[union-attr]

    first = stop_gradient(_first_values(problem, key, algorithm, initial))
    archive = _empty_archive(first) if algorithm._is_frugal and not draws else None
    run = step.start(step.directly, roles, problem.space, key, first, 0, archive)
    evaluations = generations * algorithm.pop_size
    run, readings = step.loop(advance, run, algorithm, evaluations, metrics and measure, capacity)
    result = step.result_of(run, problem, algorithm, len(first.f))
    if not draws:
        return result, readings
    fresh = means(replace(problem, repair=None)._values, run)
    calls = run.evaluations + draws * algorithm.pop_size
    values = {"f": fresh.f, "violation": fresh.violation, "aux": fresh.aux}
    return replace(result, **values, objective_calls=calls, final_draws=draws), readings


@jax.custom_jvp
def _with_slopes_of(values: PyTree, again: PyTree) -> PyTree:
    """The first values, with the derivatives of the second, which nothing else needs computed."""
    return values


_with_slopes_of.defjvp(lambda primals, slopes: (_with_slopes_of(*primals), slopes[1]))


@backend_jit
def _differentiable(key: Array, problem: Problem, result: Result) -> Result:
    """The result, with the derivatives that its values have at its candidates."""
    plain = replace(problem, repair=None)

    def with_slopes(kept: Evaluation) -> Evaluation:
        # The slopes of a failed individual may be NaN, which a weight of 0 would not remove.
        sound = jnp.isfinite(kept.violation)
        x = pick(kept.x, jnp.where(sound, jnp.arange(len(sound)), sound.argmax()))
        if problem.noisy:
            draws = max(result.final_draws, 1)
            again = step.mean_values(plain._values, key, result.evaluations, x, draws)
        else:
            again = plain._values(x)
        values = kept._replace(x=None)
        return _with_slopes_of(values, where_rows(sound, again.kept._replace(x=None), values))

    own = with_slopes(Evaluation(result.x, result.f, result.violation, aux=result.aux))
    if (archive := result.archive) is not None:
        unused = jnp.where(archive.used, 0, jnp.inf).astype(archive.f.dtype)
        kept = with_slopes(Evaluation(archive.x, archive.f, unused, aux=archive.aux))
        archive = archive_of(archive.x, kept.f, archive.used, kept.aux, result.objective_names)
    return replace(result, f=own.f, violation=own.violation, aux=own.aux, archive=archive)


def _as_candidates(problem: Problem, initial: Candidates | Result) -> PyTree:
    if isinstance(initial, tuple):
        raise TypeError("run evaluates initial itself, so give only candidates, such as front.x")
    x, batch = as_stack(problem.space, getattr(initial, "x", initial), "initial")
    if len(batch) > 1 or not 0 < (*batch, 1)[0] <= MOST_GIVEN:
        raise ValueError(
            f"initial must be one set of 1 to {MOST_GIVEN:,} candidates, got the shape {batch}; "
            "vmap over several"
        )
    if not is_traced(x, problem.space):
        check_members(problem.space, jax.device_get(x))
    return x


def run(
    key: Array,
    problem: Problem,
    algorithm: Algorithm,
    generations: int | Array,
    *,
    initial: Candidates | Result | None = None,
    history: bool = False,
    ref: Reference | None = None,
    final_draws: int | None = None,
) -> Result:
    """Perform one run as a pure function, for use under your own `jit`, `vmap` and `grad`.

    With `jax.random.key(s)` as the key, it draws the same random numbers as `minimize` with the
    seed `s`. The result's `f`, `violation` and `aux` have derivatives in the problem's `params`,
    and in any values that its functions close over, with the last candidates held fixed. Where
    those maximise the hypervolume, that is also the derivative of the best hypervolume.

    Args:
        key: a JAX random key.
        problem: a problem written in JAX.
        algorithm: the algorithm to run.
        generations: the number of generations after the first population. It may be a traced value
            unless `history` is on.
        initial: a stack of candidates to start from, or the `Result` of one run. They are all
            evaluated. Too few are topped up at random, and of too many the best are kept.
        history: whether to record HV, IGD and IGD+ after each generation.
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
    step.check_fit(check_type(problem, Problem), check_type(algorithm, Algorithm))
    check_key(key)
    if problem.host:
        raise TypeError(f"run is pure JAX, and {problem.name!r} runs on the host; use minimize")
    is_known = history or not is_traced(generations)
    count = step.check_generations(generations, algorithm) if is_known else 0
    metrics = metrics_for(problem, ref) if history else None
    check_bounds(problem.space)
    sizes = {"capacity": count * history, "draws": step.draws_for(problem, final_draws)}
    x = None if initial is None else _as_candidates(problem, initial)
    given = problem, step.Roles.of(algorithm, problem), generations, metrics, x
    result, readings = _run(key, *held_fixed(given), **sizes)
    if is_traced(result, problem.params):
        result = _differentiable(key, problem, result)
    result = replace(result, _variables=variables_of(problem.space))  # `jit` has sorted them.
    if readings is None:
        return result
    first_cost = max(algorithm.pop_size, 0 if x is None else len(jax.tree.leaves(x)[0]))
    return step.with_history(result, readings.as_history(), problem, first_cost)
