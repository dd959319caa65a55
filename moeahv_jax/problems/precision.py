"""Telling when float32 is too coarse for a problem's bounds or objectives."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from moeahv_jax._cache.jit import scoped_jit
from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.notices import warn
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real, Space, parts_of

_REMEDY = (
    'enable x64 with jax.config.update("jax_enable_x64", True) or --x64, or shift and scale it'
)
# With fewer values than these, a population of the usual size cannot spread out.
_FEWEST_BETWEEN_BOUNDS, _FEWEST_OF_AN_OBJECTIVE = 1000, 128
_PROBES = 64
_FLOAT32 = np.finfo(np.float32)


class PrecisionChecks:
    """The checks of one problem in one call, which end with the first that warns."""

    _passed = True

    def check(self, function: Callable[..., bool], *arguments: Any) -> None:
        self._passed = self._passed and function(*arguments)


def _spacing(low: Any, high: Any) -> Any:
    """About the distance between two float32 values within a range."""
    largest = np.clip(np.maximum(np.abs(low), np.abs(high)), 0, _FLOAT32.max / 2)
    return np.maximum(np.spacing(np.float32(largest)), _FLOAT32.tiny).astype(float)


def check_bounds(space: Space) -> bool:
    """Warn of a real variable that has few values in this precision. Return whether all is well."""
    for part in () if jax.enable_x64.value or is_traced(space) else parts_of(space):
        if isinstance(part, Real):
            low, high = (np.asarray(bound, float).ravel() for bound in (part.lower, part.upper))
            steps = (high - low) / _spacing(low, high)
            for k in np.flatnonzero((steps > 0) & (steps < _FEWEST_BETWEEN_BOUNDS))[:1]:
                warn(
                    f"float32 has only {int(steps[k]) + 1} values between the bounds {low[k]} and "
                    f"{high[k]} of variable {k}; {_REMEDY}"
                )
                return False
    return True


def _fault(everywhere: np.ndarray, found: np.ndarray) -> str | None:
    """What float32 does to an objective, from its float64 values at random and in a population."""
    values = np.concatenate([everywhere, found])
    values, found = values[np.isfinite(values)], found[np.isfinite(found)]
    if 2 * (np.abs(values) > _FLOAT32.max).sum() > len(values):
        return f"reaches {np.abs(values).max():.3g}, which is infinite in float32 and so fails"
    for sample, least_spacing in ((values, 0), (found, 2)):
        low, high = (sample.min(), sample.max()) if len(sample) > 2 else (0, 0)
        spacing = _spacing(low, high)
        if spacing >= least_spacing and 0 < high - low < _FEWEST_OF_AN_OBJECTIVE * spacing:
            return (
                f"lies between {low:.12g} and {high:.12g}, where float32 has only "
                f"{int((high - low) / spacing) + 1} value(s)"
            )
    return None


def check_values(name: str, everywhere: np.ndarray, found: np.ndarray | None = None) -> bool:
    """Warn if float32 cannot hold float64 objectives `(k, m)`. Return whether all is well."""
    found = everywhere[:0] if found is None else found
    for k in () if jax.enable_x64.value else range(everywhere.shape[1]):
        if fault := _fault(everywhere[:, k], found[:, k]):
            warn(f"objective {k} of {name!r} {fault}; {_REMEDY}")
            return False
    return True


@scoped_jit
def _at_random_and_at(problem: Problem, x: Any) -> tuple[Any, Any]:
    return problem.evaluate(problem.space.sample(jax.random.key(0), _PROBES)), problem.evaluate(x)


def check_population(problem: Problem, x: Any, f: np.ndarray) -> bool:
    """`check_values` for a JAX problem. Only a suspicious population is evaluated in float64."""
    if jax.enable_x64.value:
        return True
    sound = f[np.isfinite(f).all(axis=1)].astype(float)
    if len(sound):
        low, high = sound.min(axis=0), sound.max(axis=0)
        if (high - low >= _FEWEST_OF_AN_OBJECTIVE * _spacing(low, high)).all():
            return True
    wide = None
    with contextlib.suppress(Exception), jax.enable_x64(True):  # It may be written for float32.
        wide = jax.device_get(_at_random_and_at(problem, x))
    if wide is None:
        return True
    if not check_values(problem.name, *wide):
        return False
    if not len(sound) and np.isfinite(wide[1]).all():
        warn(f"the objectives of {problem.name!r} fail in float32 and not in float64; {_REMEDY}")
        return False
    return True
