"""Starting the runs of a call.

The user's own first populations, and those on the host, are evaluated here. The others are drawn
and evaluated by the batch's programs, when it first advances.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._backend.scope import scoped
from moeahv_jax._cache.programs import prepare
from moeahv_jax._util.notices import note, quoted, warn
from moeahv_jax._util.objective_names import in_order
from moeahv_jax._util.stacks import concatenate, on_host, rows_of, stack
from moeahv_jax.problems.evaluation import Evaluation, StaticNames
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import Memo, names_of, remember
from moeahv_jax.problems.problem import Problem
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.batch import Batch, make_batches
from moeahv_jax.runner.checkpoint.resume import FIRST_CHECKED
from moeahv_jax.runner.initial import InitialPopulation
from moeahv_jax.runner.jobs import Job
from moeahv_jax.runner.programs import draw_runs, noise_of_runs
from moeahv_jax.runner.record import check_records_fit
from moeahv_jax.runner.stored_values import agree

# The relative error of values that have been through a printed table.
_STATED_DIGITS = 1e-3


def _seed_by_seed(function: Callable[..., Any], shared: Any, *stacked: Any, **static: Any) -> Any:
    """`function(shared, *stacked)` as NumPy arrays, by one program for any number of seeds."""
    runs = [rows_of(stacked, np.s_[k : k + 1]) for k in range(len(jax.tree.leaves(stacked)[0]))]
    program = scoped(prepare)(function, (shared, *runs[0]), static)()
    return concatenate([jax.device_get(program(shared, *run)) for run in runs])


def _values(job: Job, x: Any, keys: Any) -> Evaluation:
    """The values of candidates that are stacked by seed. A host's executor gets all at once."""
    if job.problem.host:
        return job.problem._values(x, keys, job.memo)
    return _seed_by_seed(Problem._values, job.problem, x, keys)


def _noise_of(problem: Problem, seeds: np.ndarray, step: int, count: int) -> np.ndarray | None:
    """The data of the keys for each run's evaluations of a step, if the problem is noisy."""
    if not problem.noisy:
        return None
    return _seed_by_seed(noise_of_runs, np.array([step], np.int32), seeds, count=count)


def _joined(first: Any, second: Any) -> Any:
    return concatenate([first, second], axis=1)


def _confirmed(name: str, given: InitialPopulation, fresh: Evaluation) -> Evaluation:
    """The fresh values, or the stated ones where they differ only by rounding."""
    own = rows_of(fresh[:3], np.s_[:, : given.rows])
    if wrong := (~agree(given[1:3], own[1:], _STATED_DIGITS)).sum():
        warn(f"{wrong:,} of the values in initial are not those of {name!r}, whose own are used")
    kept = agree(given[1:3], own[1:])
    own = jax.tree.map(lambda old, new: np.where(kept.T, old.T, new.T).T, given[:3], own)
    x, f, violation = _joined(own, rows_of(fresh[:3], np.s_[:, given.rows :]))
    return Evaluation(x, f, violation, aux=fresh.aux)


def _remember(memo: Memo, given: InitialPopulation) -> None:
    values = jax.tree.map(lambda a: a.reshape(len(a) * given.rows, *a.shape[2:]), given.values)
    remember(memo, names_of(values.x), values._replace(names=given.names))  # type: ignore[arg-type]


def _with_the_rest(job: Job, given: InitialPopulation, x: Any, keys: Any) -> Evaluation:
    """Known values and those of the other candidates, in the order of the function's names."""
    rest, names = rows_of((x, keys), np.s_[:, given.known :]), job.problem.objective_names
    if is_whole := given.known == jax.tree.leaves(x)[0].shape[1]:
        if given.names is None or names is not None:
            return given.values
        rest = rows_of((x, keys), np.s_[:1, :1])  # Only a call shows that order.
    fresh = _values(job, *rest)
    names = fresh.names or given.names
    known = given.values._replace(f=in_order(given.f, given.names, names and tuple(names)))
    both = known if is_whole else _joined(known, fresh.kept)._replace(simulated=fresh.simulated)
    return both._replace(names=StaticNames(names) if names else None)


def _first_values(job: Job, seeds: np.ndarray) -> tuple[Evaluation, Any]:
    """For each seed, the given candidates topped up at random, with values in the user's signs.

    Its `simulated` is for those whose values were not given. The keys of the noise come with it.
    """
    problem, given, memo = job.problem, job.initial, job.memo
    x, keys = _seed_by_seed(draw_runs, stack([problem.space]), seeds, count=job.algorithm.pop_size)
    if given is not None:
        x = _joined(given.x, rows_of(x, np.s_[:, given.rows :]))
    count = jax.tree.leaves(x)[0].shape[1]
    keys = keys if count == job.algorithm.pop_size else _noise_of(problem, seeds, 0, count)
    if given is None or not given.known:
        return _values(job, x, keys), keys
    if job.identity.pure:
        return _confirmed(problem.name, given, _values(job, x, keys)), keys
    if memo is not None and memo.lasting:
        _remember(memo, given)
    return _with_the_rest(job, given, x, keys), keys


def _check_needs_no_outputs(problem: Problem, first: Evaluation) -> None:
    """Refuse to go on from failures alone, if the run depends on what only a success shows."""
    unnamed = problem._maximized and problem.objective_names is None
    if problem.host and (unnamed or (problem.has_aux and first.aux is None)):
        raise ValueError(
            "every evaluation of the first population has failed or was skipped, so the "
            f"{'names of the objectives are' if unnamed else 'shapes of the aux are'} not known; "
            "put a candidate that works into initial="
        )


def _first_population(job: Job, plan: Plan) -> tuple[Job, Evaluation | None]:
    """The job as it runs, and its minimised first values; None if they are left to the batch."""
    if job.initial is None and not job.problem.host:
        return job, None
    with host_precision(job.problem.host):
        first, keys = _first_values(job, plan.seeds)
        if first.names is None and not np.isfinite(first.f).any():
            _check_needs_no_outputs(job.problem, first)
        job = job.settled(first.f, first.names, first.aux, plan)
        with np.errstate(over="ignore"):
            first = on_host(job.problem._minimised(first))
    if job.problem.host and job.problem.noisy and not (job.initial and job.initial.known):
        # The noise of a stack may depend on its length.
        some = 0, slice(None if job.problem.vectorized else FIRST_CHECKED)
        job = job._replace(first_draws=rows_of((Evaluation(*first[:3]), keys), some))
    return job, first


def start_batches(jobs: Sequence[Job], plan: Plan, in_turn: bool = False) -> list[Batch]:
    """The batches of a call that has no checkpoint to go on from."""
    if unknown := quoted(job.problem.name for job in jobs if job.initial and job.initial.free):
        note(
            f"{unknown} may have changed since the result in initial, so its individuals are "
            "evaluated again, outside the budget; a version= in the Problem avoids that"
        )
    check_records_fit(jobs, plan)
    settled, firsts = zip(*(_first_population(job, plan) for job in jobs), strict=True)
    batches = make_batches(settled, plan, in_turn)
    for batch in batches:
        for k, job in enumerate(batch.jobs):
            if (first := firsts[job.number]) is not None:
                with host_precision(job.problem.host):
                    batch.begin(k, first, known := first.f.shape[1] - job.first_cost)
                batch.record_earlier(k, rows_of(first.kept, np.s_[:, known:]))
                if first.simulated is not None:
                    batch.count_skipped_calls(k, job.first_cost - first.simulated.sum(axis=1))
    return batches
