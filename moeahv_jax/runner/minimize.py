"""The host-side driver."""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypedDict, Unpack, overload

from moeahv_jax._util.arrays import Values
from moeahv_jax._util.checks import check_count, check_positive
from moeahv_jax._util.names import DEFAULT_GENERATIONS
from moeahv_jax._util.progress import ProgressBar
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.io.atomic import PathLike
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result, Results
from moeahv_jax.runner.arguments import as_list, as_plan
from moeahv_jax.runner.checkpoint.file import Checkpoint
from moeahv_jax.runner.experiment import Experiment
from moeahv_jax.runner.initial import Initial
from moeahv_jax.runner.schedule import Watcher, compile_all, drive, spend_rest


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
    ref: Values | float | None
    checkpoint: PathLike | None
    checkpoint_every: float
    progress: bool | None
    callback: Callable[..., object] | None
    callback_every: int


@overload
def minimize(problem: Problem, algorithm: Algorithm, **options: Unpack[_Options]) -> Result: ...
@overload
def minimize(
    problem: Sequence[Problem], algorithm: Algorithm, **options: Unpack[_Options]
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
    algorithm: Algorithm | Sequence[Algorithm],
    *,
    generations: int | None = None,
    evaluations: int | None = None,
    time_limit: float | None = None,
    patience: int | None = None,
    tolerance: float = 1e-4,
    seeds: Iterable[int] = (0,),
    initial: Initial | None = None,
    archive: int = 0,
    history: bool = False,
    ref: Values | float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    callback: Callable[..., object] | None = None,
    callback_every: int = 1,
) -> Results:
    """Run an algorithm on a problem, once for each seed.

    Problems with the same number of objectives and kind of space share one compiled program, and so
    do algorithms that differ only in numbers such as `kappa`. A run does not depend on what else is
    in its batch. It ends at the first limit that it meets; with none of the first three,
    `generations` is 600.

    Args:
        problem: one, or a list.
        algorithm: one, or a list.
        generations: how many follow the first population. Each is `pop_size` evaluations.
        evaluations: the exact budget of a run, its first population included.
        time_limit: seconds for all runs together, once they are compiled and started.
        patience: every so many generations, stop each run whose hypervolume has not grown by the
            share `tolerance` since the check before.
        tolerance: see `patience`.
        seeds: integers from 0 to `2**32 - 1`.
        initial: candidates to start from, the same for all seeds or stacked by seed; a tuple
            `(x, f)` or `(x, f, violation)` with known values; or a `Result`, whose values are
            reused if they are known to come from the same problem. Too few are topped up at
            random, and of too many the best are kept.
        archive: how many of the best points seen to keep beside the population.
        history: whether to record HV and IGD after each generation.
        ref: the reference point for the history, as in `score`.
        checkpoint: a file that is written at intervals, at the end, and on an exception or Ctrl-C.
            The same call resumes from it, or extends it if the budget is larger.
        checkpoint_every: the interval, in seconds.
        progress: whether to show a bar. By default, long work in a terminal or notebook does.
        callback: gets the result so far, in the form that is returned. A true value stops all runs.
        callback_every: the generations between two calls of it.

    Returns:
        A `Result`. A list as `problem` or `algorithm` gives a list of results, and two lists give
        `results[problem][algorithm]`. An exception that ends the runs carries the same, as far as
        they got, in its `partial_result`.

    Examples:
        >>> import moeahv_jax as mo
        >>> mo.minimize(mo.get_problem("zdt1"), mo.nsga3(20), generations=5, seeds=range(2)).f.shape
        (2, 20, 2)
    """
    problems, algorithms = as_list(problem, Problem), as_list(algorithm, Algorithm)
    if generations is None and evaluations is None and time_limit is None:
        generations = DEFAULT_GENERATIONS
    seconds = math.inf if time_limit is None else check_positive("time_limit", time_limit)
    plan = as_plan(algorithms, seeds, generations, evaluations, archive, patience, tolerance)
    every = check_count("callback_every", callback_every, 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
    experiment = Experiment(problems, algorithms, plan, initial, history, ref)
    store = None
    if checkpoint is not None:
        interval = checkpoint_every and check_positive("checkpoint_every", checkpoint_every)
        store = Checkpoint(checkpoint, interval, experiment.settings(), experiment.problems)

    def results(check: bool = False) -> Any:
        flat, width = experiment.results(), len(algorithms)
        if check:
            experiment.check_results(flat)
        rows = (
            flat
            if isinstance(algorithm, Algorithm)
            else [flat[k : k + width] for k in range(0, len(flat), width)]
        )
        return rows[0] if isinstance(problem, Problem) else rows

    def save(now: bool = False) -> None:
        if store is not None and (now or store.due):
            store.save(experiment.batches, results(), experiment.objective_counts)

    with ProgressBar(progress) as bar:
        experiment.assemble(store)
        batches, whole = experiment.batches, True
        try:
            bar.describe("compiling")
            compile_all(batches)
            work = sum(batch.work_left for batch in batches)
            bar.begin(
                f"{sum(batch.size for batch in batches):,} runs", None if time_limit else work
            )
            watcher = (
                None if callback is None else Watcher(lambda: bool(callback(results())), every)
            )
            finished = drive(batches, bar.advance, save, seconds, watcher)
            save(now=True)
            # A checkpoint stays at the last whole generation, from which a longer run goes on.
            whole = False
            if finished:
                spend_rest(batches, bar.advance)
        except BaseException as error:
            if experiment.started:
                with contextlib.suppress(AttributeError):
                    error.partial_result = results()  # type: ignore[attr-defined]
                    error.add_note("The runs so far are in this exception's partial_result.")
                if whole:
                    save(now=True)
            raise
    return results(check=True)
