"""`minimize`: check the arguments, make the batches, step them, and build the results."""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypedDict, Unpack, overload

from moeahv_jax._util.progress import ProgressBar
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.io.atomic import PathLike
from moeahv_jax.metrics import Reference
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result, Results
from moeahv_jax.runner.arguments import as_list, as_plan
from moeahv_jax.runner.batch import Batch
from moeahv_jax.runner.callback import Callback, as_callback
from moeahv_jax.runner.checkpoint.file import Checkpoint
from moeahv_jax.runner.checkpoint.settings import saved_settings
from moeahv_jax.runner.initial import Initial, seeds_of
from moeahv_jax.runner.jobs import make_jobs
from moeahv_jax.runner.recommendation import default_algorithms
from moeahv_jax.runner.results import results_of
from moeahv_jax.runner.schedule import compile_all, drive, spend_rest
from moeahv_jax.runner.start import start_batches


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
    problem: Problem, algorithm: Algorithm | None = None, **options: Unpack[_Options]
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
def minimize(
    problem: Problem | Sequence[Problem],
    algorithm: Algorithm | Sequence[Algorithm] | None = None,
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
) -> Results:
    """Run an algorithm on a problem, once for each seed.

    A run ends at the first limit that it reaches. If you give none of `generations`, `evaluations`
    and `time_limit`, it runs for 600 generations.

    Problems with the same number of objectives and the same kind of space share one compiled
    program, and so do algorithms that differ only in numbers such as `kappa`. A run does not depend
    on the other runs in its batch.

    Args:
        problem: a problem, or a list of problems.
        algorithm: an algorithm, or a list of algorithms. The default for each problem is
            `recommend(problem, evaluations)`. A call that resumes from a checkpoint keeps the
            checkpoint's algorithm.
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
        history: whether to record HV and IGD after each generation.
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
        A `Result`. If `problem` or `algorithm` is a list, it returns a list of results, and two
        lists give `results[problem][algorithm]`. If an exception ends the runs, its attribute
        `partial_result` holds the results so far.

    Examples:
        >>> import moeahv_jax as mo
        >>> mo.minimize(mo.get_problem("zdt1"), mo.nsga3(20), generations=5, seeds=range(2)).f.shape
        (2, 20, 2)
    """
    # Check the arguments.
    problems = as_list(problem, Problem)
    if algorithm is None:
        algorithms = [[one] for one in default_algorithms(problems, evaluations, checkpoint)]
    else:
        algorithms = [as_list(algorithm, Algorithm)] * len(problems)
    plan = as_plan(
        [one for own in algorithms for one in own],
        _default_seeds(initial, checkpoint) if seeds is _DEFAULT_SEEDS else seeds,
        generations=generations,
        evaluations=evaluations,
        time_limit=time_limit,
        archive=archive,
        patience=patience,
        tolerance=tolerance,
        history=history,
        ref=ref,
        fuse=fuse,
        record=record,
        final_draws=final_draws,
    )
    report = as_callback(callback, callback_every)
    jobs = make_jobs(problems, algorithms, plan, initial)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, checkpoint_every, problems, jobs, plan)

    # Make the batches.
    if store is not None and store.resumes:
        batches = store.resume()
    else:
        with store.keeping_outcomes() if store else contextlib.nullcontext():
            batches = start_batches(jobs, plan)

    # Step them, and build the results.
    return _run(
        batches, lambda results: _nested(results, problem, algorithm), store, report, progress
    )


def _default_seeds(initial: Initial | None, checkpoint: PathLike | None) -> Iterable[int]:
    """The seeds of the initial result, unless the call resumes a checkpoint of seed 0."""
    own = seeds_of(initial)
    if own is None or (checkpoint is not None and saved_settings(checkpoint).get("seeds") == [0]):
        return _DEFAULT_SEEDS
    return own


def _run(
    batches: Sequence[Batch],
    nested: Callable[[list[Result]], Results],
    store: Checkpoint | None,
    callback: Callback | None,
    progress: bool | None,
) -> Results:
    """Compile and run the batches. An exception on the way loses none of their progress."""

    def so_far() -> Results:
        return nested(results_of(batches))

    def save(now: bool = False) -> None:
        if store is not None and (now or store.due):
            store.save(batches, so_far())

    try:
        with ProgressBar(progress) as bar:
            bar.describe("compiling")
            compile_all(batches)
            timed = math.isfinite(batches[0].plan.time_limit)
            work = None if timed else sum(batch.work_left for batch in batches)
            bar.begin(f"{sum(batch.size for batch in batches):,} runs", work)
            finished = drive(batches, bar.advance, save, callback, so_far)
            save(now=True)
            if finished and any(batch.rest for batch in batches):
                # A checkpoint stays at the last whole generation, from which a longer run goes on.
                rest, store = store.keeping_outcomes() if store else contextlib.nullcontext(), None
                with rest:
                    spend_rest(batches, bar.advance)
        results = results_of(batches, final=True)
        if store is not None and any(result.final_draws for result in results):
            store.save(batches, nested(results))
        return nested(results)
    except BaseException as error:
        if all(batch.n_evals.min() >= 0 for batch in batches):  # Every run has a population.
            with contextlib.suppress(AttributeError):
                error.partial_result = so_far()  # type: ignore[attr-defined]
                error.add_note("The runs so far are in this exception's partial_result.")
            save(now=True)
        raise


def _nested(results: list[Result], problem: object, algorithm: object) -> Any:
    """The results of all jobs, with a level of lists for each argument that was a list."""
    rows: list[Any] = results
    if isinstance(algorithm, Sequence):
        rows = [results[k : k + len(algorithm)] for k in range(0, len(results), len(algorithm))]
    return rows if isinstance(problem, Sequence) else rows[0]
