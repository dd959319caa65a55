"""Refusing work for which float32 is too coarse: in its bounds, its data or its objectives."""

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._util.arrays import is_floating, is_traced, own_transfers
from moeahv_jax._util.reachable import reachable
from moeahv_jax.indicators.dominance import is_nondominated
from moeahv_jax.problems.spaces import Real, Space, parts_of

if TYPE_CHECKING:
    from moeahv_jax.problems.problem import Problem

_REMEDY = (
    'use float64, by jax.config.update("jax_enable_x64", True) or --x64, or shift and scale it'
)
# With fewer values than these, a population of the usual size cannot spread out.
_FEWEST_BETWEEN_BOUNDS, _FEWEST_OF_AN_OBJECTIVE = 1000, 128
# Shares of an objective's whole range: a front is wide past the first, and flat below the second.
_WIDE, _FLAT = 1e-2, 1e-6
_PROBES = 64
_FLOAT32 = np.finfo(np.float32)


def _spacing(low: Any, high: Any) -> Any:
    """About the distance between two float32 values within a range."""
    largest = np.clip(np.maximum(np.abs(low), np.abs(high)), 0, _FLOAT32.max / 2)
    return np.maximum(np.spacing(np.float32(largest)), _FLOAT32.tiny).astype(float)


def _is_coarse(low: Any, high: Any, fewest: int) -> Any:
    """Whether a range holds few float32 values, and is more than float64's own rounding."""
    rounding = 1e-14 * np.maximum(np.abs(low), np.abs(high))
    return (high - low > rounding) & (high - low < fewest * _spacing(low, high))


def _refusal(what: str, low: float, high: float) -> ValueError:
    count = int((high - low) / _spacing(low, high)) + 1
    return ValueError(
        f"{what} lies between {low:.12g} and {high:.12g}, where float32 has only {count} "
        f"value{'s' * (count > 1)}; {_REMEDY}"
    )


def check_bounds(space: Space) -> None:
    """Refuse a real variable that has few values in this precision."""
    for part in () if jax.enable_x64.value or is_traced(space) else parts_of(space):
        if isinstance(part, Real) and np.isfinite(part.upper).all():
            low, high = (np.asarray(bound, float).ravel() for bound in (part.lower, part.upper))
            for k in np.flatnonzero(_is_coarse(low, high, _FEWEST_BETWEEN_BOUNDS))[:1]:
                raise _refusal(f"variable {k}", low[k], high[k])


def _sound(f: np.ndarray) -> np.ndarray:
    return f[np.isfinite(f).all(axis=1)]


def check_ranges(owner: str, f: np.ndarray) -> None:
    """Refuse objectives `(k, m)`, from all over a space, that float32 cannot hold or tell apart."""
    if len(sound := _sound(f)) < 3:
        return
    for k, values in enumerate(sound.T):
        beyond = values[np.abs(values) > _FLOAT32.max]
        if 2 * len(np.unique(beyond)) > len(values):  # One value would be a penalty.
            raise ValueError(
                f"objective {k} of {owner} reaches {np.abs(values).max():.3g}, which is infinite "
                f"in float32; {_REMEDY}"
            )
        if _is_coarse(values.min(), values.max(), _FEWEST_OF_AN_OBJECTIVE):
            raise _refusal(f"objective {k} of {owner}", values.min(), values.max())


def check_front(owner: str, f: np.ndarray, ranges: Any) -> None:
    """Refuse minimised objectives whose front loses trade-offs in float32.

    Their `ranges` over the whole space tell that from a front that has converged to a point.
    """
    f = f[(np.abs(f) < _FLOAT32.max).all(axis=1)]
    front = np.unique(f[is_nondominated(f)], axis=0)
    if len(front) < 3:
        return
    low, high = front.min(axis=0), front.max(axis=0)
    if not (coarse := _is_coarse(low, high, _FEWEST_OF_AN_OBJECTIVE)).any():
        return
    rounded, shares = np.unique(front.astype(np.float32), axis=0), (high - low) / np.asarray(ranges)
    if (shares > _WIDE).any() and 4 * is_nondominated(rounded).sum() <= 3 * len(front):
        for k in np.flatnonzero(coarse & (shares > _FLAT))[:1]:
            raise _refusal(f"on the front, objective {k} of {owner}", low[k], high[k])


