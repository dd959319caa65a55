"""The difficulty-adjustable and scalable constrained problems (DAS-CMOP) of Fan and others.

One constraint cuts the front into pieces, one allows only a band of distances from it, and others
put obstacles in the way. Three numbers from 0 to 1 say how much.
"""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.arrays import xp
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real
from moeahv_jax.problems.suites.feasible_front import cosine, grid_of_positions, problem_of, sine

_EACH_AND_ALL = np.vstack([np.eye(3), np.ones(3)])
DIFFICULTIES = [
    *np.vstack([level * _EACH_AND_ALL for level in (0.25, 0.5, 0.75)]).tolist(),
    *([pieces, 1, obstacles] for obstacles, pieces in itertools.product((0, 0.5), repeat=2)),
]
_ELLIPSES = [(p, q + 0.5) for p in range(4) for q in range(4) if 0 < p + q <= 3]
_BALLS = [*np.eye(3).tolist(), [3**-0.5] * 3]


def _distance(number: int, x: Array) -> Array:
    if number <= 3:
        return ((x[1:] - sine(x[0])) ** 2).sum()
    if number == 9:
        phases = np.arange(3, len(x) + 1) * np.pi / (4 * len(x))
        return ((x[2:] - jnp.cos(phases * (x[0] + x[1]))) ** 2).sum()
    z = x[1 if number <= 6 else 2 :] - 0.5
    return (z**2 + 2 * jnp.sin(10 * np.pi * z) ** 2).sum()


def _plain_front(number: int, x: list[Any]) -> list[Any]:
    if number == 7:
        return [x[0] * x[1], (1 - x[0]) * x[1], 1 - x[1]]
    if number > 7:
        return [cosine(x[0]) * cosine(x[1]), cosine(x[0]) * sine(x[1]), sine(x[0])]
    if number % 3 == 1:
        return [x[0], 1 - x[0] ** 2]
    ripple = 0.5 * abs(xp.sin(5 * np.pi * x[0])) if number % 3 == 0 else 0
    return [x[0], 1 - xp.sqrt(x[0]) + ripple]


def _band(g: Any, narrowness: float) -> Any:
    if narrowness == 1:
        return abs(g - 0.5) - 1e-4
    return (g - 0.5) * (g - 0.5 + np.log(narrowness)) if narrowness else -g


def _shape(number: int, difficulty: int, x: list[Any], g: Any) -> tuple[list[Any], list[Any]]:
    pieces, narrowness, size = DIFFICULTIES[difficulty - 1]
    f = [value + g for value in _plain_front(number, x)]
    cuts = [
        2 * pieces - 1 - wave(20 * np.pi * v) for wave, v in zip((xp.sin, xp.cos), x, strict=False)
    ]
    if len(f) == 2:
        offsets = [(f[0] - p, f[1] - q) for p, q in _ELLIPSES]
        obstacles = [size / 2 - (u + v) ** 2 / 0.6 - (u - v) ** 2 / 2.4 for u, v in offsets]
    else:
        obstacles = [
            size**2 / 4 - sum((v - c) ** 2 for v, c in zip(f, ball, strict=True)) for ball in _BALLS
        ]
    return f, [*cuts, _band(g, narrowness), *obstacles]


def build(name: str, n_obj: int | None, n_var: int | None, difficulty: int = 8) -> Problem:
    """The named problem; by default with 30 variables, and all three difficulties at 0.5."""
    number = int(name.removeprefix("dascmop"))
    if n_obj not in (None, m := 2 if number <= 6 else 3):
        raise ValueError(f"{name} has {m} objectives, got n_obj={n_obj}")
    return problem_of(
        name,
        functools.partial(_shape, number, difficulty),
        functools.partial(_distance, number),
        m,
        Real(np.zeros(n_var or 30), 1),
        functools.partial(grid_of_positions, m - 1),
    )
