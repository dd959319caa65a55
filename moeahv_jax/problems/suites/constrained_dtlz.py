"""DTLZ with constraints: C-DTLZ of Jain and Deb, and DC-DTLZ of Li, Chen, Fu and Yao."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from moeahv_jax._util.arrays import xp
from moeahv_jax._util.lattice import largest_lattice
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real
from moeahv_jax.problems.suites import dtlz
from moeahv_jax.problems.suites.feasible_front import cosine, problem_of, sine

optimum = dtlz.optimum


def _squares(f: list[Any]) -> Any:
    return sum(value**2 for value in f)


def _below_a_plane(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    return [f[-1] / 0.6 + 2 * sum(f[:-1]) - 1]


def _outside_a_shell(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    radius = 9 if len(f) < 5 else 12.5 if len(f) <= 12 else 15
    return [(_squares(f) - 16) * (radius**2 - _squares(f))]


def _within_balls(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    """Around each axis, and around the middle of the front."""
    nearest = functools.reduce(xp.maximum, f, sum(f) / np.sqrt(len(f)))
    return [_squares(f) + 1 - 2 * nearest - {2: 0.2, 3: 0.4}.get(len(f), 0.5) ** 2]


def _above_planes(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    return [1 - value - sum(f) for value in f]


def _outside_ellipsoids(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    return [1 + 0.75 * value**2 - _squares(f) for value in f]


def _strips(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    return [0.95 - xp.cos(5 * np.pi * x[0])]


def _near_the_front(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    """On the way there, the violation rises and falls."""
    return [0.9 - xp.cos(0.03 * np.pi * g), 0.9 - xp.exp(-g / 100)]


def _patches(x: list[Any], g: Any, f: list[Any]) -> list[Any]:
    return [0.5 - xp.cos(5 * np.pi * value) for value in (g, *x)]


_CONSTRAINTS: dict[str, Callable[..., list[Any]]] = {
    "c1dtlz1": _below_a_plane,
    "c1dtlz3": _outside_a_shell,
    "c2dtlz2": _within_balls,
    "c3dtlz1": _above_planes,
    "c3dtlz4": _outside_ellipsoids,
    **{
        f"dc{k}dtlz{base}": limits
        for k, limits in enumerate((_strips, _near_the_front, _patches), 1)
        for base in (1, 3)
    },
}


def _shape(name: str, x: list[Any], g: Any) -> tuple[list[Any], list[Any]]:
    if name.endswith("1"):
        plain = [share / 2 for share in dtlz.nested_products(x, [1 - v for v in x])]
    else:
        angles = [v**100 for v in x] if name.endswith("4") else x
        plain = dtlz.nested_products([*map(cosine, angles)], [*map(sine, angles)])
    f = [(1 + g) * value for value in plain]
    return f, _CONSTRAINTS[name](x, g, f)


def _even_positions(name: str, m: int) -> list[np.ndarray]:
    """Those whose objectives lie in the directions of a lattice."""
    f = largest_lattice(m, dtlz.FRONT_POINTS).T
    if name.endswith("1"):
        sums = np.cumsum(f, axis=0)
        return [sums[k - 1] / np.maximum(sums[k], 1e-300) for k in range(m - 1, 0, -1)]
    lengths = np.sqrt(np.cumsum(f**2, axis=0))
    angles = [np.arctan2(f[k], lengths[k - 1]) * 2 / np.pi for k in range(m - 1, 0, -1)]
    return [angle**0.01 for angle in angles] if name.endswith("4") else angles


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The named problem, with three objectives and pymoo's size unless told otherwise."""
    m, distance = n_obj or 3, dtlz.multimodal if name[-1] in "13" else dtlz.quadratic
    return problem_of(
        name,
        functools.partial(_shape, name),
        lambda x: distance(x[m - 1 :]),
        m,
        Real(np.zeros(n_var or m + (4 if name == "c3dtlz4" else 9)), 1),
        functools.partial(_even_positions, name, m),
    )