@backend_jit
def _values_at(problem: "Problem", x: Any) -> Any:
    return problem._minimised_values(x)


@backend_jit
def _values_at_random(problem: "Problem") -> Any:
    return _values_at(problem, problem.space.sample(jax.random.key(0), _PROBES))


@backend_jit
def _values_around(problem: "Problem", x: Any) -> Any:
    """Objectives of random candidates, of `x`, and of neighbours with one variable drawn afresh.

    A front that rounding has shrunk to a point or two shows its trade-offs in the neighbours.
    """

    def with_neighbours(own: jax.Array, drawn: jax.Array) -> jax.Array:
        rows, size = np.arange(_PROBES), math.prod(own.shape[1:])
        moves = (rows[:, None] % size == jnp.arange(size)[None]) & is_floating(own.dtype)
        near = jnp.where(moves.reshape(drawn.shape), drawn, own[rows % len(own)])
        return jnp.concatenate([drawn, own, near])

    drawn = problem.space.sample(jax.random.key(0), _PROBES)
    return _values_at(problem, jax.tree.map(with_neighbours, x, drawn)).f


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """A function may be written for float32 alone, and then cannot be checked."""
    with contextlib.suppress(Exception), jax.enable_x64(True), own_transfers():
        yield


def _is_lost(array: Any) -> bool:
    """Whether float64 data has large values that float32 rounds, or only values that it merges."""
    if not (isinstance(array, np.ndarray | float) and np.result_type(array) == np.float64):
        return False
    values = np.asarray(array).flat[:10_000]
    if not len(values := values[np.abs(values) < 2**53]):  # Larger ones stand for infinity.
        return False
    large = values[np.abs(values - values.astype(np.float32)) > 0.05]
    rounded = (large.astype(np.float32).astype(str).astype(float) != large).any()  # Not so 210e9.
    return rounded or _is_coarse(values.min(), values.max(), _FEWEST_BETWEEN_BOUNDS)


def check_data(problem: "Problem") -> None:
    """Refuse a JAX problem whose values change once its `params` and constants are rounded."""
    if jax.enable_x64.value or problem.noisy:  # JAX draws other numbers in float64.
        return
    if not any(map(_is_lost, reachable(problem.params, problem._functions))):
        return
    wide = None
    with jax.core.eval_context():
        with _in_float64():
            wide = jax.device_get(_values_at_random(problem))
        if wide is None:
            return
        with own_transfers():
            narrow = jax.device_get(_values_at(problem, wide.x))
    true, found = (np.column_stack(values[1:3]) for values in (wide, narrow))
    with np.errstate(invalid="ignore"):
        errors, spread = np.abs(found - true), np.ptp(np.where(np.isfinite(true), true, 0), axis=0)
    if ((errors > _WIDE * spread + 1e-4 * np.abs(true)).mean(axis=0) > 0.25).any():
        raise ValueError(
            f"the params or constants of {problem.name!r} hold digits that float32 rounds away, "
            f"which changes its values; {_REMEDY}"
        )


def check_population(problem: "Problem", x: Any, f: np.ndarray) -> None:
    """Refuse the last population of a JAX problem if float32 has spoilt it.

    Only a population with a narrow or a failed objective is evaluated in float64.
    """
    if f.dtype != np.float32:
        return
    sound, owner = _sound(f).astype(float), repr(problem.name)
    if len(sound):
        low, high = sound.min(axis=0), sound.max(axis=0)
        if (high - low >= _FEWEST_OF_AN_OBJECTIVE * _spacing(low, high)).all():
            return
    wide = None
    with _in_float64():
        wide = np.split(jax.device_get(_values_around(problem, x)), [_PROBES])
    if wide is None:
        return
    check_ranges(owner, wide[0])
    if not len(sound) and np.isfinite(wide[1][: len(f)]).all():
        raise ValueError(f"the objectives of {owner} fail in float32 and not in float64; {_REMEDY}")
    if len(everywhere := _sound(wide[0])):
        check_front(owner, wide[1], np.maximum(np.ptp(everywhere, axis=0), _FLOAT32.tiny))
