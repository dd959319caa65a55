"""The quality of a population: hypervolume, and distances to the true front."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from moeahv_jax._geometry.dominance import front_of_set
from moeahv_jax._geometry.gaps import Gap, least_gaps, root, squared
from moeahv_jax._geometry.rows import unit_factors
from moeahv_jax._geometry.volume import volume_bytes, volume_of_set
from moeahv_jax._geometry.work import distance_seconds, most_boxes, volume_seconds
from moeahv_jax._util.arrays import Values, as_array, is_traced, xp
from moeahv_jax._util.notices import quoted
from moeahv_jax._util.objective_names import check_names, check_position_is_clear, labels_of
from moeahv_jax._util.signs import flip
from moeahv_jax.indicators.estimate import estimate_bytes, hv_estimate
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import History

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

    def as_history(self) -> History:
        """In float64, unless it is traced."""
        if is_traced(self):
            return History(xp.ldexp(self.scaled_hv, -self.exponent), self.igd)
        scaled_hv, exponent, igd = jax.device_get(self)
        return History(np.ldexp(scaled_hv.astype(float), -exponent), igd.astype(float))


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

    def distance(self, gap: Gap, f: Array, feasible: Array) -> Array:
        gaps = root(least_gaps(gap, f, self.front, front_of_set(f, feasible)))
        return xp.where(self.weights > 0, gaps * self.weights, 0).sum()

    def record(self, population: Population) -> Reading:
        f, feasible = population.f, population.feasible
        factors, exponents = unit_factors(f, self.ref, feasible)
        scaled = self._replace(ref=self.ref * factors).volume(f * factors[None], feasible)
        return Reading(scaled, exponents.sum(dtype=np.int32), self.distance(squared, f, feasible))


def reference_point(problem: Problem, ref: Reference) -> Any:
    """The user's reference point, checked and in minimised objectives."""
    if isinstance(ref, Mapping):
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
