"""Algorithms against each other, on problems and seeds, at one budget."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from moeahv_jax._util.checks import check_choice, quoted
from moeahv_jax._util.names import DEFAULT_EVALUATIONS
from moeahv_jax._util.objectives import by_name, flip
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.io.files import PathLike
from moeahv_jax.metrics import Reference, reference_point, score
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result
from moeahv_jax.runner.batch import Plan
from moeahv_jax.runner.minimize import (
    Algorithms,
    Problems,
    as_list,
    as_seeds,
    check_evaluations,
    check_not_traced,
)
from moeahv_jax.studies.cells import Cell, run_cells
from moeahv_jax.studies.study import Study


def _labelled(values: Any, kind: type) -> dict[str, Any]:
    """One, a list or a dict of problems or algorithms, by label. Like names are numbered."""
    items: list[Any] = as_list(values, kind)
    names = (
        [str(name) for name in values] if isinstance(values, Mapping) else [i.name for i in items]
    )
    labels = [
        f"{n} {names[: k + 1].count(n)}" if names.count(n) > 1 else n for k, n in enumerate(names)
    ]
    return dict(zip(labels, items, strict=True))


def _names_objectives(ref: Mapping[str, Any], tasks: Mapping[str, Problem]) -> bool:
    """Whether a dict is one point by the objectives' names, and not a point for each problem."""
    named = all(p.host or set(p.objective_names or ()) == set(ref) for p in tasks.values())
    return named and len(ref) > 1 and not ref.keys() & tasks.keys()


def _common_reference(results: Sequence[Result]) -> np.ndarray:
    """A tenth of their span past the fronts of all runs."""
    maximize = results[0].maximize
    fronts = [result.front(run).f for result in results for run in range(len(result.f))]
    points = flip(np.concatenate(fronts, dtype=float), maximize)
    if not len(points):
        return np.zeros(len(maximize))
    span = np.ptp(points, axis=0)
    return flip(points.max(axis=0) + 0.1 * np.where(span > 0, span, 1), maximize)


def compare(
    problems: Problems,
    algorithms: Algorithms,
    *,
    evaluations: int = DEFAULT_EVALUATIONS,
    seeds: Iterable[int] = range(10),
    ref: Reference | Mapping[str, Reference] | None = None,
    history: bool = False,
    folder: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Run every algorithm on every problem for every seed, with the same number of evaluations.

    A pair that cannot run, such as MO-CMA-ES on bits, is left out and listed in `refused`.

    Args:
        problems: a list of problems or their names, or a dict of them by label.
        algorithms: a list of algorithms or their names, or a dict of them by label. The first is
            the baseline of the statistical tests.
        evaluations: the exact budget of each run.
        seeds: a sequence of integers from 0 to `2**32 - 1`, one for each run.
        ref: one reference point for all problems, or a dict of them by label. A point may be a dict
            by the objectives' names. Without one, a problem with a known front is measured as in
            `score`, and any other against a point a tenth beyond the fronts of all its runs.
        history: whether to record the measures after each generation, for `Study.plot_history`. A
            problem whose front is not known then needs a `ref`.
        folder: a folder in which each pair's result is saved, so that an interrupted study can
            continue. A result that was made with other settings is never reused. For a host problem
            without a `version`, the saved individuals are evaluated again, and the result is reused
            if all values agree.
        progress: whether to show a progress bar, as in `minimize`.

    Returns:
        A `Study`.

    Examples:
        >>> study = compare(["zdt1"], ["nsga3"], evaluations=500, seeds=range(3))
        >>> study.mean_ranks()
        {'nsga3': 1.0}
    """
    tasks = _labelled(problems, Problem)
    methods = _labelled(algorithms, Algorithm)
    numbers, evaluations = as_seeds(seeds), check_evaluations(evaluations)
    check_not_traced(tasks, methods)
    refs: dict[str, Any] = dict.fromkeys(tasks, ref)
    if isinstance(ref, Mapping) and not _names_objectives(ref, tasks):
        refs = dict.fromkeys(tasks) | {check_choice("problem", p, tasks): r for p, r in ref.items()}
    for label, point in refs.items():
        by_unknown_names = isinstance(point, Mapping) and tasks[label].host
        if point is not None and tasks[label].n_obj and not by_unknown_names:
            reference_point(tasks[label], point)
    if history and (lacking := [p for p in tasks if refs[p] is None and not tasks[p].has_front]):
        raise ValueError(
            f"history=True measures the runs as they go, so it needs ref= for {quoted(lacking)}: "
            "the worst values of interest, or study.refs of a study without history"
        )

    plan = Plan(numbers, evaluations=evaluations)
    plans = {p: plan._replace(history=True, ref=refs[p]) if history else plan for p in tasks}
    cells = {(p, a): Cell(tasks[p], methods[a], plans[p]) for p in tasks for a in methods}
    refused = {pair: why for pair, cell in cells.items() if (why := cell.refusal())}
    runnable = {pair: cell for pair, cell in cells.items() if pair not in refused}
    if not runnable:
        raise ValueError(next(iter(refused.values())))
    results = run_cells(runnable, folder, progress)
    points = dict(refs)
    for label, problem in tasks.items():
        own = [result for (p, _), result in results.items() if p == label]
        if own and refs[label] is None and not problem.has_front:
            refs[label] = _common_reference(own)
            points[label] = by_name(refs[label], own[0].objective_names)
    scores = {(p, a): score(tasks[p], result, points[p]) for (p, a), result in results.items()}
    return Study(tuple(tasks), tuple(methods), results, scores, refs, refused)
