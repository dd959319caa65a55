"""The test problems of the Walking Fish Group (Huband, Hingston, Barone and While).

Variables are scaled to [0, 1] and transformed, and then reduced to `m - 1` positions on the front
and one distance from it. The first `k` variables make the positions, in equal groups.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.lattice import largest_lattice
from moeahv_jax.indicators.dominance import is_nondominated
from moeahv_jax.problems.problem import KnownProblem, Problem
from moeahv_jax.problems.spaces import Real
from moeahv_jax.problems.suites.dtlz import FRONT_POINTS, nested_products, sphere, sphere_front
from moeahv_jax.problems.suites.shifts import Optimum

_OPTIMUM = 0.35


def _unit(y: Array) -> Array:
    return jnp.clip(y, 0, 1)


def _shift_linear(y: Array) -> Array:
    return _unit(jnp.abs(y - _OPTIMUM) / jnp.where(y > _OPTIMUM, 1 - _OPTIMUM, _OPTIMUM))


def _shift_deceptive(y: Array, width: float = 0.001, decoy: float = 0.05) -> Array:
    """0 in a narrow valley at the optimum, 1 at its rims, and falling to `decoy` at 0 and 1."""
    knots = [0, _OPTIMUM - width, _OPTIMUM, _OPTIMUM + width, 1]
    return jnp.interp(y, jnp.array(knots), jnp.array([decoy, 1, 0, 1, decoy]))


def _shift_multimodal(y: Array, minima: int, hills: float) -> Array:
    t = _shift_linear(y) / 2
    return _unit((2 * jnp.sin((2 * minima + 1) * jnp.pi * t) ** 2 + 4 * hills * t**2) / (hills + 2))


def _bias_flat(y: Array) -> Array:
    return jnp.interp(y, jnp.array([0, 0.75, 0.85, 1]), jnp.array([0, 0.8, 0.8, 1]))


def _bias_by(y: Array, others: Array) -> Array:
    middle = 0.98 / 49.98
    share = middle - (1 - 2 * others) * jnp.where(others > 0.5, 1 - middle, middle)
    return y ** (0.02 + 49.98 * share)


def _bias_by_later(y: Array) -> Array:
    means = jnp.cumsum(y[:0:-1]) / np.arange(1.0, len(y))
    return jnp.append(_bias_by(y[:-1], means[::-1]), y[-1])


def _entangle(y: Array) -> Array:
    """The non-separable reduction of the last axis, in which every variable meets every other."""
    n = y.shape[-1]
    half = math.ceil(n / 2)
    pairs = jnp.abs(y[..., None] - y[..., None, :]).sum(axis=(-2, -1))
    return _unit((y.sum(axis=-1) + pairs) / (half * (1 + 2 * n - 2 * half)))


def _reduce(y: Array, k: int, m: int, how: Callable[[Array], Array]) -> Array:
    return jnp.append(how(y[:k].reshape(m - 1, -1)), how(y[k:]))


def _mean(y: Array) -> Array:
    return y.mean(axis=-1)


def _shift_tail(y: Array, k: int) -> Array:
    return jnp.concatenate([y[:k], _shift_linear(y[k:])])


def _wfg1(y: Array, k: int, m: int) -> Array:
    y = jnp.concatenate([y[:k], _bias_flat(_shift_linear(y[k:]))]) ** 0.02
    weights = jnp.arange(1.0, len(y) + 1)
    return _reduce(y * weights, k, m, _mean) / _reduce(weights, k, m, _mean)


def _wfg2(y: Array, k: int, m: int) -> Array:
    pairs = _entangle(_shift_linear(y[k:]).reshape(-1, 2))
    return _reduce(jnp.concatenate([y[:k], pairs]), k, m, _mean)


def _wfg7(y: Array, k: int, m: int) -> Array:
    return _reduce(jnp.concatenate([_bias_by_later(y)[:k], _shift_linear(y[k:])]), k, m, _mean)


def _wfg8(y: Array, k: int, m: int) -> Array:
    earlier = (jnp.cumsum(y) / np.arange(1.0, len(y) + 1))[k - 1 : -1]
    return _reduce(jnp.concatenate([y[:k], _shift_linear(_bias_by(y[k:], earlier))]), k, m, _mean)


def _wfg9(y: Array, k: int, m: int) -> Array:
    y = _bias_by_later(y)
    y = jnp.concatenate([_shift_deceptive(y[:k]), _shift_multimodal(y[k:], 30, 95)])
    return _reduce(y, k, m, _entangle)


def _convex(x: Any, last: Callable[[Any, Any], Any], numpy: Any = jnp) -> Any:
    carried, closing = (2 * numpy.sin(t * (np.pi / 4)) ** 2 for t in (x, 1 - x))
    return numpy.stack([*nested_products(carried, closing)[:-1], last(x[0], numpy)])


def _wavy(x: Any, numpy: Any) -> Any:
    return 1 - x + numpy.sin(10 * np.pi * x) / (10 * np.pi)


def _broken(x: Any, numpy: Any) -> Any:
    return 1 - x * numpy.cos(5 * np.pi * x) ** 2


def _linear(x: Any, numpy: Any = jnp) -> Any:
    return numpy.stack(nested_products(x, 1 - x))


_TRANSFORMS: dict[str, Callable[[Array, int, int], Array]] = {
    "wfg1": _wfg1,
    "wfg2": _wfg2,
    "wfg3": _wfg2,
    "wfg4": lambda y, k, m: _reduce(_shift_multimodal(y, 30, 10), k, m, _mean),
    "wfg5": lambda y, k, m: _reduce(_shift_deceptive(y), k, m, _mean),
    "wfg6": lambda y, k, m: _reduce(_shift_tail(y, k), k, m, _entangle),
    "wfg7": _wfg7,
    "wfg8": _wfg8,
    "wfg9": _wfg9,
}
_CONVEX = {"wfg1": _wavy, "wfg2": _broken}


def _objectives(name: str, k: int, m: int, z: Array) -> Array:
    reduced = _unit(_TRANSFORMS[name](z / np.arange(2.0, 2 * len(z) + 1, 2), k, m))
    x, distance = reduced[:-1], reduced[-1]
    if name == "wfg3":
        shape = _linear(jnp.concatenate([x[:1], 0.5 + distance * (x[1:] - 0.5)]))
    else:
        shape = _convex(x, _CONVEX[name]) if name in _CONVEX else sphere(1 - x)
    return distance + np.arange(2.0, 2 * m + 1, 2) * shape


def _front(name: str, m: int) -> np.ndarray:
    if name == "wfg3":
        x = np.full((m - 1, FRONT_POINTS), 0.5)
        x[0] = np.linspace(0, 1, FRONT_POINTS)
        shape = _linear(x, np).T
    elif name in _CONVEX:
        # The positions at which a linear front would hold the lattice, corners included.
        sums: np.ndarray = largest_lattice(m, FRONT_POINTS).cumsum(axis=1)[:, ::-1].T
        parts, wholes = sums[1:], sums[:-1].clip(min=1e-12)
        shape = _convex(parts / wholes, _CONVEX[name], np).T
        shape = shape[np.asarray(is_nondominated(shape))]
    else:
        shape = sphere_front(m)
    return shape * np.arange(2.0, 2 * m + 1, 2)


def _position_count(n_obj: int) -> int:
    return max(4, 2 * (n_obj - 1))


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The named problem, with three objectives and 20 distance variables unless told otherwise."""
    m = n_obj or 3
    k = _position_count(m)
    n_var = n_var or k + 20
    if n_var <= k or (name in ("wfg2", "wfg3") and n_var % 2):
        kind = "an even number of" if name in ("wfg2", "wfg3") else "one or more"
        raise ValueError(f"{name} has {k} position variables and {kind} others, got n_var={n_var}")
    return KnownProblem(
        functools.partial(_objectives, name, k, m),
        Real(0, np.arange(2.0, 2 * n_var + 1, 2)),
        name=name,
        front=functools.partial(_front, name, m),
    )


def optimum(name: str, n_obj: int) -> Optimum:
    """Where the distance variables are best; those of WFG8 and WFG9 after their bias."""
    return Optimum(_position_count(n_obj), _OPTIMUM)
