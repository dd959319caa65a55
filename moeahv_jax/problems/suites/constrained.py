"""Constrained problems with two objectives: BNH, TNK, OSY and the welded beam.

Constraints are divided by their usual scales, so that their violations can be added.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax.problems.problem import KnownProblem, Problem
from moeahv_jax.problems.spaces import Real

_STEPS = np.linspace(0, 1, 2000)


def bnh(x: Any) -> list[Any]:
    return [4 * x[0] ** 2 + 4 * x[1] ** 2, (x[0] - 5) ** 2 + (x[1] - 5) ** 2]


def _bnh_limits(x: Array) -> list[Array]:
    return [((x[0] - 5) ** 2 + x[1] ** 2) / 25 - 1, 1 - ((x[0] - 8) ** 2 + (x[1] + 3) ** 2) / 7.7]


def _bnh_front() -> np.ndarray:
    return np.stack(bnh([5 * _STEPS, np.minimum(5 * _STEPS, 3)]), axis=1)


def tnk(x: Array) -> Array:
    return x


def _tnk_limits(x: Array) -> list[Array]:
    ripple = 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
    return [1 + ripple - x[0] ** 2 - x[1] ** 2, 2 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) - 1]


def _staircase(points: np.ndarray) -> np.ndarray:
    order = np.lexsort(points.T[::-1])
    points = points[order]
    return points[points[:, 1] == np.minimum.accumulate(points[:, 1])]


def _tnk_front() -> np.ndarray:
    angle = _STEPS * np.pi / 2
    rim = (np.sqrt(1 + 0.1 * np.cos(16 * angle)) * [np.sin(angle), np.cos(angle)]).T
    return _staircase(rim[((rim - 0.5) ** 2).sum(axis=1) <= 0.5])


def osy(x: Any) -> list[Any]:
    far = (
        25 * (x[0] - 2) ** 2 + (x[1] - 2) ** 2 + (x[2] - 1) ** 2 + (x[3] - 4) ** 2 + (x[4] - 1) ** 2
    )
    return [-far, sum(x[k] ** 2 for k in range(6))]


def _osy_limits(x: Array) -> list[Array]:
    return [
        1 - (x[0] + x[1]) / 2,
        (x[0] + x[1]) / 6 - 1,
        (x[1] - x[0]) / 2 - 1,
        (x[0] - 3 * x[1]) / 2 - 1,
        ((x[2] - 3) ** 2 + x[3]) / 4 - 1,
        1 - ((x[4] - 3) ** 2 + x[5]) / 4,
    ]


def _osy_front() -> np.ndarray:
    """The non-dominated part of five edges of the feasible region."""
    t, one = _STEPS, np.ones_like(_STEPS)
    edges = [
        (5 * one, one, 1 + 4 * t, 5 * one),
        (5 * one, one, 1 + 4 * t, one),
        (2 + 3 * t, t, one, one),
        (0 * one, 2 * one, 1 + 4 * t, one),
        (t, 2 - t, one, one),
    ]
    x1, x2, x3, x5 = np.concatenate(edges, axis=1)
    return _staircase(np.stack(osy([x1, x2, x3, 0 * x1, x5, 0 * x1]), axis=1))


def welded_beam(x: Array) -> list[Array]:
    """The cost, and the deflection in inches, of a cantilever under 6,000 lb."""
    weld, length, height, width = x
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return [cost, 2.1952 / (width * height**3)]


def _beam_limits(x: Array) -> list[Array]:
    """Shear stress in the weld, bending stress, a weld no wider than the beam, and buckling."""
    weld, length, height, width = x
    load, reach = 6000, (weld + height) ** 2 / 4
    radius, throat = jnp.sqrt(length**2 / 4 + reach), np.sqrt(2) * weld * length
    direct = load / throat
    twisting = load * (14 + length / 2) * radius / (throat * (length**2 / 12 + reach))
    shear = jnp.sqrt(direct**2 + twisting**2 + direct * twisting * length / radius)
    bending = 6 * load * 14 / (width * height**2)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    return [shear / 13_600 - 1, bending / 30_000 - 1, (weld - width) / 4.875, 1 - buckling / load]


_PROBLEMS: dict[str, tuple[Callable[..., Any], Callable[..., Any], list, list, Any]] = {
    "bnh": (bnh, _bnh_limits, [0, 0], [5, 3], _bnh_front),
    "tnk": (tnk, _tnk_limits, [0, 0], [np.pi, np.pi], _tnk_front),
    "osy": (osy, _osy_limits, [0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10], _osy_front),
    "welded_beam": (welded_beam, _beam_limits, [0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5], None),
}


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The named problem."""
    objectives, limits, lower, upper, front = _PROBLEMS[name]
    if n_obj not in (None, 2) or n_var not in (None, len(lower)):
        raise ValueError(f"{name} has 2 objectives and {len(lower)} variables, and does not scale")
    if front is None:
        return Problem(objectives, Real(lower, upper), constraints=limits)
    return KnownProblem(objectives, Real(lower, upper), constraints=limits, front=front)
