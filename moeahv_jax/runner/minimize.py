"""`minimize`: check the arguments, make the batches, drive them, and build the results."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, Unpack, overload

import jax
import numpy as np
from jax import Array

from moeahv_jax._backend.scope import with_backend
from moeahv_jax._cache.programs import prepare
from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.checks import (
    LARGEST_COUNT,
    check_count,
    check_positive,
    check_type,
    note,
    quoted,
    warn,
)
from moeahv_jax._util.names import DEFAULT_GENERATIONS
from moeahv_jax._util.progress import ProgressBar
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.stacks import concatenate, on_host, rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.catalog import factory_of, recommend
from moeahv_jax.io.files import PathLike
from moeahv_jax.metrics import Reference
from moeahv_jax.operators.population import violation_or_failure
from moeahv_jax.problems.catalog import get_problem
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import Memo
from moeahv_jax.problems.identity import identity_of
from moeahv_jax.problems.precision import check_bounds, check_population
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result, Results, archive_of
from moeahv_jax.runner import step
from moeahv_jax.runner.batch import Batch, Job, Plan, check_records_fit, make_batches
from moeahv_jax.runner.checkpoint import FIRST_CHECKED, Checkpoint, saved_algorithms, saved_settings
from moeahv_jax.runner.drive import Driver, compile_all, drive, run_partial_generation
from moeahv_jax.runner.warm_start import (
    Initial,
    InitialPopulation,
    as_initial,
    first_candidates,
    first_values,
    seeds_of,
    with_all_kept,
)

T = TypeVar("T")
Problems = Problem | str | Sequence[Problem | str] | Mapping[str, Problem | str]
Algorithms = Algorithm | str | Sequence[Algorithm | str] | Mapping[str, Algorithm | str]

_MOST_SEEDS, _MOST_ARCHIVED = 1_000_000, 20_000


class _DefaultSeeds(tuple[int, ...]):
    """Tells a call without `seeds` from one with the same seeds."""


_DEFAULT_SEEDS = _DefaultSeeds([0])


class _Options(TypedDict, total=False):
    generations: int | None
    evaluations: int | None
    time_limit: float | None
    patience: int | None
    tolerance: float
    seeds: Iterable[int]
    initial: Initial | None
    archive: int
    history: bool
    ref: Reference | None
    checkpoint: PathLike | None
    checkpoint_every: float
    progress: bool | None
    callback: Callable[..., object] | None
    callback_every: int
    fuse: bool | None
    record: bool
    final_draws: int | None


@overload
def minimize(
    problem: Problem | str, algorithm: Algorithm | str | None = None, **options: Unpack[_Options]
) -> Result: ...
@overload
def minimize(
    problem: Sequence[Problem], algorithm: Algorithm | None = None, **options: Unpack[_Options]
) -> list[Result]: ...
@overload
def minimize(
    problem: Problem, algorithm: Sequence[Algorithm], **options: Unpack[_Options]
) -> list[Result]: ...
@overload
def minimize(
    problem: Sequence[Problem], algorithm: Sequence[Algorithm], **options: Unpack[_Options]
) -> list[list[Result]]: ...
@overload
def minimize(
    problem: Problem | str, algorithm: Mapping[str, Algorithm | str], **options: Unpack[_Options]
) -> dict[str, Result]: ...
@overload
def minimize(
    problem: Problems, algorithm: Algorithms | None = None, **options: Unpack[_Options]
) -> Any: ...
def minimize(
    problem: Problems,
    algorithm: Algorithms | None = None,
    *,
    generations: int | None = None,
    evaluations: int | None = None,
    time_limit: float | None = None,
    patience: int | None = None,
    tolerance: float = 1e-4,
    seeds: Iterable[int] = _DEFAULT_SEEDS,
    initial: Initial | None = None,
    archive: int = 0,
    history: bool = False,
    ref: Reference | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    callback: Callable[..., object] | None = None,
    callback_every: int = 1,
    fuse: bool | None = None,
    record: bool = False,
    final_draws: int | None = None,
) -> Any:
    """Run an algorithm on a problem, once for each seed.

    A run ends at the first limit that it reaches. If you give none of `generations`, `evaluations`
    and `time_limit`, it runs for 600 generations.

    Problems with the same number of objectives and the same kind of space share one compiled
    program, and so do algorithms that differ only in numbers such as `kappa`. The random numbers of
    a run do not depend on the other runs in its batch.

    Args:
        problem: a problem or a test problem's name, or a list of them, or a dict of them by label.
        algorithm: an algorithm or its name, or a list or a dict in the same way. The default for
            each problem is `recommend(problem, evaluations)`. A call that resumes from a checkpoint
            keeps the checkpoint's algorithm.
        generations: the number of generations after the first population. Each takes `pop_size`
            evaluations.
        evaluations: the exact budget of each run, including the first population.
        time_limit: the time for all runs together, in seconds. It starts once they are compiled and
            initialised.
        patience: a number of generations. At that interval, each run is stopped if its hypervolume
            has grown by less than `tolerance` since the previous check.
        tolerance: the least relative growth of the hypervolume that `patience` accepts.
        seeds: a sequence of integers from 0 to `2**32 - 1`, one for each run. The default is a
            single run with seed 0, or the seeds of `initial` if that is a `Result`.
        initial: where to start. It may be candidates, either for all seeds or stacked by seed; a
            tuple `(x, f)` or `(x, f, violation)` with known values; or a `Result`, whose values are
            reused if they are known to come from the same problem. Too few candidates are filled up
            with random ones. If there are too many, the best are kept.
        archive: the number of best points seen to keep in addition to the population.
        history: whether to record HV, IGD and IGD+ after each generation.
        ref: the reference point for the recorded hypervolume, as in `score`.
        checkpoint: a file that is written at intervals, at the end, and after an exception or
            Ctrl-C. Repeating the call resumes from the file, and a larger budget extends the runs.
        checkpoint_every: the interval between checkpoints, in seconds.
        progress: whether to show a progress bar. By default, long runs show one in a terminal or a
            notebook.
        callback: a function that receives the result so far. It returns True to stop all runs, and
            any value that is not a boolean is ignored.
        callback_every: the number of generations between calls of `callback`.
        fuse: True compiles the whole loop with the objectives in it. That runs faster, but is
            compiled again for another objective or another number of seeds. False calls each step
            from Python, with programs that can be reused after those changes. None decides by the
            size of the work and the device.
        record: whether to keep every evaluation in the result's `evaluated`. A record that would
            take more than a third of the machine's memory is refused.
        final_draws: for a noisy problem, the number of fresh evaluations of each last individual
            that are averaged into its values. The default is 32, or 1 on the host. They are outside
            the budget, and counted in `objective_calls`. With 0, the individuals keep the values
            with which they survived, which are the lucky ones.

    Returns:
        A `Result`. If `problem` or `algorithm` is a list or a dict, the results come in a like one,
        and two of those give `results[problem][algorithm]`. If an exception ends the runs, its
        attribute `partial_result` holds the results so far.

    Examples:
        >>> import moeahv_jax as mo
        >>> mo.minimize(mo.get_problem("zdt1"), mo.nsga3(20), generations=5, seeds=range(2)).f.shape
        (2, 20, 2)
    """
    problems = as_list(problem, Problem)
    named = [] if algorithm is None else as_list(algorithm, Algorithm)
    check_not_traced(problems, named, seeds)
    if algorithm is None:  # A checkpoint keeps its own, whatever the budget is now.
        saved = [] if checkpoint is None else saved_algorithms(checkpoint)
        own = (
            saved if len(saved) == len(problems) else (recommend(p, evaluations) for p in problems)
        )
        algorithms = [[one] for one in own]
    else:
        algorithms = [named] * len(problems)
    seeds = _default_seeds(initial, checkpoint) if seeds is _DEFAULT_SEEDS else seeds
    if generations is None and evaluations is None and time_limit is None:
        generations = DEFAULT_GENERATIONS
    for one in itertools.chain(*algorithms) if generations is not None else ():
        generations = step.check_generations(generations, one)
    plan = Plan(
        seeds=as_seeds(seeds),
        generations=generations,
        evaluations=None if evaluations is None else check_evaluations(evaluations),
        archive=check_count("archive", archive, 0, _MOST_ARCHIVED),
        patience=None if patience is None else check_count("patience", patience, 1),
        tolerance=tolerance and check_positive("tolerance", tolerance),
        time_limit=math.inf if time_limit is None else check_positive("time_limit", time_limit),
        history=bool(history),
        ref=ref,
        fuse=None if fuse is None else _check_flag("fuse", fuse, "True, False or None"),
        record=_check_flag("record", record, "True or False"),
        final_draws=final_draws,
    )
    every = check_count("callback_every", callback_every, 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
    jobs = make_jobs(problems, algorithms, plan, initial)

    store = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, checkpoint_every, problems, jobs, plan)
    )
    if store is not None and store.resumes:
        drivers = [Driver(batch) for batch in store.resume()]
    else:
        with store.keeping_outcomes() if store else contextlib.nullcontext():
            drivers = start_drivers(jobs, plan)

    def nested(results: list[Any]) -> Any:
        count = len(algorithms[0])
        rows = (results[k : k + count] for k in range(0, len(jobs), count))
        return _arranged_like(problem, [_arranged_like(algorithm, row) for row in rows])

    return _run(drivers, nested, store, callback, every if callback else LARGEST_COUNT, progress)


def _are_several(values: Any) -> bool:
    return isinstance(values, Sequence | Mapping) and not isinstance(values, str)


def as_list(values: Any, kind: type[T]) -> list[T]:
    """One problem or algorithm, or a list or a dict of them, as a list. A name stands for one."""
    items = values.values() if isinstance(values, Mapping) else values
    if not (items := list(items) if _are_several(values) else [values]):
        raise ValueError(f"the {type(values).__name__} of {kind.__name__.lower()}s is empty")
    by_name: Any = get_problem if kind is Problem else lambda name: factory_of(name)()
    return [by_name(item) if isinstance(item, str) else check_type(item, kind) for item in items]


def _arranged_like(argument: Any, results: list[Any]) -> Any:
    """A result for each item of an argument: by its labels, as a list, or alone."""
    if isinstance(argument, Mapping):
        return dict(zip(argument, results, strict=True))
    return results if _are_several(argument) else results[0]


def check_not_traced(*arguments: Any) -> None:
    """Within `jit`, even a constant is traced."""
    if is_traced(*arguments, jax.device_put(np.False_)):
        raise TypeError("minimize and compare do not work under jit, vmap or grad; mo.run does")


def _check_flag(name: str, value: Any, wanted: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be {wanted}, got {value!r}")
    return bool(value)


def check_evaluations(evaluations: Any) -> int:
    """The budget of a run as an int."""
    if (count := check_count("evaluations", evaluations, 0)) > LARGEST_COUNT:
        raise ValueError(f"evaluations is past a run's limit of {LARGEST_COUNT:,}")
    return count


def as_seeds(seeds: Iterable[int]) -> np.ndarray:
    """`seeds` as an array."""
    if not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) == 0:
        raise TypeError(f"seeds must be a sequence, such as range({seeds}) or [{seeds}]")
    whole = hasattr(seeds, "tolist") and np.size(seeds) <= _MOST_SEEDS  # type: ignore[arg-type]
    listed = list(itertools.islice(seeds.tolist() if whole else seeds, _MOST_SEEDS + 1))  # type: ignore[attr-defined]
    if len(listed) > _MOST_SEEDS:
        raise ValueError(f"one call is limited to {_MOST_SEEDS:,} seeds")
    values = [check_count("a seed", seed, 0) for seed in listed]
    if not values:
        raise ValueError("seeds is empty, so there is nothing to run")
    if max(values) >= 2**32:
        raise ValueError(f"a seed must be below 2**32, got {max(values)}")
    return np.array(values, np.uint32)


def _default_seeds(initial: Initial | None, checkpoint: PathLike | None) -> Iterable[int]:
    """The seeds of the initial result, unless the call resumes a checkpoint of seed 0."""
    own = seeds_of(initial)
    if own is None or (checkpoint is not None and saved_settings(checkpoint).get("seeds") == [0]):
        return _DEFAULT_SEEDS
    return own


def _first_cost(given: InitialPopulation | None, is_result: bool, size: int, plan: Plan) -> int:
    cost = size if given is None else given.cost(size)
    if given is not None and is_result and plan.evaluations is not None and cost > plan.evaluations:
        # Evaluating a result again is our precaution, and must not fail the call.
        cost = given._replace(free=True).cost(size)
    generations, rest = plan.budget(cost, size)  # It refuses a budget that is too small.
    if given is None and generations == 0 and plan.generations != 0 and 2 * rest < size:
        warn(
            f"the first population takes {cost:,} of the {plan.evaluations:,} evaluations, so this "
            "is a random search; give the algorithm a smaller pop_size, or raise evaluations"
        )
    return cost


def _check_host_problem(problem: Problem, plan: Plan) -> None:
    if jax.process_count() > 1:
        raise ValueError(
            "a host problem cannot run under jax.distributed; give it an executor instead"
        )
    if plan.fuse:
        raise ValueError(
            f"fuse=True compiles the objectives into the loop, but {problem.name!r} runs on the "
            "host; leave fuse out"
        )
    if plan.history and step.draws_for(problem, plan.final_draws):
        raise ValueError(
            f"a true history of the noisy {problem.name!r} would call it again for each "
            "generation; leave history out, or give minimize final_draws=0 to measure the "
            "survivors' own values, which are the lucky ones"
        )


def make_jobs(
    problems: Sequence[Problem],
    algorithms: Sequence[Sequence[Algorithm]],
    plan: Plan,
    initial: Initial | None = None,
) -> list[Job]:
    """Check that each problem's own list of algorithms can run on it. This runs no host code."""
    jobs: list[Job] = []
    for problem, own in zip(problems, algorithms, strict=True):
        step.draws_for(problem, plan.final_draws)  # It checks the argument.
        if problem.host:
            _check_host_problem(problem, plan)
        identity, seeds = identity_of(problem), len(plan.seeds)
        with host_precision(problem.host):
            check_bounds(problem.space)
            given = None if initial is None else as_initial(initial, problem, identity, seeds)
            if given is not None and given.f is not None:
                problem = problem._with_n_obj(given.f.shape[-1])
            if given is not None and given.is_own:
                problem = problem._with_inferred_outputs(given.f, given.names, given.aux)
        if plan.history and (isinstance(plan.ref, Mapping) or np.ndim(plan.ref)):
            problem = problem._with_n_obj(len(plan.ref))
        plan.metrics(problem)  # It checks `ref`.
        kept = problem.memoize or (problem.host and problem.version is not None)
        memo = Memo(lasting=problem.memoize) if kept else None
        for algorithm in own:
            step.check_fit(problem, algorithm)
            start = given
            if algorithm._is_frugal and isinstance(initial, Result):
                with host_precision(problem.host):
                    start = as_initial(with_all_kept(initial, identity), problem, identity, seeds)
            cost = _first_cost(start, isinstance(initial, Result), algorithm.pop_size, plan)
            jobs.append(Job(len(jobs), problem, algorithm, start, cost, identity, memo))
    return jobs


