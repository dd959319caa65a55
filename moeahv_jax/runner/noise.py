"""Fresh draws of a noisy problem, whose survivors are the lucky ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.scope import scoped
from moeahv_jax._cache.programs import prepare
from moeahv_jax._util import random
from moeahv_jax._util.arrays import is_floating
from moeahv_jax._util.checks import LARGEST_COUNT, check_count
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.random import Key
from moeahv_jax._util.stacks import concatenate, rows_of
from moeahv_jax.operators.population import violation_or_failure
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result, archive_of
from moeahv_jax.runner.step import Objectives, key_of_seed

DRAWS_IN_JAX, DRAWS_ON_HOST, _MOST_DRAWS = 32, 1, 10_000


def checked_draws(final_draws: Any) -> int | None:
    """The argument `final_draws`."""
    return None if final_draws is None else check_count("final_draws", final_draws, 0, _MOST_DRAWS)


def draws_for(problem: Problem, final_draws: int | None) -> int:
    """The fresh draws that each individual of a problem gets."""
    usual = DRAWS_ON_HOST if problem.host else DRAWS_IN_JAX
    return (usual if final_draws is None else final_draws) * problem.noisy


def _keys(key: Key, evaluations: Any, *, draws: int, count: int) -> Array:
    """The data `(draws, count, 2)` of keys that no step has. A row's do not depend on `count`."""
    own = random.derive(random.derive(key, LARGEST_COUNT), evaluations)
    return random.key_words(own, count * draws).reshape(count, draws, 2).swapaxes(0, 1)


def _averaged(numpy: Any, draws: Evaluation) -> Evaluation:
    """The means along the first axis, of the draws that gave values.

    The violation is the median. Its mean would be positive wherever a single draw is infeasible.
    """
    sound = numpy.isfinite(draws.f).all(axis=-1)
    rows = numpy.arange(sound.shape[1])

    def mean(values: Any) -> Any:
        first = values[sound.argmax(axis=0), rows]
        if not is_floating(values.dtype):
            return first
        flags = sound.reshape(*sound.shape, *[1] * (values.ndim - 2))
        total = numpy.where(flags, values, 0).sum(axis=0)
        return numpy.where(flags.any(axis=0), total / numpy.maximum(flags.sum(axis=0), 1), first)

    middle = numpy.maximum(numpy.isfinite(draws.violation).sum(axis=0) - 1, 0) // 2
    violation = numpy.sort(draws.violation, axis=0)[middle, rows]
    return Evaluation(None, mean(draws.f), violation, aux=jax.tree.map(mean, draws.aux))


def _keys_of_seed(seed: Array, evaluations: Array, *, draws: int, count: int) -> Array:
    return _keys(key_of_seed(seed), evaluations, draws=draws, count=count)


def _drawn(objectives: Objectives, x: Any, keys: Array) -> Evaluation:
    def draw(keys: Array) -> Evaluation:
        values = objectives(x, keys)
        violation = violation_or_failure(jnp, values.f, values.violation)
        return Evaluation(None, values.f, violation, aux=values.aux)

    return jax.lax.map(draw, keys)


def mean_values(
    objectives: Objectives, key: Key, evaluations: Any, x: Any, draws: int
) -> Evaluation:
    """The means of fresh draws for the candidates of a run that has made so many evaluations."""
    keys = _keys(key, evaluations, draws=draws, count=len(jax.tree.leaves(x)[0]))
    return _averaged(jnp, _drawn(objectives, x, keys))


def _drawn_in_jax(problem: Problem, x: Any, keys: Array) -> Evaluation:
    return _drawn(problem._values, x, keys)


def _drawn_on_host(problem: Problem, x: Any, keys: np.ndarray) -> Evaluation:
    def draw(keys: np.ndarray) -> Evaluation:
        values = problem._values(x, keys)
        violation = violation_or_failure(np, *problem._minimised(values)[1:3])  # Or was skipped.
        return Evaluation(None, values.f, violation, aux=values.aux)

    return jax.tree.map(lambda *each: np.stack(each), *map(draw, keys))


def run_with_draws(problem: Problem, key: Key, result: Result, draws: int) -> Result:
    """The result of one pure run, whose values are the means of fresh draws."""
    means = mean_values(
        replace(problem, repair=None)._values, key, result.evaluations, result.x, draws
    )
    calls = result.evaluations + draws * len(means.f)
    return replace(
        result,
        f=means.f,
        violation=means.violation,
        aux=means.aux,
        objective_calls=calls,
        final_draws=draws,
    )


def with_draws(problem: Problem, result: Result, draws: int) -> Result:
    """Stacked runs, whose populations and archives have the means of fresh draws."""
    if not draws:
        return result
    archive, size = result.archive, np.shape(result.f)[1]
    own, used = (
        Evaluation(result.x, result.f, result.violation, aux=result.aux),
        np.ones(np.shape(result.violation), bool),
    )
    if archive is not None:
        archived = Evaluation(
            archive.x, archive.f, np.where(archive.used, 0, np.inf), aux=archive.aux
        )
        own, used = concatenate([own, archived], axis=1), np.hstack([used, archive.used])
    own = jax.tree.map(np.copy, own)._replace(violation=own.violation.astype(own.f.dtype))
    with host_precision(problem.host):
        problem = replace(
            problem._settled(result.f, result.objective_names, result.aux), repair=None
        )
        starts = np.asarray(result.seeds, np.uint32), np.asarray(result.evaluations, np.int32)
        sizes = {"draws": draws, "count": used.shape[1]}
        keys_of = scoped(prepare)(_keys_of_seed, rows_of(starts, 0), sizes)()
        draw: Any = _drawn_on_host
        for run, rows in enumerate(map(np.flatnonzero, used)):
            # An unused row need not be in the space. In JAX, the first stands in for it.
            places = rows if problem.host else np.arange(used.shape[1]) * used[run]
            keys = jax.device_get(keys_of(*rows_of(starts, run)))[:, places]
            arguments = problem, rows_of(own.x, (run, places)), keys
            if run == 0 and not problem.host:
                draw = scoped(prepare)(_drawn_in_jax, arguments, {})()
            means = _averaged(np, jax.device_get(draw(*arguments)))
            for old, new in zip(*map(jax.tree.leaves, (own[1:], means)), strict=True):
                old[run, rows] = new if problem.host else new[rows]
    _, f, violation, *_ = first = rows_of(own, np.s_[:, :size])
    if archive is not None:
        rest = rows_of(own, np.s_[:, size:])
        archive = archive_of(rest.x, rest.f, rest.violation == 0, rest.aux, result.objective_names)
    calls = result.evaluations if result.objective_calls is None else result.objective_calls
    calls = calls + draws * (used.sum(axis=1) if problem.host else used.shape[1])
    return replace(
        result,
        f=f,
        violation=violation,
        aux=first.aux,
        archive=archive,
        objective_calls=calls,
        final_draws=draws,
    )
