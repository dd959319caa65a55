"""The two-objective test problems of Zitzler, Deb and Thiele."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax.problems.problem import KnownProblem, Problem
from moeahv_jax.problems.spaces import Binary, Real, Space
from moeahv_jax.problems.suites.shifts import Optimum

_FRONT_POINTS = 10_000
_ZDT6_LEAST_F1 = 0.280775


def _linear_distance(x: Array) -> Array:
    return 1 + 9 * x[1:].mean()


def zdt1(x: Array) -> Array:
    g = _linear_distance(x)
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt2(x: Array) -> Array:
    g = _linear_distance(x)
    return jnp.stack([x[0], g - x[0] ** 2 / g])


def zdt3(x: Array) -> Array:
    g = _linear_distance(x)
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g) - x[0] * jnp.sin(10 * jnp.pi * x[0])])


def zdt4(x: Array) -> Array:
    # 10 - 10 cos(4 pi x), written so that float32 keeps it near the optimum.
    g = 1 + jnp.sum(x[1:] ** 2 + 20 * jnp.sin(2 * jnp.pi * x[1:]) ** 2)
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt5(x: Array) -> Array:
    bits = x.astype(float)
    f1 = 1 + bits[:30].sum()
    ones = bits[30:].reshape(-1, 5).sum(axis=1)
    return jnp.stack([f1, jnp.where(ones < 5, 2 + ones, 1).sum() / f1])


def zdt6(x: Array) -> Array:
    f1 = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6
    g = 1 + 9 * jnp.sqrt(jnp.sqrt(x[1:].mean()))
    return jnp.stack([f1, g - f1**2 / g])


def _front(name: str, n_var: int) -> np.ndarray:
    if name == "zdt5":
        counts = np.arange(1.0, 32.0)
        return np.stack([counts, (n_var - 30) // 5 / counts], axis=1)
    f1 = np.linspace(_ZDT6_LEAST_F1 if name == "zdt6" else 0, 1, _FRONT_POINTS)
    f2 = 1 - (f1**2 if name in ("zdt2", "zdt6") else np.sqrt(f1))
    if name == "zdt3":
        f2 -= f1 * np.sin(10 * np.pi * f1)
    return np.stack([f1, f2], axis=1)[f2 == np.minimum.accumulate(f2)]


def _space(name: str, n_var: int) -> Space:
    if name == "zdt5":
        if n_var < 35 or n_var % 5:
            raise ValueError(f"zdt5 has 30 bits and one or more groups of 5, got n_var={n_var}")
        return Binary(n_var)
    if n_var < 2:
        raise ValueError(f"{name} needs at least 2 variables, got n_var={n_var}")
    lower, upper = (-5, 5) if name == "zdt4" else (0, 1)
    return Real([0] + [lower] * (n_var - 1), [1] + [upper] * (n_var - 1))


_PROBLEMS: dict[str, tuple[Callable[[Array], Array], int]] = {
    "zdt1": (zdt1, 30),
    "zdt2": (zdt2, 30),
    "zdt3": (zdt3, 30),
    "zdt4": (zdt4, 10),
    "zdt5": (zdt5, 80),
    "zdt6": (zdt6, 10),
}


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The named problem, at its usual size unless told otherwise."""
    if n_obj not in (None, 2):
        raise ValueError(f"{name} has 2 objectives, got n_obj={n_obj}")
    objectives, usual = _PROBLEMS[name]
    n_var = n_var or usual
    front = functools.partial(_front, name, n_var)
    return KnownProblem(objectives, _space(name, n_var), front=front)


def optimum(name: str, n_obj: int) -> Optimum | None:
    """Where the named problem's distance variables are best, if they are real."""
    return {"zdt4": Optimum(1, 0.5, bounded=False), "zdt5": None}.get(name, Optimum(1, 0.0))
