"""Constrained test problems, which are functions of a position on the front and a distance from it.

Their objectives grow with the distance, so the front lies at each position's least feasible one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from moeahv_jax._util.arrays import in_numpy_backend, xp
from moeahv_jax.indicators._call import called_once
from moeahv_jax.indicators.dominance import is_nondominated
from moeahv_jax.problems.problem import KnownProblem, Problem
from moeahv_jax.problems.spaces import Real
from moeahv_jax.problems.suites.dtlz import FRONT_POINTS

# From the position's variables and the distance, the objectives and the constraints. It is written
# with `xp`, for one candidate in JAX and for many in NumPy.
Shape = Callable[[list[Any], Any], tuple[list[Any], list[Any]]]

_DISTANCES, _HALVINGS = np.linspace(0, 1.5, 301), 30


def grid_of_positions(count: int, upper: float = 1.0) -> list[np.ndarray]:
    """About 10,000 positions of `count` variables: a grid or, with many, a sample."""
    if count > 3:
        positions = np.random.default_rng(0).random((count, FRONT_POINTS))
        positions[:, :2] = [0, 1]
        return list(upper * positions)
    steps = np.linspace(0, upper, round(FRONT_POINTS ** (1 / count)))
    return [axis.ravel() for axis in np.meshgrid(*[steps] * count)]


def _front(shape: Shape, positions: list[np.ndarray]) -> np.ndarray:
    def feasible(rows: np.ndarray, distance: np.ndarray) -> np.ndarray:
        limits = shape([p[rows] for p in positions], distance)[1]
        return functools.reduce(np.logical_and, [g <= 1e-12 for g in limits], distance >= 0)

    with in_numpy_backend():
        least = np.full(len(positions[0]), np.nan)
        for distance in _DISTANCES:
            rows = np.flatnonzero(np.isnan(least))
            least[rows[feasible(rows, np.full(len(rows), distance))]] = distance
        rows = np.flatnonzero(~np.isnan(least))
        least = least[rows]
        for step in _DISTANCES[1] / 2 ** np.arange(1, _HALVINGS):
            least -= step * feasible(rows, least - step)
        points = np.stack(shape([p[rows] for p in positions], least)[0], axis=1)
    with called_once():
        return np.unique(points[np.asarray(is_nondominated(points))], axis=0)


def problem_of(
    name: str,
    shape: Shape,
    distance: Callable[[Any], Any],
    n_obj: int,
    space: Real,
    positions: Callable[[], list[np.ndarray]],
) -> Problem:
    """The problem whose first `n_obj - 1` variables are the position. `distance` is 0 at best."""
    if space.n_var < n_obj:
        raise ValueError(f"{name} with {n_obj} objectives needs at least {n_obj} variables")

    def values(x: Any) -> tuple[Any, Any]:
        f, limits = shape(list(x[: n_obj - 1]), distance(x))
        return jnp.stack(f), limits

    front = functools.cache(lambda: _front(shape, positions()))
    return KnownProblem(
        values, space, name=name, has_constraints=True, front=lambda: front().copy()
    )


def cosine(angle: Any) -> Any:
    """Of an angle in units of a right one. cos(pi / 2) would be negative in float32."""
    return xp.sin((1 - angle) * (np.pi / 2))


def sine(angle: Any) -> Any:
    return xp.sin(angle * (np.pi / 2))