def _first_population(job: Job, plan: Plan) -> tuple[Job, Evaluation | None]:
    """The job as it runs, and its minimised first values; None if its driver draws them."""
    problem, given = job.problem, job.initial
    if given is None and not problem.host:
        return job, None
    with host_precision(problem.host):
        drawn = first_candidates(problem.space, given, plan.seeds, job.algorithm)
        first = first_values(problem, given, job.identity.pure, job.memo, drawn)
        unnamed = problem._maximized and problem.objective_names is None
        unknown = problem.host and (unnamed or (problem.has_aux and first.aux is None))
        if unknown and first.names is None and not np.isfinite(first.f).any():
            raise ValueError(
                "every evaluation of the first population has failed or was skipped, so the "
                f"{'names of the objectives are' if unnamed else 'shapes of the aux are'} not "
                "known; put a candidate that works into initial="
            )
        job = job.with_inferred_outputs(first.f, first.names, first.aux)
        with np.errstate(over="ignore"):
            first = on_host(job.problem._minimised(first))
    if problem.host and problem.noisy and not (given and given.known):
        # The noise of a stack may depend on its length.
        some = 0, slice(None if problem.vectorized else FIRST_CHECKED)
        job = job._replace(first_draws=rows_of((Evaluation(*first[:3]), drawn.keys), some))
    return job, first


