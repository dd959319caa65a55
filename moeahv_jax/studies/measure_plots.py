"""Pictures of HV, IGD and IGD+: over the course of runs, and over the seeds of a study."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from moeahv_jax._util.checks import check_choice
from moeahv_jax.result import Result
from moeahv_jax.studies.plots import (
    Shown,
    add_title_and_legend,
    labelled_results,
    literal,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")

_MEASURES = {"hv": "hypervolume", "igd": "IGD", "igd_plus": "IGD+"}
_MOST_COLUMNS, _COLOURS, _DASHES = 4, 10, ("-", "--", ":")


class Curve(NamedTuple):
    """The quartiles of a measure over the seeds, after each number of evaluations."""

    evaluations: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, label: str, result: Result, measure: str) -> "Curve":
        values = getattr(result.history, check_choice("measure", measure, _MEASURES), None)
        if values is None:
            remedy = "run it with history=True (--history)"
            remedy += ", on a problem whose true front is known" * (measure != "hv")
            raise ValueError(f"{label} has no history of {measure}; {remedy}")
        entries = np.arange(values.shape[-1])
        values = np.reshape(values, (-1, len(entries)))
        last = np.maximum.accumulate(np.where(np.isnan(values), 0, entries), axis=1)
        values = np.take_along_axis(values, last, axis=1)
        # An older file has no counts. These are right unless its last generation was partial.
        if (counts := result.history.evaluations) is None:  # type: ignore[union-attr]
            counts = np.max(result.evaluations) - result.f.shape[-2] * (last.max() - entries)
        counts = np.reshape(counts, (-1, len(entries))).max(axis=0, initial=0)
        # An IGD may be infinite, and could not be interpolated.
        low, high = np.quantile(values, [0.25, 0.75], axis=0, method="nearest")
        return cls(counts, low, np.median(values, axis=0), high)

    def draw(self, ax: Any, label: str, **style: str) -> None:
        (line,) = ax.plot(self.evaluations, self.median, label=literal(label), **style)
        band = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
        ax.fill_between(self.evaluations, self.low, self.high, **band)
        # The axis spans the evaluations even where no value is finite.
        ax.update_datalim([(0, 0), (self.evaluations[-1], 0)], updatey=False)


def _label_history(ax: Any, measure: str) -> None:
    heights = np.concatenate([line.get_ydata() for line in ax.lines])
    heights = heights[np.isfinite(heights)]
    if not len(heights):
        ax.text(0.5, 0.5, "too few runs are feasible", ha="center", transform=ax.transAxes)
    elif measure != "hv" and heights.min() > 0:
        ax.set_yscale("log")
        ax.locator_params(axis="y", subs=(1, 2, 5) if heights.max() < 500 * heights.min() else (1,))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    ax.set(xlabel="evaluations", ylabel=_MEASURES[measure])
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.locator_params(axis="x", nbins=5, integer=True, steps=[1, 2, 2.5, 5, 10])


def plot_history(results: Shown, measure: str = "hv", *, ax: "Axes | None" = None) -> "Axes":
    """Draw a measure against the evaluations, as the median of the seeds between their quartiles.

    A run that has stopped keeps its last value.

    Args:
        results: a `Result` from a run with `history=True`. Pass a list or a dict of them to draw
            several together.
        measure: the indicator, which is `"hv"`, `"igd"` or `"igd_plus"`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Examples:
        >>> import moeahv_jax as mo
        >>> result = mo.minimize(mo.get_problem("zdt1"), mo.nsga3(20), generations=5, history=True)
        >>> plot_history(result, "igd").get_ylabel()
        'IGD'
    """
    labelled = labelled_results(results)
    curves = {label: Curve.of(label, result, measure) for label, result in labelled.items()}
    ax = ax or new_figure().add_subplot()
    for label, curve in curves.items():
        curve.draw(ax, label)
    _label_history(ax, measure)
    return add_title_and_legend(ax, labelled)


def _panels(
    cells: Mapping[tuple[str, str], T], measure: str
) -> tuple[Any, Iterator[tuple[Any, dict[str, T]]]]:
    """A figure, and for each problem its axes and its cells by algorithm."""
    panels: dict[str, dict[str, T]] = {}
    for (problem, algorithm), cell in cells.items():
        panels.setdefault(problem, {})[algorithm] = cell
    if not panels:
        raise ValueError(f"no problem has a value of {measure}, which needs the true front")
    rows = math.ceil(len(panels) / _MOST_COLUMNS)
    columns = math.ceil(len(panels) / rows)
    figure = new_figure(max(3.6 * columns, 5), 3 * rows + 0.4)
    titles = enumerate(map(literal, panels), 1)
    axes = [figure.add_subplot(rows, columns, k, title=title) for k, title in titles]
    return figure, zip(axes, panels.values(), strict=True)


def history_panels(
    results: Mapping[tuple[str, str], Result], measure: str, algorithms: Sequence[str]
) -> Any:
    """A figure with a panel for each problem. An algorithm's line looks the same in all of them."""
    curves = {pair: Curve.of("the study", result, measure) for pair, result in results.items()}
    (figure, panels), lines = _panels(curves, measure), {}
    for ax, own in panels:
        for label, curve in own.items():
            cycle, colour = divmod(k := algorithms.index(label), _COLOURS)
            curve.draw(ax, label, color=f"C{colour}", linestyle=_DASHES[cycle % len(_DASHES)])
            lines[k] = ax.lines[-1]
        _label_history(ax, measure)
    handles, columns = [lines[k] for k in sorted(lines)], int(figure.get_figwidth() / 1.8)
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def box_panels(values: Mapping[tuple[str, str], np.ndarray], measure: str) -> Any:
    """A figure with a panel for each problem, and in it a box for each algorithm."""
    figure, panels = _panels(values, measure)
    for ax, boxes in panels:
        ax.boxplot([own[np.isfinite(own)] for own in boxes.values()])
        # A run without a feasible individual has no place on the axis, and must not go unnoticed.
        lost = [np.isinf(own).sum() for own in boxes.values()]
        labels = [
            literal(label) + f"\n({count} infinite)" * bool(count)
            for label, count in zip(boxes, lost, strict=True)
        ]
        ax.set_xticks(range(1, len(boxes) + 1), labels, rotation=35, ha="right")
        ax.set_ylabel(_MEASURES[measure])
        ax.ticklabel_format(axis="y", useOffset=False)
    return figure
