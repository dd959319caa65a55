"""The outcome of a comparison, as statistics, tables and plots."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from moeahv_jax._util.arrays import Numbers, Values
from moeahv_jax._util.checks import check_choice, check_count
from moeahv_jax.io.export import Bold, format_csv, html_table
from moeahv_jax.metrics import Score
from moeahv_jax.result import Result
from moeahv_jax.studies import measure_plots, statistics
from moeahv_jax.studies.tables import number_format, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIGITS, _MOST_DIGITS = 4, 17


class Summary(NamedTuple):
    """One measure of one algorithm on one problem. The baseline has no test."""

    mean: float
    deviation: float
    median: float
    p_value: float | None = None
    mark: str = ""

    def text(self, spec: str) -> str:
        """As a cell of a table, with its numbers in that format."""
        spread = "" if np.isnan(self.deviation) else f" ± {self.deviation:{spec}}"
        text = f"{self.mean:{spec}}{spread} ({self.median:{spec}}) {self.mark}"
        return text.rstrip().replace("inf", "∞")

    def __str__(self) -> str:
        return self.text(number_format([self.mean], self[:3], _DIGITS))


Cells = dict[tuple[str, str], Summary]


def summarise(values: Numbers) -> Summary:
    """The mean, the sample deviation and the median."""
    spread = len(values) > 1 and np.isfinite(np.asarray(values)).all()
    deviation = np.std(values, ddof=1, dtype=float) if spread else np.nan
    return Summary(float(np.mean(values, dtype=float)), float(deviation), float(np.median(values)))


def _with_best_in_bold(texts: Sequence[str], costs: np.ndarray) -> list[str]:
    """No cell stands out where all are equal."""
    is_best = (costs == (least := np.fmin.reduce(costs))) & (costs > least).any()
    return [Bold(text) if best else text for text, best in zip(texts, is_best, strict=True)]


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
        >>> import moeahv_jax as mo
        >>> study = mo.compare("zdt1", "nsga3", evaluations=500, seeds=range(3))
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
            >>> import moeahv_jax as mo
            >>> study = mo.compare("zdt1", "nsga3", evaluations=500, seeds=range(3))
            >>> study.summary("igd")["zdt1", "nsga3"].median > 0
            True
        """
        values, sign = self._values(measure), -1 if measure == "hv" else 1
        baseline = check_choice("baseline", baseline or self.algorithms[0], self.algorithms)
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
            >>> import moeahv_jax as mo
            >>> study = mo.compare("zdt1", "nsga3", evaluations=500, seeds=range(3))
            >>> study.mean_ranks()
            {'nsga3': 1.0}
        """
        ranks = statistics.mean_ranks(self._costs(measure))
        return dict(zip(self.algorithms, ranks.tolist(), strict=True))

    def table(
        self,
        measure: str = "hv",
        *,
        format: str = "text",
        baseline: str | None = None,
        digits: int | None = None,
    ) -> str:
        """Format the summary as a table. Each cell reads "mean ± deviation (median) mark".

        The best mean of each row is in bold, or in plain text has a star. All values in the table
        have the same decimals, or else all have an exponent. LaTeX needs no package.

        Args:
            measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.
            format: `"text"`, `"markdown"`, `"latex"`, or `"csv"` with a row for each pair.
            baseline: the label of the algorithm that the others are tested against.
            digits: the significant digits that the best mean of every row has at least. The default
                is 4, and in CSV all digits.

        Returns:
            The text of the table.

        Examples:
            >>> import moeahv_jax as mo
            >>> study = mo.compare("zdt1", "nsga3", evaluations=500, seeds=range(3))
            >>> study.table("igd", format="markdown", digits=3).splitlines()[0]
            '| IGD | nsga3 |'
        """
        if digits is not None:
            digits = check_count("digits", digits, 1, _MOST_DIGITS)
        if format != "csv":
            return render(self._rows(measure, baseline, digits or _DIGITS), format)
        cells, ranks = self.summary(measure, baseline=baseline), self.mean_ranks(measure)
        spec = self._number_format(cells, measure, digits or _MOST_DIGITS)
        rows = [["problem", "algorithm", "measure", *Summary._fields, "mean_rank"]]
        for (p, a), cell in cells.items():
            values = [float(f"{value:{spec}}") if digits else value for value in cell[:3]]
            rows.append([p, a, measure, *values, *cell[3:], ranks[a]])  # type: ignore[list-item]
        return format_csv(rows)

    def _costs(self, measure: str) -> np.ndarray:
        """The means by problem and algorithm, negated if larger is better; NaN if there is none."""
        own = {pair: summarise(values).mean for pair, values in self._values(measure).items()}
        means = np.array(
            [[own.get((p, a), np.nan) for a in self.algorithms] for p in self.problems]
        )
        return -means if measure == "hv" else means

    def _number_format(self, cells: Cells, measure: str, digits: int) -> str:
        bests = np.fmin.reduce(self._costs(measure), axis=1)
        return number_format(
            bests, [value for cell in cells.values() for value in cell[:3]], digits
        )

    def _rows(
        self, measure: str, baseline: str | None = None, digits: int = _DIGITS
    ) -> list[list[str]]:
        cells, ranks = self.summary(measure, baseline=baseline), self.mean_ranks(measure)
        spec = self._number_format(cells, measure, digits)
        rows = [[measure.upper().replace("_PLUS", "+"), *self.algorithms]]
        for p, costs in zip(self.problems, self._costs(measure), strict=True):
            texts = [cells[p, a].text(spec) if (p, a) in cells else "n/a" for a in self.algorithms]
            rows.append([p, *_with_best_in_bold(texts, costs)])
        marks = [
            Counter(c.mark for (_, own), c in cells.items() if own == a) for a in self.algorithms
        ]
        rows.append(
            ["+/-/=", *("" if set(m) <= {""} else f"{m['+']}/{m['-']}/{m['=']}" for m in marks)]
        )
        texts = ["n/a" if np.isnan(rank) else f"{rank:.2f}" for rank in ranks.values()]
        rows.append(["mean rank", *_with_best_in_bold(texts, np.array([*ranks.values()]))])
        return rows

    def plot(self, measure: str = "hv") -> "Figure":
        """Draw a panel of box plots for each problem.

        Args:
            measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.

        Returns:
            The matplotlib figure.

        Examples:
            >>> import moeahv_jax as mo
            >>> study = mo.compare("zdt1", "nsga3", evaluations=500, seeds=range(3))
            >>> study.plot("igd").axes[0].get_title()
            'zdt1'
        """
        return measure_plots.box_panels(self._values(measure), measure)

    def plot_history(self, measure: str = "hv") -> "Figure":
        """Draw a panel for each problem, with each algorithm's measure against its evaluations.

        A line is the median over the seeds, within a band of their quartiles. The study must have
        been made with `history=True`.

        Args:
            measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.

        Returns:
            The matplotlib figure.

        Examples:
            >>> import moeahv_jax as mo
            >>> study = mo.compare("zdt1", "nsga3", evaluations=500, seeds=range(3), history=True)
            >>> study.plot_history("igd_plus").axes[0].get_xlabel()
            'evaluations'
        """
        results = {pair: self.results[pair] for pair in self._values(measure)}
        return measure_plots.history_panels(results, measure, self.algorithms)

    def _values(self, measure: str) -> dict[tuple[str, str], np.ndarray]:
        """The measure by seed, of the pairs that have it."""
        check_choice("measure", measure, Score._fields)
        values = {pair: getattr(own, measure) for pair, own in self.scores.items()}
        return {pair: own for pair, own in values.items() if own is not None}

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        notes = [
            "mean ± deviation (median) of the seeds; larger is better, and the best is in bold",
            f"+ better than {self.algorithms[0]}, - worse, = neither, by a rank-sum test",
            *(
                f"{algorithm} on {problem}: {why}"
                for (problem, algorithm), why in self.refused.items()
            ),
        ]
        return html_table("Hypervolume", self._rows("hv"), notes)
