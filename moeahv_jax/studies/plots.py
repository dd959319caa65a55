"""Pictures of fronts. They need matplotlib, which the `plot` extra installs."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from moeahv_jax._util.arrays import Values, as_array
from moeahv_jax._util.objectives import Names, in_order, labels_of
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Front, Individual, Result
from moeahv_jax.studies.attainment import attainment_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Shown = Result | Sequence[Result] | Mapping[str, Result]
Fronts = Result | Front | Values | Mapping[str, Result | Front | Values]
Mark = Individual | Values | int

_LEGEND_COLUMNS = 3
_LEGEND_IN_ROWS = {"ncols": _LEGEND_COLUMNS, "fontsize": "small", "columnspacing": 1}


class ShownFront(NamedTuple):
    """Points to draw, and what is known of them."""

    f: np.ndarray
    maximize: tuple[bool, ...]
    objective_names: Names | None = None
    problem: str = ""


def _labelled(shown: Any, is_one: bool) -> dict[str, Any]:
    if isinstance(shown, Mapping):
        return {str(label): each for label, each in shown.items()}
    listed = [shown] if is_one else list(shown)
    names = [getattr(each, "algorithm", "set" * (not is_one)) for each in listed]
    labels = [f"{n} {k + 1}" if names.count(n) > 1 else n for k, n in enumerate(names)]
    return dict(zip(labels, listed, strict=True))


def _check_alike(shown: Sequence[Result | ShownFront]) -> None:
    if len({len(each.maximize) for each in shown}) > 1:
        raise ValueError("the results differ in their number of objectives")
    named = list(dict.fromkeys(each.objective_names for each in shown if each.objective_names))
    if len(named) > 1 and set(named[0]) == set(named[1]):
        raise ValueError(f"the objectives are in different orders: {named[0]} and {named[1]}")


def labelled_results(results: Any) -> dict[str, Result]:
    """Results by their labels in a legend."""
    labelled = _labelled(results, not isinstance(results, Sequence))
    if not labelled or not all(isinstance(result, Result) for result in labelled.values()):
        raise TypeError("expected a Result, or a list or a dict of them")
    _check_alike(list(labelled.values()))
    return labelled


def _front_of(shown: Any, run: int | None) -> ShownFront:
    if isinstance(shown, Result):
        return ShownFront(shown.front(run).f, shown.maximize, shown.objective_names, shown.problem)
    names = shown.objective_names if isinstance(shown, Front) else None
    try:
        f = np.asarray(as_array("points", shown.f if isinstance(shown, Front) else shown), float)
    except TypeError:
        raise TypeError("expected a Result or an array, or a list or a dict of them") from None
    if f.ndim == 3 and run is not None:
        f = f[run]
    elif f.ndim == 3:
        f = f.reshape(-1, f.shape[-1])
    if f.ndim != 2 or f.shape[1] < 2:
        raise ValueError(f"points to draw must be (n, m) with m of 2 or more, got shape {f.shape}")
    return ShownFront(f, (False,) * f.shape[1], names)


def labelled_fronts(shown: Any, run: int | None) -> dict[str, ShownFront]:
    """The fronts of results, or points as they are given, by their labels in a legend."""
    several = isinstance(shown, list | tuple) and not isinstance(shown, Front)
    several = several and all(isinstance(s, Result | Front) or np.ndim(s) > 1 for s in shown)
    if not (labelled := _labelled(shown, not several)):
        raise TypeError("expected a Result or an array, or a list or a dict of them")
    fronts = {label: _front_of(each, run) for label, each in labelled.items()}
    _check_alike(list(fronts.values()))
    return fronts


def marked_point(mark: Any, front: ShownFront) -> np.ndarray | None:
    """The objectives of the point to mark."""
    n, m = front.f.shape
    if mark is None:
        return None
    if isinstance(mark, Individual):
        mark = in_order(mark.f, mark.objective_names, front.objective_names)
    point = np.asarray(as_array("mark", mark))
    if isinstance(point[()], numbers.Integral):
        if not -n <= point < n:
            raise IndexError(f"there is no row {point} to mark among {n} points")
        return front.f[point]
    if point.shape != (m,):
        raise ValueError(f"mark must be a row number or a point of {m} objectives, got {mark!r}")
    return point


def new_figure(width: float = 6.0, height: float = 4.5) -> Any:
    """An empty figure, or an error that says how to get matplotlib."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('plots need matplotlib: pip install ".[plot]" in a clone') from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def literal(text: str) -> str:
    """A user's text as matplotlib will show it unchanged: not as a formula, nor hidden."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def _axis_names(first: Result | ShownFront, labels: Sequence[str] | None) -> list[str]:
    if labels is not None and len(labels) != len(first.maximize):
        raise ValueError(f"there are {len(first.maximize)} objectives, but {len(labels)} labels")
    names = labels or labels_of(first.objective_names, len(first.maximize))
    return [literal(n) + " (max)" * flag for n, flag in zip(names, first.maximize, strict=True)]


def add_title_and_legend(ax: Any, shown: Mapping[str, Result | ShownFront], **legend: Any) -> Any:
    problems = dict.fromkeys(each.problem for each in shown.values() if each.problem)
    ax.set_title(literal(", ".join(problems)))
    if ax.name == "3d":  # The legend's own search for a place does not see the axes' labels.
        legend = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), **_LEGEND_IN_ROWS}
    if ax.get_legend_handles_labels()[0]:
        for handle in ax.legend(frameon=False, **legend).legend_handles:
            if handle.get_label() == "true front":
                handle.set_markersize(9)
    return ax


def _turn(solid: Any) -> None:
    solid.locator_params(nbins=4)
    solid.tick_params(labelsize="small", pad=1)
    solid.ticklabel_format(scilimits=(-2, 4))  # Longer numbers would reach the axes' labels.
    solid.view_init(25, 40)
    solid.set_box_aspect(None, zoom=0.88)


def _draw_true_front(ax: Any, problem: Problem | None) -> None:
    if problem is not None and problem.has_front:
        true = problem.pareto_front()
        ax.plot(*true.T, ".", color="0.78", ms=1.5, label="true front", rasterized=True)


def plot_front(
    results: Fronts,
    problem: Problem | None = None,
    *,
    run: int | None = 0,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    mark: Mark | None = None,
) -> "Axes":
    """Draw a run's front, or any points, in two or three objectives.

    Args:
        results: a `Result` or an array of shape `(n, m)`. Pass a list or a dict of them to draw
            several together.
        problem: a problem whose true front is drawn in the background, if that front is known.
        run: the index of the run to draw. None draws the combined front of all runs.
        labels: the axis labels. The default is the names of the result's objectives.
        ax: the matplotlib axes to draw on. Three objectives need 3-D axes.
        mark: a point to highlight. It may be the individual that `result.choose` returns, its
            objectives, or a row number in the first of the drawn sets, such as `choose` returns.

    Returns:
        The matplotlib axes.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> plot_front(result, labels=["cost", "mass"]).get_xlabel()
        'cost'
    """
    fronts = labelled_fronts(results, run)
    first = next(iter(fronts.values()))
    names, chosen = _axis_names(first, labels), marked_point(mark, first)
    if len(names) > 3:
        raise ValueError(f"a front of {len(names)} objectives needs plot_parallel")
    solid = {"projection": "3d", "computed_zorder": False} if len(names) == 3 else {}
    ax = ax or new_figure().add_subplot(**solid)
    _draw_true_front(ax, problem)
    for (label, front), marker in zip(fronts.items(), itertools.cycle("o^sDv")):
        label = literal(label) + " (none feasible)" * (not len(front.f))
        size = 4 if len(front.f) > 20 else 7
        ax.plot(*front.f.T, marker, ms=size, mec="white", mew=0.4, label=label)
    if chosen is not None:
        ax.plot(*chosen[:, None], "*", ms=14, color="gold", mec="black", mew=0.8, label="chosen")
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    if solid:
        _turn(ax)
    return add_title_and_legend(ax, fronts)


def _heights(corners: np.ndarray, x: np.ndarray, far: float) -> np.ndarray:
    """A minimised surface at some values of its first objective; `far` before its first corner."""
    return np.append(far, corners[:, 1])[np.searchsorted(corners[:, 0], x, side="right")]


def plot_attainment(
    results: Shown,
    problem: Problem | None = None,
    *,
    share: float = 0.5,
    band: tuple[float, float] | None = (0.0, 1.0),
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the attainment surfaces of all seeds, in two objectives.

    Args:
        results: a `Result`, or a list or a dict of them to draw together.
        problem: a problem whose true front is drawn in the background, if that front is known.
        share: the share of the runs that the line shows. By default it shows what half of the runs
            reach.
        band: the two shares between which the plot is shaded. By default the band runs from what
            any run reaches to what all runs reach. None draws no band.
        labels: the names of the objectives.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> plot_attainment(result, band=(0.25, 0.75)).get_title()
        'zdt1'
    """
    labelled = labelled_results(results)
    first = next(iter(labelled.values()))
    names, signs = _axis_names(first, labels), np.where(first.maximize, -1, 1)
    if band is not None and np.shape(band) != (2,):
        raise ValueError(f"band must be two shares or None, got {band!r}")
    if len({tuple(result.maximize) for result in labelled.values()}) > 1:
        raise ValueError("the results maximise different objectives")
    surfaces = {
        label: [attainment_surface(result, s) * signs for s in (share, *(band or ()))]
        for label, result in labelled.items()
    }
    points = np.concatenate([corners for own in surfaces.values() for corners in own])
    if not len(points):
        raise ValueError("too few runs have a feasible individual, so there is no surface to draw")
    far = points.max(axis=0) + 0.05 * np.where(np.ptp(points, axis=0), np.ptp(points, axis=0), 1)
    ax = ax or new_figure().add_subplot()
    _draw_true_front(ax, problem)
    for k, (label, (middle, *edges)) in enumerate(surfaces.items()):
        x = np.append(np.repeat(middle[:, 0], 2), far[0])
        y = np.append(far[1], np.repeat(middle[:, 1], 2))
        name = literal(label) + " (not reached)" * (not len(middle))
        ax.plot(signs[0] * x, signs[1] * y, color=f"C{k}", label=name)
        if edges:
            x = np.unique(np.append(np.concatenate(edges)[:, 0], far[0]))
            low, high = (signs[1] * _heights(corners, x, far[1]) for corners in edges)
            ax.fill_between(signs[0] * x, low, high, step="post", color=f"C{k}", alpha=0.25, lw=0)
    ax.set(xlabel=names[0], ylabel=names[1])
    return add_title_and_legend(ax, labelled)


