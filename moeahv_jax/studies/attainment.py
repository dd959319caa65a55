"""What a share of the runs reaches, in two objectives."""

import math
import numbers
from collections.abc import Sequence

import numpy as np

from moeahv_jax._util.arrays import Flags, Values, as_array, is_traced
from moeahv_jax._util.objectives import as_maximize, flip
from moeahv_jax.result import Result


def _sets(fronts: Values | Sequence[Values], mask: Values | None) -> list[np.ndarray]:
    if is_traced(fronts, mask):
        raise TypeError(
            "the size of an attainment surface depends on the data; it cannot be traced"
        )
    sets = [np.asarray(as_array("fronts", points), float) for points in fronts]
    sets = [points.reshape(0, 2) if points.shape == (0,) else points for points in sets]
    if not sets:
        raise ValueError("fronts is empty; it must hold a set of points for each run")
    for points in sets:
        if points.ndim != 2 or points.shape[1] != 2:
            raise ValueError(
                "attainment surfaces are for two objectives: fronts must hold an (n, 2) set for "
                f"each run, but one has shape {points.shape}"
            )
    if mask is not None:
        flags = [np.asarray(own) for own in mask]
        if [(own.shape, own.dtype) for own in flags] != [(p.shape[:1], bool) for p in sets]:
            raise ValueError("mask must hold a boolean for each row of each set")
        sets = [points[own] for points, own in zip(sets, flags, strict=True)]
    for run, points in enumerate(sets):
        if np.isnan(points).any():
            raise ValueError(f"there is a NaN in set {run}; leave that row out with a mask")
    return sets


def _kth_best(runs: list[int], ranks: list[int], k: int) -> list[int]:
    """After each point, the k-th lowest of the runs' lowest ranks; `len(ranks)` while none is."""
    level = none = len(ranks)
    best, held = dict.fromkeys(runs, none), [False] * (none + 1)
    below, levels = 0, []
    for run, rank in zip(runs, ranks, strict=True):
        if rank < (old := best[run]):
            best[run], held[old], held[rank] = rank, False, True
            below += rank < level <= old
            while below >= k:
                level -= 1
                below -= held[level]
        levels.append(level)
    return levels


def attainment_surface(
    fronts: Result | Values | Sequence[Values],
    share: float = 0.5,
    *,
    mask: Values | None = None,
    maximize: Flags | None = None,
) -> np.ndarray:
    r"""The best points that at least a given share of the runs weakly dominate, in two objectives.

    They are the corners of one level of the empirical attainment function of the runs
    $S_1, \dots, S_R$:

    $$
    \alpha(z) = \frac{1}{R} \left| \{ i : \exists \, p \in S_i, \; p \le z \} \right|
    $$

    The function runs in NumPy, and takes O(n log n) time for n points in total.

    Args:
        fronts: a set of shape `(n, 2)` for each run, or a `Result`, whose feasible individuals are
            used. The sets may differ in size, and may contain dominated points.
        share: the share of the runs, from 0 to 1. It is rounded up to a whole number of runs, and
            to at least one.
        mask: booleans for each set. Points whose entry is False are ignored.
        maximize: True to maximise both objectives, or a boolean for each. The default is the
            result's own setting, or False.

    Returns:
        The corners as a float64 array of shape `(k, 2)`, starting with the best in the first
        objective.

    Examples:
        >>> attainment_surface([[[1, 3], [3, 1]], [[2, 2]]], share=1).tolist()
        [[2.0, 3.0], [3.0, 2.0]]

    References:
        Fonseca, Guerreiro, López-Ibáñez and Paquete (2011), "On the computation of the empirical
        attainment function", doi:10.1007/978-3-642-19893-9_8. As cited by moocore.
    """
    if not isinstance(share, numbers.Real) or not 0 <= float(share) <= 1:
        raise ValueError(f"share must be a number from 0 to 1, such as 0.5; got {share!r}")
    if isinstance(fronts, Result):
        maximize = fronts.maximize if maximize is None else maximize
        feasible = np.asarray(fronts.violation) == 0
        mask = (feasible if mask is None else feasible & mask).reshape(-1, feasible.shape[-1])
        fronts = np.reshape(fronts.f, (-1, *fronts.f.shape[-2:]))
    sets = _sets(fronts, mask)
    signs = as_maximize(False if maximize is None else maximize, 2)
    points = flip(np.concatenate(sets), signs)
    order = np.argsort(points[:, 0], kind="stable")
    (x, y), runs = points[order].T, np.repeat(np.arange(len(sets)), [*map(len, sets)])[order]
    by_y = np.argsort(y, kind="stable")
    # 0.7 * 10 is a little more than 7.
    k = max(1, math.ceil(round(float(share) * len(sets), 9)))
    levels = np.array(_kth_best(runs.tolist(), np.argsort(by_y).tolist(), k), int)
    reached = (levels < len(x)) & (x != np.append(x[1:], np.nan))
    x, y = x[reached], y[by_y[levels[reached]]]
    return flip(np.stack([x, y], axis=1)[y != np.append(np.nan, y[:-1])], signs)
