"""Algorithms against each other, on problems and seeds, at one budget."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from moeahv_jax._util.arrays import Numbers, Values
from moeahv_jax._util.checks import check_choice, check_type
from moeahv_jax._util.names import DEFAULT_EVALUATIONS
from moeahv_jax._util.objectives import by_name, flip
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.catalog import factory_of
from moeahv_jax.io.export import format_csv, html_table
from moeahv_jax.io.files import PathLike
from moeahv_jax.metrics import Reference, Score, reference_point, score
from moeahv_jax.problems.catalog import get_problem
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result
from moeahv_jax.runner.minimize import as_seeds, check_evaluations
from moeahv_jax.studies import statistics
from moeahv_jax.studies.cells import Cell, run_cells
from moeahv_jax.studies.tables import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Problems = Problem | Sequence[Problem | str] | Mapping[str, Problem | str]
Algorithms = Algorithm | Sequence[Algorithm | str] | Mapping[str, Algorithm | str]


class Summary(NamedTuple):
    """One measure of one algorithm on one problem. The baseline has no test."""

    mean: float
    deviation: float
    median: float
    p_value: float | None = None
    mark: str = ""

    def __str__(self) -> str:
        spread = "" if np.isnan(self.deviation) else f" ± {self.deviation:.1e}"
        return f"{self.mean:.5g}{spread} ({self.median:.5g}) {self.mark}".rstrip()


def summarise(values: Numbers) -> Summary:
    """The mean, the sample deviation and the median."""
    spread = len(values) > 1 and np.isfinite(np.asarray(values)).all()
    deviation = np.std(values, ddof=1, dtype=float) if spread else np.nan
    return Summary(float(np.mean(values, dtype=float)), float(deviation), float(np.median(values)))


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """The outcome of `compare`, with methods for tables, statistics and plots.

    Attributes:
        problems: the labels of the problems.
        algorithms: the labels of the algorithms.
        results: the `Result` for each pair `(problem, algorithm)`.
        scores: the `hv`, `igd` and `igd_plus` for each pair, with a value for each seed.
        refs: the reference point of each problem. It is None if the true front defines the box.
        refused: the reason for each pair that could not run.

    Examples:
        >>> study = compare(["zdt1"], ["nsga3"], evaluations=500, seeds=range(3))
        >>> study.scores["zdt1", "nsga3"].hv.shape
        (3,)
    """

    problems: tuple[str, ...]
    algorithms: tuple[str, ...]
    results: dict[tuple[str, str], Result]
    scores: dict[tuple[str, str], Score]
    refs: dict[str, Values | float | None]
    refused: dict[tuple[str, str], str]

    def summary(
        self, measure: str = "hv", *, baseline: str | None = None
    ) -> dict[tuple[str, str], Summary]:
        """Compute the statistics for each pair of a problem and an algorithm.

        Each algorithm is compared with the baseline in a two-sided rank-sum test, with Holm's
        correction across the tests of that problem. The mark is `+` if the algorithm is better at
        the 5% level, `-` if it is worse, and `=` otherwise. Read the mark together with the median,
        because one failed run can make the mean disagree with the test.

        Args:
            measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.
            baseline: the label of the algorithm that the others are tested against. The default is
                the first.

        Returns:
            A dict that gives each pair's `mean`, `deviation`, `median`, `p_value` and `mark`.

        Examples:
            >>> study = compare(["zdt1"], ["nsga3"], evaluations=500, seeds=range(3))
            >>> study.summary("igd")["zdt1", "nsga3"].median > 0
            True
        """
        sign = -1 if check_choice("measure", measure, Score._fields) == "hv" else 1
        baseline = check_choice("baseline", baseline or self.algorithms[0], self.algorithms)
        values = {pair: getattr(own, measure) for pair, own in self.scores.items()}
        values = {pair: own for pair, own in values.items() if own is not None}
        cells = {pair: summarise(own) for pair, own in values.items()}
        for problem in (p for p in self.problems if (p, baseline) in values):
            rivals = [(p, a) for p, a in values if p == problem and a != baseline]
            tests = statistics.versus(
                sign * values[problem, baseline], [sign * values[r] for r in rivals]
            )
            for pair, (p_value, mark) in zip(rivals, tests, strict=True):
                cells[pair] = cells[pair]._replace(p_value=p_value, mark=mark)
        return cells

    def mean_ranks(self, measure: str = "hv") -> dict[str, float]:
        """Rank the algorithms by their mean on each problem, and average those ranks.

        Only problems on which every algorithm has a value are used.

        Args:
            measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.

        Returns:
            A dict with each algorithm's mean rank, where 1 is the best.

        Examples:
            >>> study = compare(["zdt1"], ["nsga3"], evaluations=500, seeds=range(3))
            >>> study.mean_ranks()
            {'nsga3': 1.0}
        """
        cells, missing = self.summary(measure), Summary(np.nan, np.nan, np.nan)
        means = np.array(
            [[cells.get((p, a), missing).mean for a in self.algorithms] for p in self.problems]
        )
        ranks = statistics.mean_ranks(-means if measure == "hv" else means)
        return dict(zip(self.algorithms, ranks.tolist(), strict=True))

    def table(
        self, measure: str = "hv", *, format: str = "text", baseline: str | None = None
    ) -> str:
        """Format the summary as a table. Each cell reads "mean ± deviation (median) mark".

        Args:
            measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.
            format: `"text"`, `"markdown"`, `"latex"`, or `"csv"` with a row for each pair.
            baseline: the label of the algorithm that the others are tested against.

        Returns:
            The text of the table.

        Examples:
            >>> study = compare(["zdt1"], ["nsga3"], evaluations=500, seeds=range(3))
            >>> study.table("igd", format="markdown").splitlines()[0]
            '| IGD | nsga3 |'
        """
        if format != "csv":
            return render(self._rows(measure, baseline), format)
        cells, ranks = self.summary(measure, baseline=baseline), self.mean_ranks(measure)
        header = ["problem", "algorithm", "measure", *Summary._fields, "mean_rank"]
        return format_csv(
            [header, *([p, a, measure, *cell, ranks[a]] for (p, a), cell in cells.items())]
        )

    def _rows(self, measure: str, baseline: str | None = None) -> list[list[str]]:
        cells, ranks = self.summary(measure, baseline=baseline), self.mean_ranks(measure)
        rows = [[measure.upper().replace("_PLUS", "+"), *self.algorithms]]
        rows += [
            [p, *(str(cells.get((p, a), "n/a")) for a in self.algorithms)] for p in self.problems
        ]
        marks = [
            Counter(c.mark for (_, own), c in cells.items() if own == a) for a in self.algorithms
        ]
        rows.append(
            ["+/-/=", *("" if set(m) <= {""} else f"{m['+']}/{m['-']}/{m['=']}" for m in marks)]
        )
        rows.append(["mean rank", *(f"{rank:.2f}" for rank in ranks.values())])
        return rows

    def plot(self, measure: str = "hv") -> "Figure":
        """Draw a panel of box plots for each problem.

        Args:
            measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.

        Returns:
            The matplotlib figure.

        Examples:
            >>> study = compare(["zdt1"], ["nsga3"], evaluations=500, seeds=range(3))
            >>> study.plot("igd").axes[0].get_title()
            'zdt1'
        """
        from moeahv_jax.studies.plots import box_plots

        check_choice("measure", measure, Score._fields)
        return box_plots(
            {pair: getattr(own, measure) for pair, own in self.scores.items()}, measure
        )

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        notes = [
            "mean ± deviation (median) of the seeds; larger is better",
            f"+ better than {self.algorithms[0]}, - worse, = neither, by a rank-sum test",
            *(
                f"{algorithm} on {problem}: {why}"
                for (problem, algorithm), why in self.refused.items()
            ),
        ]
        return html_table("Hypervolume", self._rows("hv"), notes)


def _labelled(values: Any, kind: type, from_name: Callable[[str], Any]) -> dict[str, Any]:
    """One, a list or a dict of problems or algorithms, by label. Like names are numbered."""
    several = isinstance(values, Sequence | Mapping) and not isinstance(values, str)
    items = list(
        values.values() if isinstance(values, Mapping) else values if several else [values]
    )
    if not items:
        raise ValueError(f"there is no {kind.__name__.lower()} to compare")
    items = [from_name(item) if isinstance(item, str) else check_type(item, kind) for item in items]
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
    tasks = _labelled(problems, Problem, get_problem)
    methods = _labelled(algorithms, Algorithm, lambda name: factory_of(name)())
    numbers, evaluations = as_seeds(seeds), check_evaluations(evaluations)
    refs: dict[str, Any] = dict.fromkeys(tasks, ref)
    if isinstance(ref, Mapping) and not _names_objectives(ref, tasks):
        refs = dict.fromkeys(tasks) | {check_choice("problem", p, tasks): r for p, r in ref.items()}
    for label, point in refs.items():
        by_unknown_names = isinstance(point, Mapping) and tasks[label].host
        if point is not None and tasks[label].n_obj and not by_unknown_names:
            reference_point(tasks[label], point)

    cells = {(p, a): Cell(tasks[p], methods[a], evaluations) for p in tasks for a in methods}
    refused = {pair: why for pair, cell in cells.items() if (why := cell.refusal())}
    runnable = {pair: cell for pair, cell in cells.items() if pair not in refused}
    if not runnable:
        raise ValueError(next(iter(refused.values())))
    results = run_cells(runnable, numbers, folder, progress)
    points = dict(refs)
    for label, problem in tasks.items():
        own = [result for (p, _), result in results.items() if p == label]
        if own and refs[label] is None and not problem.has_front:
            refs[label] = _common_reference(own)
            points[label] = by_name(refs[label], own[0].objective_names)
    scores = {(p, a): score(tasks[p], result, points[p]) for (p, a), result in results.items()}
    return Study(tuple(tasks), tuple(methods), results, scores, refs, refused)
