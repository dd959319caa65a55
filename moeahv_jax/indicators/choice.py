"""Choosing one point of a front: its knee, the best by weights, or the nearest to a target."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from moeahv_jax._util.arrays import Flags, Values, as_array, in_numpy_backend, is_traced, xp
from moeahv_jax._util.labels import as_mapping
from moeahv_jax._util.objectives import Names, as_maximize, check_names, flip, labels_of, names_in
from moeahv_jax.indicators._call import called_once
from moeahv_jax.indicators._containers import (
    Arguments,
    SetsOfManySizes,
    as_arrays,
    objective_labels,
)
from moeahv_jax.indicators._inputs import Kernel, checked_call
from moeahv_jax.indicators.dominance import is_nondominated

Preference = Values | Mapping[str, float]

# Scores this close are ties, so that the rounding of other units does not change the choice.
_TIE = 1e-6
# A front whose sums dip less than this below those of its ends has no knee.
_LEAST_BULGE = 0.02


def _least(scores: Any, among: Any) -> Any:
    return xp.where(among, scores, xp.inf).min(axis=-1, keepdims=True, initial=xp.inf)


def _best(scores: Any, among: Any) -> Any:
    """Which of some rows have the least score."""
    least = _least(scores, among)
    return among & (scores <= least + _TIE * xp.minimum(least, 1))


def _by_weights(scaled: Any, front: Any, weights: Any) -> Any:
    weighted = scaled * xp.broadcast_to(weights / weights.max(), scaled.shape)
    return _best(weighted.sum(axis=-1), _best(weighted.max(axis=-1), front))


def _knees(scaled: Any, front: Any, varies: Any) -> Any:
    sums, worst = scaled.sum(axis=-1), scaled.max(axis=-1)
    ends = front & (varies & ((scaled == 0) | (scaled >= 1 - _TIE))).any(axis=-1)
    bulges = _least(sums, front) < _least(sums, ends) - _LEAST_BULGE
    return _best(worst, xp.where(bulges, _best(sums, front), front))


def _chosen(f: Any, front: Any, weights: Any, target: Any) -> Any:
    """The chosen row of minimised sets. With a target, the weights say which objectives count."""
    halves, rows = f / 2, front[..., None]  # The range of halves cannot overflow.
    low = xp.where(rows, halves, xp.inf).min(axis=-2, keepdims=True)
    span = xp.where(rows, halves, -xp.inf).max(axis=-2, keepdims=True) - low
    low, unit = xp.where(span >= 0, low, 0), xp.where(span > 0, span, 1)
    scaled = (xp.where(rows, halves, low) - low) / unit
    if target is not None:
        target, counts = (xp.broadcast_to(a, low.shape) for a in (target, weights > 0))
        farthest = xp.finfo(scaled.dtype).max / (4 * f.shape[-1])
        target = xp.clip((target / 2 - low) / unit, -farthest, farthest)
        # A far target would round the rows' differences away, so the squared distance of the
        # nearest place within their range is left out.
        near = xp.clip(target, 0, scaled.max(axis=-2, keepdims=True))
        squares = (scaled - near) * ((scaled - near) + 2 * (near - target))
        best = _best(xp.sqrt(xp.where(counts & (span > 0), squares, 0).sum(axis=-1)), front)
    elif weights is not None:
        best = _by_weights(scaled, front, weights)
    else:
        best = _knees(scaled, front, span > 0)
    return xp.where(front.any(axis=-1), _best(scaled.sum(axis=-1), best).argmax(axis=-1), -1)


def _per_objective(role: str, given: Preference, labels: Names) -> Any:
    """One number for each objective; 0 for those that a dict leaves out."""
    if isinstance(given, Mapping):
        check_names(role, given, labels)
        given = [given.get(name, 0.0) for name in labels]
    values = as_array(role, given)
    if values.shape != (len(labels),):
        raise ValueError(
            f"{role} needs one number for each of {len(labels)} objectives, "
            f"got shape {values.shape}"
        )
    if not (is_traced(values) or np.isfinite(values).all()):
        raise ValueError(f"{role} must be finite, got {values}")
    return values if is_traced(values) else np.asarray(values, float)


def _preferences(weights: Any, target: Any, labels: Names) -> tuple[Any, Any]:
    if target is not None:
        if weights is not None:
            raise ValueError("give either weights or a target, not both")
        named = [not isinstance(target, Mapping) or name in target for name in labels]
        target = _per_objective("target", target, labels)
        if not any(named):
            raise ValueError("target must name at least one objective")
        return np.array(named), target
    if weights is not None:
        weights = _per_objective("weights", weights, labels)
        if not is_traced(weights) and (weights.min() < 0 or weights.max() == 0):
            raise ValueError(
                f"weights must be 0 or more, and not all 0, got {weights}; "
                "objectives to be maximised are named in maximize"
            )
    return weights, None


def choose(
    f: Values | Mapping[str, Values],
    weights: Preference | None = None,
    target: Preference | None = None,
    maximize: Flags | str | Sequence[str] = False,
    *,
    mask: Values | None = None,
) -> Any:
    r"""Choose one point of a set: the knee, the best by `weights`, or the nearest to a `target`.

    Only finite, non-dominated points can be chosen. Each objective is scaled so that it is 0 at the
    best of those points and 1 at the worst, so its unit does not matter. For scaled points $s$, the
    three choices minimise

    $$
    \sum_j s_j, \qquad \max_j w_j s_j, \qquad \| s - t \|
    $$

    The knee is the point where the front bulges most towards the ideal point. A straight or concave
    front has no such bulge, so its most balanced point is chosen, as with equal weights. The
    weights apply to the largest shortfall and not to a sum, which lets them reach every part of a
    concave front.

    Args:
        f: objectives of shape `(..., n, m)`, or a dict with an array of shape `(..., n)` for each
            objective. Any leading axes are a batch of sets.
        weights: the importance of each objective, as `m` numbers or as a dict by name. Objectives
            that a dict leaves out only break ties.
        target: the desired values in the objectives' own units, as `m` numbers or as a dict by
            name.
        maximize: the names of the objectives to maximise, True for all, or a boolean for each
            objective.
        mask: booleans of shape `(..., n)` that say which points may be chosen, such as
            `violation == 0`.

    Returns:
        The row number of the chosen point in each set. Under `jit` or `vmap`, it is -1 for a set
        that has no point to choose.

    Raises:
        ValueError: if a set has no row to choose.

    Examples:
        >>> f = [[0, 900], [1, 200], [4, 100], [10, 0]]
        >>> choose(f), choose(f, weights=[1, 0]), choose(f, target=[5, 100])
        (1, 0, 2)

    References:
        The weighted Chebyshev distance is that of Zhang and Li (2007), "A multi-objective
        evolutionary algorithm based on decomposition", IEEE Transactions on Evolutionary
        Computation. As cited by pymoo.
    """
    names: Any = names_in(f) if isinstance(f, Mapping) else objective_labels(f)
    f, _, mask, maximize = as_arrays("f", Arguments(f, (), mask, maximize))
    if isinstance(f, SetsOfManySizes):
        sets = zip(f.sets, f.masks, strict=True)
        named = ((dict(zip(names, one.T, strict=True)) if names else one, own) for one, own in sets)
        return np.array([choose(one, weights, target, maximize, mask=own) for one, own in named])
    call = checked_call(Kernel(_chosen), f, mask=mask, maximize=False, label="f")
    (points,), (n, m, _) = call.arrays, call.sizes
    flags = as_maximize(maximize, m)  # type: ignore[arg-type]
    weights, target = _preferences(as_mapping(weights), as_mapping(target), labels_of(names, m))
    if n == 0:
        raise ValueError("f has no rows, so there is nothing to choose")
    traced = is_traced(points, call.mask, flags, weights, target)
    numpy: Any = xp if traced else np
    points = flip(numpy.broadcast_to(numpy.asarray(points, float), (*call.batch, n, m)), flags)
    usable = numpy.isfinite(points).all(axis=-1)
    if call.mask is not None:
        usable = usable & numpy.broadcast_to(numpy.asarray(call.mask), usable.shape)
    with called_once():
        front = is_nondominated(points, mask=usable)
    target = None if target is None else flip(target, flags)
    with contextlib.nullcontext() if traced else in_numpy_backend():
        rows = _chosen(points, front, weights, target)
    if traced:
        return rows
    if (rows < 0).any():
        raise ValueError("there is nothing to choose: every row of a set is masked or not finite")
    return rows if call.batch else int(rows)
