"""First populations that are evaluated before a run: the user's own, and those on the host."""

from typing import Any

import jax
import numpy as np

from moeahv_jax._backend.scope import scoped
from moeahv_jax._cache.programs import prepare
from moeahv_jax._util.notices import warn
from moeahv_jax._util.stacks import on_host, rows_of
from moeahv_jax.problems.host import Memo, Outcome, names_of
from moeahv_jax.problems.problem import Evaluation
from moeahv_jax.runner.initial import InitialPopulation
from moeahv_jax.runner.jobs import Job
from moeahv_jax.runner.programs import draw_for_runs
from moeahv_jax.runner.stored_values import agree, noise_of, values_of

# The relative error of values that have been through a printed table.
_STATED_DIGITS = 1e-3


def _joined(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), first, second)


def _confirmed(name: str, given: InitialPopulation, fresh: Evaluation) -> Evaluation:
    """The fresh values, or the stated ones where they differ only by rounding."""
    own = rows_of(fresh[:3], np.s_[:, : given.rows])
    if wrong := (~agree(given[1:3], own[1:], _STATED_DIGITS)).sum():
        warn(f"{wrong:,} of the values in initial are not those of {name!r}, whose own are used")
    kept = agree(given[1:3], own[1:])
    own = jax.tree.map(lambda old, new: np.where(kept.T, old.T, new.T).T, given[:3], own)
    return Evaluation(*_joined(own, rows_of(fresh[:3], np.s_[:, given.rows :])))


def _remember(memo: Memo, given: InitialPopulation) -> None:
    x, f, violation = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), given[:3])
    memo.update(zip(names_of(x), map(Outcome, f, violation, violation < 0), strict=True))


def first_population(job: Job, seeds: np.ndarray, given: InitialPopulation | None) -> Evaluation:
    """For each seed, the given candidates topped up at random, with values in the user's signs.

    Its `simulated` is for those whose values were not given.
    """
    problem, pop_size, memo = job.problem, job.algorithm.pop_size, job.memo
    spaces = jax.tree.map(
        lambda a: np.broadcast_to(a, (len(seeds), *a.shape)), on_host(problem.space)
    )
    draw = scoped(prepare)(draw_for_runs, (seeds, spaces), {"count": pop_size})()
    x = jax.device_get(draw(seeds, spaces))
    if given is not None:
        x = _joined(given.x, rows_of(x, np.s_[:, given.rows :]))
    count = jax.tree.leaves(x)[0].shape[1]
    keys = noise_of(problem, seeds, 0, count)
    if given is None or not given.known:
        return values_of(problem, x, keys, memo)
    if job.identity.pure:
        return _confirmed(problem.name, given, values_of(problem, x, keys, memo))
    if memo is not None:
        _remember(memo, given)
    if given.known == count:
        return Evaluation(*given[:3])
    x, keys = rows_of((x, keys), np.s_[:, given.known :])
    rest = values_of(problem, x, keys, memo)
    return Evaluation(*_joined(given[:3], rest[:3]), simulated=rest.simulated)  # type: ignore[misc]