def start_drivers(jobs: Sequence[Job], plan: Plan, in_turn: bool = False) -> list[Driver]:
    """The drivers of a call that has no checkpoint to go on from."""
    if unknown := quoted(job.problem.name for job in jobs if job.initial and job.initial.free):
        note(
            f"{unknown} may have changed since the result in initial, so its individuals are "
            "evaluated again, outside the budget; a version= in the Problem avoids that"
        )
    check_records_fit(jobs, plan)
    jobs, firsts = zip(*(_first_population(job, plan) for job in jobs), strict=True)
    drivers = [Driver(batch, in_turn) for batch in make_batches(jobs, plan)]
    for driver in drivers:
        for k, job in enumerate(driver.batch.jobs):
            if (first := firsts[job.number]) is not None:
                driver.start_from(k, first)
    return drivers


def _asks_to_stop(answer: Any) -> bool:
    """What a callback's answer means."""
    if getattr(answer, "dtype", None) != bool:  # noqa: E721
        return answer is True  # Anything else may be an accident, such as `file.write`'s count.
    if np.size(answer) != 1:
        raise ValueError(
            f"the callback returned an array of shape {np.shape(answer)}. All runs stop "
            "together, so return one flag, such as any(flags) or all(flags)"
        )
    return bool(answer)


