"""The quality of populations and finished runs: hypervolume, and distances to the true front."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from moeahv_jax._geometry.dominance import front_by_pairs, front_of_set
from moeahv_jax._geometry.gaps import least_gaps, root, squared, squared_excess
from moeahv_jax._geometry.rows import unit_factors
from moeahv_jax._geometry.volume import volume_bytes, volume_of_set
from moeahv_jax._geometry.work import distance_seconds, most_boxes, volume_seconds
from moeahv_jax._util.arrays import Numbers, Values, as_array, is_traced, xp
from moeahv_jax._util.checks import check_type, quoted
from moeahv_jax._util.labels import as_mapping
from moeahv_jax._util.objectives import (
    check_names,
    check_position_is_clear,
    flip,
    in_order,
    labels_of,
)
from moeahv_jax.indicators._call import apply, called_once
from moeahv_jax.indicators._inputs import Kernel
from moeahv_jax.indicators.estimate import estimate_bytes, hv_estimate
from moeahv_jax.operators.population import rescale
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.suites.dtlz import FRONT_POINTS
from moeahv_jax.result import History, Result

Reference = Values | float | Mapping[str, float]
_MOST_BOXES, _SAMPLES = 10**6, 65_536


def affordable_volume(f: Array, ref: Array, mask: Array) -> Array:
    """The hypervolume, estimated with fixed random numbers if it may need over a million boxes."""
    if most_boxes(*f.shape) <= _MOST_BOXES:
        return volume_of_set(f, ref, mask, alone=True)  # Other runs must not sway its last bits.
    return hv_estimate(jax.random.key(0), f, ref, samples=_SAMPLES, mask=mask).value


def measuring_seconds(n: int, m: int, front_rows: int) -> float:
    """About NumPy's time for a population's exact volume and two distances to a front."""
    if most_boxes(n, m) > _MOST_BOXES:
        return math.inf
    return volume_seconds(n, m) + 2 * distance_seconds(n, m, front_rows)


def measuring_bytes(n: int, m: int, front_rows: int = 0) -> int:
    """An upper estimate of the scratch for a population's volume and its distances to a front."""
    exact = most_boxes(n, m) <= _MOST_BOXES
    return (volume_bytes(n, m) if exact else estimate_bytes(n, m, _SAMPLES)) + 32 * front_rows


class Reading(NamedTuple):
    """An entry of a history, whose HV is `scaled_hv / 2**exponent`. float32 may not hold that."""

    scaled_hv: Any
    exponent: Any
    igd: Any
    igd_plus: Any

    def as_history(self) -> History:
        """In float64, unless it is traced."""
        if is_traced(self):
            return History(xp.ldexp(self.scaled_hv, -self.exponent), self.igd, self.igd_plus)
        scaled_hv, exponent, *distances = jax.device_get(self)
        hv = np.ldexp(scaled_hv.astype(float), -exponent)
        return History(hv, *(distance.astype(float) for distance in distances))


class Metrics(NamedTuple):
    """What a population is measured against, in minimised objectives."""

    ref: Any
    unit: Any  # The volume that counts as 1.
    front: Any
    weights: Any  # Of the front's rows; 0 for padding.
    noisy: Any

    def padded(self, rows: int) -> "Metrics":
        extra = (0, rows - len(self.front))
        front, weights = np.pad(self.front, (extra, (0, 0))), np.pad(self.weights, extra)
        return self._replace(front=front, weights=weights)

    def volume(self, f: Array, feasible: Array) -> Array:
        return affordable_volume(f, self.ref, feasible) / self.unit

    def distances(self, f: Array, feasible: Array) -> list[Array]:
        """IGD and IGD+."""
        best = front_of_set(f, feasible)
        each = (root(least_gaps(gap, f, self.front, best)) for gap in (squared, squared_excess))
        return [xp.where(self.weights > 0, gaps * self.weights, 0).sum() for gaps in each]

    def reading(self, f: Array, feasible: Array) -> Reading:
        factors, exponents = unit_factors(f, self.ref, feasible)
        scaled = self._replace(ref=self.ref * factors).volume(f * factors[None], feasible)
        return Reading(scaled, exponents.sum(dtype=np.int32), *self.distances(f, feasible))


def has_improved(
    old_f: Array, old_violation: Array, f: Array, violation: Array, tolerance: Array
) -> Array:
    """Whether a population's HV or its least violation has improved by that share.

    Both populations are measured in one box, which reaches a tenth past their fronts.
    """
    fronts = jax.vmap(front_by_pairs)(
        xp.stack([old_f, f]), xp.stack([old_violation, violation]) == 0
    )
    scaled = rescale(xp.concatenate([old_f, f]), fronts.reshape(-1)).reshape(2, *f.shape)
    ref = xp.full(f.shape[1], 1.1, f.dtype)
    before, now = jax.vmap(affordable_volume, (0, None, 0))(scaled, ref, fronts)
    nearer = violation.min() < old_violation.min() * (1 - tolerance)
    return (now > before * (1 + tolerance)) | nearer