def plot_parallel(
    results: Fronts,
    *,
    run: int | None = 0,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    mark: Mark | None = None,
) -> "Axes":
    """Draw a run's front, or any points, in parallel coordinates with a scale for each objective.

    Args:
        results: a `Result` or an array of shape `(n, m)`. Pass a list or a dict of them to draw
            several together.
        run: the index of the run to draw. None draws the combined front of all runs.
        labels: the axis labels. The default is the names of the result's objectives.
        ax: the matplotlib axes to draw on. By default a new figure is made.
        mark: a point to highlight, as in `plot_front`.

    Returns:
        The matplotlib axes.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> [label.get_text() for label in plot_parallel(result).get_xticklabels()]
        ['f1', 'f2']
    """
    fronts = labelled_fronts(results, run)
    first = next(iter(fronts.values()))
    names, chosen = _axis_names(first, labels), marked_point(mark, first)
    points = np.concatenate([front.f for front in fronts.values()])
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("no individual is feasible, so there is no front to draw")
    low, high = points.min(axis=0), points.max(axis=0)
    ax = ax or new_figure(max(6, 0.8 * len(names))).add_subplot()
    span = np.where(high > low, high - low, 1)
    for k, (label, front) in enumerate(fronts.items()):
        ax.plot(((front.f - low) / span).T, color=f"C{k}", alpha=0.35, lw=0.8)
        ax.plot([], color=f"C{k}", label=literal(label))
    if chosen is not None:
        ax.plot((chosen - low) / span, color="black", lw=2, label="chosen")
    for k, ends in enumerate(zip(low, high, strict=True)):
        ax.vlines(k, 0, 1, color="0.2", lw=0.8)
        for end, height in zip(ends, (-0.04, 1.04), strict=True):
            ax.text(k, height, f"{end:.4g}", ha="center", va="center", fontsize=8)
    legend_rows = math.ceil((len(fronts) + (chosen is not None)) / _LEGEND_COLUMNS)
    ax.set(yticks=[], ylim=(-0.09, 1.12 + 0.08 * legend_rows), frame_on=False)
    is_crowded = len(names) * max(map(len, names)) > 50
    slant: Any = {"rotation": 30, "ha": "right"} if is_crowded else {}
    ax.set_xticks(range(len(names)), names, **slant)
    return add_title_and_legend(ax, fronts, loc="upper center", **_LEGEND_IN_ROWS)