def _run(
    drivers: Sequence[Driver],
    nested: Callable[[list[Result]], Results],
    store: Checkpoint | None,
    callback: Callable[..., object] | None,
    every: int,
    progress: bool | None,
) -> Results:
    """Compile and run the batches. An exception on the way loses none of their progress."""
    batches = [driver.batch for driver in drivers]
    places = {job.number: (batch, k) for batch in batches for k, job in enumerate(batch.jobs)}

    def results(of_job: Callable[[Batch, int], Result] = Batch.result) -> Results:
        return nested([of_job(*places[number]) for number in range(len(places))])

    def save(now: bool = False) -> None:
        if store is not None and (now or store.due):
            store.save(batches, results())

    try:
        with ProgressBar(progress) as bar:
            bar.describe("compiling")
            compile_all(drivers)
            timed = math.isfinite(batches[0].plan.time_limit)
            work = None if timed else sum(driver.work_left for driver in drivers)
            bar.begin(f"{sum(batch.size for batch in batches):,} runs", work)
            stops = None if callback is None else lambda: _asks_to_stop(callback(results()))
            finished = drive(drivers, bar.advance, save, stops, every)
            save(now=True)
            if finished and any(batch.budget[1] for batch in batches):
                # A checkpoint stays at the last whole generation, from which a longer run goes on.
                rest, store = store.keeping_outcomes() if store else contextlib.nullcontext(), None
                with rest:
                    run_partial_generation(drivers, bar.advance)
        final = results(final_result)
        if store is not None and any(job.problem.noisy for b in batches for job in b.jobs):
            store.save(batches, final)
        return final
    except BaseException as error:
        if all(batch.progress.min() >= 0 for batch in batches):  # Every run has a population.
            with contextlib.suppress(AttributeError):
                error.partial_result = results()  # type: ignore[attr-defined]
                error.add_note("The runs so far are in this exception's partial_result.")
            save(now=True)
        raise