def reference_point(problem: Problem, ref: Reference) -> Any:
    """The user's reference point, checked and in minimised objectives."""
    if isinstance(ref := as_mapping(ref), Mapping):
        names = labels_of(problem.objective_names, len(problem.maximize))
        check_names("ref", ref, names)
        if missing := [name for name in names if name not in ref]:
            raise ValueError(f"ref needs a value for every objective, and lacks {quoted(missing)}")
        ref = [ref[name] for name in names]
    elif np.ndim(ref := as_array("ref", ref)):
        check_position_is_clear("ref", ref, problem.objective_names, problem._keys_were_sorted)
    point, m = as_array("ref", ref), len(problem.maximize)
    if point.shape not in ((), (m,)):
        raise ValueError(f"ref has shape {point.shape}, but {problem.name} has {m} objectives")
    if not is_traced(point) and not np.isfinite(np.asarray(point)).all():
        raise ValueError(f"ref must be finite, got {ref}")
    return flip(point + np.zeros(m), problem.maximize)


def metrics_for(problem: Problem, ref: Reference | None) -> Metrics:
    """The user's reference point or, without one, a box around the true front."""
    m = len(problem.maximize)
    front = (
        flip(problem.pareto_front(), problem.maximize) if problem.has_front else np.zeros((0, m))
    )
    weights = np.full(len(front), 1 / max(len(front), 1))
    if ref is not None:
        return Metrics(reference_point(problem, ref), 1.0, front, weights, problem.noisy)
    if not problem.has_front:
        raise ValueError(
            f"the true front of {problem.name!r} is not known, so its hypervolume needs ref=, "
            "a point worse than all that are of interest"
        )
    low, high = np.minimum(front.min(axis=0), 0), front.max(axis=0)
    high += 0.1 * np.abs(high)
    return Metrics(high, np.prod(high - low), front, weights, problem.noisy)


class Score(NamedTuple):
    """One value for each run. The distances are None where the true front is not known."""

    hv: Numbers
    igd: Numbers | None
    igd_plus: Numbers | None


def _score(f: Array, feasible: Array, measure: Metrics) -> Score:
    measure = jax.tree.map(lambda leaf: leaf.astype(f.dtype), measure)
    return Score(measure.volume(f, feasible), *measure.distances(f, feasible))


def _kept_values(result: Result) -> tuple[Any, Any]:
    """For each run, objectives and a mask whose non-dominated rows are those of `front`."""
    if is_traced(result):
        parts = [(rows.f, used & (rows.violation == 0)) for rows, used in result._kept()]
        values, masks = zip(*parts, strict=True)
        return xp.concatenate(values, axis=-2), xp.concatenate(masks, axis=-1)
    if result.archive is None and result.evaluated is None:
        return np.asarray(result.f, float), np.asarray(result.violation) == 0
    *runs, _, m = np.shape(result.f)
    fronts = [result.front(run or 0).f for run in np.ndindex(*runs)]
    sizes = np.reshape([len(front) for front in fronts], (*runs, 1))
    used = np.arange(max(int(sizes.max()), 1)) < sizes
    (f := np.zeros((*used.shape, m)))[used] = np.concatenate(fronts)
    return f, used


def score(problem: Problem, result: Result, ref: Reference | None = None) -> Score:
    """Compute HV, IGD and IGD+ for the front of each run, as `Result.front` gives it.

    It also works under `jit`, `vmap` and `grad`, where it computes in JAX's precision.

    HV is estimated if it could need more than a million boxes. For 100 individuals, that happens
    from eight objectives on. The distances are never scaled.

    Args:
        problem: the problem that was run.
        result: the result of the runs.
        ref: the reference point, as numbers or as a dict by name. Do not negate its maximised
            objectives. If it is left out, the problem must have a known front, and HV is the
            dominated fraction of a box. That box starts at 0, or at the front's minimum if that is
            lower, and ends a tenth beyond the front's maximum.

    Returns:
        The tuple `(hv, igd, igd_plus)`, in which each entry has a float64 for each run. The
        distances are None if the true front is not known.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> mo.score(problem, result).igd.shape
        (2,)
    """
    problem = check_type(problem, Problem)._with_n_obj(np.shape(result.f)[-1])
    if np.shape(result.f)[-1] != problem.n_obj:
        raise ValueError(
            f"the result's f has shape {np.shape(result.f)}, which does not fit {problem}"
        )
    problem = problem._with_inferred_outputs(result.f, result.objective_names, None)
    f, feasible = _kept_values(result)
    f = in_order(f, result.objective_names, problem.objective_names)
    measure, f = metrics_for(problem, ref), flip(f, problem.maximize)
    rows = len(measure.front)
    # Fronts of one size share a program.
    measure = measure.padded(max(rows, FRONT_POINTS) if rows else 0)
    measure = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), measure)
    kernel = Kernel(
        _score,
        lambda n, m, _: measuring_seconds(n, m, len(measure.front)),
        lambda n, m, _: measuring_bytes(n, m, len(measure.front)),
    )
    with called_once(), jax.enable_x64(jax.enable_x64.value or not is_traced(f, measure)):
        values = apply(kernel, f, mask=feasible, maximize=False, shared=(measure,))
    return values if problem.has_front else Score(values.hv, None, None)
