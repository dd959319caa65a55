"""What the plots take: results or points, alone or several together, and a point to mark."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from moeahv_jax._util.arrays import Values, as_array
from moeahv_jax._util.objective_names import Names, in_order
from moeahv_jax.result import Front, Individual, Result

Shown = Result | Sequence[Result] | Mapping[str, Result]
Fronts = Result | Front | Values | Mapping[str, Result | Front | Values]
Mark = Individual | Values | int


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