def final_result(batch: Batch, k: int) -> Result:
    """The result of a job whose runs have ended. It is refused if float32 has spoilt the first."""
    job, result = batch.jobs[k], batch.result(k)
    if job.identity.pure:
        check_population(job.problem, *rows_of((result.x, result.f), 0))
    if not (draws := step.draws_for(job.problem, batch.plan.final_draws)):
        return result
    with host_precision(job.problem.host):
        return _with_fresh_draws(replace(job.problem, repair=None), result, draws)


def _draws_in_jax(problem: Problem, x: Any, keys: Array) -> Evaluation:
    return step.fresh_draws(problem._values, x, keys)


def _draws_on_host(problem: Problem, x: Any, keys: np.ndarray) -> Evaluation:
    def one(keys: np.ndarray) -> Evaluation:
        values = problem._values(x, keys)
        violation = violation_or_failure(np, *problem._minimised(values)[1:3])  # Or was skipped.
        return Evaluation(None, values.f, violation, aux=values.aux)

    return jax.tree.map(lambda *each: np.stack(each), *map(one, keys))


def _with_fresh_draws(problem: Problem, result: Result, draws: int) -> Result:
    """Stacked runs, whose populations and archives have the means of so many fresh draws."""
    archive, size = result.archive, result.f.shape[1]
    parts = [Evaluation(result.x, result.f, np.zeros_like(result.violation), aux=result.aux)]
    if archive is not None:
        unused = np.where(archive.used, 0, np.inf).astype(result.f.dtype)
        parts.append(Evaluation(archive.x, archive.f, unused, aux=archive.aux))
    own = concatenate(parts, axis=1)
    used, starts = own.violation == 0, (step.key_of_seed(result.seeds), result.evaluations)
    sizes = {"draws": draws, "count": used.shape[1]}
    drawn: Any = _draws_on_host
    keys_of = with_backend(prepare)(step.fresh_keys, rows_of(starts, 0), sizes)()
    for run, rows in enumerate(map(np.flatnonzero, used)):
        # An unused row need not be in the space. In JAX, the first stands in for it.
        places = rows if problem.host else np.arange(used.shape[1]) * used[run]
        keys = jax.device_get(keys_of(*rows_of(starts, run)))[:, places]
        arguments = problem, rows_of(own.x, (run, places)), keys
        if run == 0 and not problem.host:
            drawn = with_backend(prepare)(_draws_in_jax, arguments, {})()
        means = step.average_draws(np, jax.device_get(drawn(*arguments)))
        for old, new in zip(*map(jax.tree.leaves, (own[1:], means)), strict=True):
            old[run, rows] = new if problem.host else new[rows]
    first, rest = rows_of(own, np.s_[:, :size]), rows_of(own, np.s_[:, size:])
    archive = archive and archive_of(
        rest.x, rest.f, rest.violation == 0, rest.aux, result.objective_names
    )
    calls = result.evaluations if result.objective_calls is None else result.objective_calls
    calls = calls + draws * (used.sum(axis=1) if problem.host else used.shape[1])
    values = {"f": first.f, "violation": first.violation, "aux": first.aux, "archive": archive}
    return replace(result, **values, objective_calls=calls, final_draws=draws)
