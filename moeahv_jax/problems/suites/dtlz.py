"""The test problems of Deb, Thiele, Laumanns and Zitzler, for any number of objectives.

The first `m - 1` variables give the position on the front and the others the distance from it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.lattice import largest_lattice
from moeahv_jax.problems.problem import KnownProblem, Problem
from moeahv_jax.problems.spaces import Real
from moeahv_jax.problems.suites.shifts import Optimum

FRONT_POINTS = 10_000
_DTLZ7_PIECES = ((0.0, 0.251412), (0.631627, 0.859401))


def nested_products(carried: Any, closing: Any) -> list[Any]:
    """Objective `i` of `m`: the first `m - 1 - i` carried factors, times the next closing one."""
    products = list(itertools.accumulate(carried, lambda a, b: a * b, initial=1.0))
    return [products[-1], *(p * c for p, c in zip(products[-2::-1], closing[::-1], strict=True))]


def sphere(angles: Array) -> Array:
    """The point on the unit sphere at these angles, in units of a right angle."""
    # cos(pi / 2) is negative in float32, and nothing could dominate a point that has it.
    cosines, sines = jnp.sin((1 - angles) * (jnp.pi / 2)), jnp.sin(angles * (jnp.pi / 2))
    return jnp.stack(nested_products(cosines, sines))


def quadratic(distance: Array) -> Array:
    return jnp.sum((distance - 0.5) ** 2)


def multimodal(distance: Array) -> Array:
    # 1 - cos(20 pi z), written so that float32 keeps it near the optimum.
    z = distance - 0.5
    return 100 * jnp.sum(z**2 + 2 * jnp.sin(10 * jnp.pi * z) ** 2)


def _curve(position: Array, g: Array) -> Array:
    angles = jnp.concatenate([position[:1], (0.5 + g * position[1:]) / (1 + g)])
    return (1 + g) * sphere(angles)


def dtlz1(position: Array, distance: Array) -> Array:
    return 0.5 * (1 + multimodal(distance)) * jnp.stack(nested_products(position, 1 - position))


def dtlz2(position: Array, distance: Array) -> Array:
    return (1 + quadratic(distance)) * sphere(position)


def dtlz3(position: Array, distance: Array) -> Array:
    return (1 + multimodal(distance)) * sphere(position)


def dtlz4(position: Array, distance: Array) -> Array:
    return dtlz2(position**100, distance)


def dtlz5(position: Array, distance: Array) -> Array:
    return _curve(position, quadratic(distance))


def dtlz6(position: Array, distance: Array) -> Array:
    return _curve(position, jnp.sum(distance**0.1))


def dtlz7(position: Array, distance: Array) -> Array:
    ripple = jnp.sum(position * (1 + jnp.sin(3 * jnp.pi * position)))
    return jnp.append(position, (len(position) + 1) * (2 + 9 * distance.mean()) - ripple)


def inverted_dtlz1(position: Array, distance: Array) -> Array:
    """Written as sums of the other objectives, which cannot round to less than 0."""
    f = dtlz1(position, distance)
    return jnp.where(jnp.eye(len(f), dtype=bool), 0, f[None]).sum(axis=1)


def _convex(f: Any) -> Any:
    return f ** np.array([4.0] * (f.shape[-1] - 1) + [2.0]).reshape(*[1] * (f.ndim - 1), -1)


def sphere_front(n_obj: int) -> np.ndarray:
    """A lattice of up to 10,000 points, projected on the unit sphere."""
    points = largest_lattice(n_obj, FRONT_POINTS)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _curve_front(n_obj: int) -> np.ndarray:
    along, across = sphere_front(2).T
    halves = np.full(n_obj - 2, np.sqrt(0.5))
    return np.column_stack([np.outer(along, nested_products(halves, halves)), across])


def broken_front(n_obj: int) -> np.ndarray:
    steps = int(FRONT_POINTS ** (1 / (n_obj - 1)) + 1e-9)
    shares: np.ndarray
    if steps > 1:
        shares = np.array(list(itertools.product(np.linspace(0, 1, steps), repeat=n_obj - 1)))
    else:
        shares = np.random.default_rng(0).random((FRONT_POINTS, n_obj - 1))
        shares[:2] = [[0], [1]]
    (_, first_end), (second_start, second_end) = _DTLZ7_PIECES
    along = shares * (first_end + second_end - second_start)
    position = np.where(along <= first_end, along, along - first_end + second_start)
    ripple = np.sum(position * (1 + np.sin(3 * np.pi * position)), axis=1)
    return np.column_stack([position, 2 * n_obj - ripple])


# The objectives, the usual number of distance variables, and the front.
_PROBLEMS: dict[str, tuple[Callable[[Array, Array], Array], int, Callable[[int], np.ndarray]]] = {
    "dtlz1": (dtlz1, 5, lambda n_obj: largest_lattice(n_obj, FRONT_POINTS) / 2),
    "dtlz2": (dtlz2, 10, sphere_front),
    "dtlz3": (dtlz3, 10, sphere_front),
    "dtlz4": (dtlz4, 10, sphere_front),
    "dtlz5": (dtlz5, 10, _curve_front),
    "dtlz6": (dtlz6, 10, _curve_front),
    "dtlz7": (dtlz7, 20, broken_front),
    "inverted_dtlz1": (inverted_dtlz1, 5, lambda m: (1 - largest_lattice(m, FRONT_POINTS)) / 2),
    "convex_dtlz2": (lambda *x: _convex(dtlz2(*x)), 8, lambda m: _convex(sphere_front(m))),
    "convex_dtlz4": (lambda *x: _convex(dtlz4(*x)), 8, lambda m: _convex(sphere_front(m))),
}


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The named problem, with three objectives and its usual size unless told otherwise."""
    objectives, distance_variables, front = _PROBLEMS[name]
    m = n_obj or 3
    n_var = n_var or m - 1 + distance_variables
    if n_var < m:
        raise ValueError(f"{name} with {m} objectives needs at least {m} variables, got {n_var}")
    return KnownProblem(
        lambda x: objectives(x[: m - 1], x[m - 1 :]),
        Real(np.zeros(n_var), np.ones(n_var)),
        name=name,
        front=functools.partial(front, m),
    )


def optimum(name: str, n_obj: int) -> Optimum:
    """Where the named problem's distance variables are best."""
    if name in ("dtlz6", "dtlz7"):
        return Optimum(n_obj - 1, 0.0)
    return Optimum(n_obj - 1, 0.5, bounded=False)
