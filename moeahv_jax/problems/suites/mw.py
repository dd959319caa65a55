"""The constrained test problems of Ma and Wang.

Each shape gets the position `x` and `g`, which is 1 at best. A constraint is mostly the plain
front, moved by a wave.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.arrays import xp
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real
from moeahv_jax.problems.suites.dtlz import nested_products
from moeahv_jax.problems.suites.feasible_front import cosine, grid_of_positions, problem_of, sine

Values = tuple[list[Any], list[Any]]


def _biased(x: Array, m: int) -> Array:
    d = len(x)
    offset = x[m - 1 :] ** (d - m) - 0.5 - np.arange(m - 1, d) / (2 * d)
    return -jnp.expm1(-10 * offset**2).sum()


def _multimodal(x: Array, m: int) -> Array:
    d = len(x)
    z = -jnp.expm1(-10 * (x[m - 1 :] - np.arange(m - 1, d) / d) ** 2)
    return (0.1 / d * z**2 + 3 * jnp.sin(np.pi * z) ** 2).sum()


def _linked(x: Array, m: int) -> Array:
    return 2 * ((x[m - 1 :] + (x[m - 2 : -1] - 0.5) ** 2 - 1) ** 2).sum()


def _wave_along_the_line(a: Any, b: Any, frequency: float) -> Any:
    return xp.sin(frequency * np.pi * np.sqrt(2) * (b - a))


def _on_circle(x: Any, g: Any, radius: float) -> tuple[Any, Any, Any]:
    """Both objectives, and their angle."""
    height = xp.sqrt(xp.maximum((radius - x) * (radius + x), 0))
    return g * x, g * height, xp.arctan2(height, x)


def mw1(x: list[Any], g: Any) -> Values:
    a, b = x[0], g - 0.85 * x[0]
    return [a, b], [a + b - 1 - 0.5 * _wave_along_the_line(a, b, 2) ** 8]


def mw2(x: list[Any], g: Any) -> Values:
    a, b = x[0], g - x[0]
    return [a, b], [g - 1 - 0.5 * _wave_along_the_line(a, b, 3) ** 8]


def mw3(x: list[Any], g: Any) -> Values:
    a, b = x[0], g - x[0]
    wave = _wave_along_the_line(a, b, 0.75)
    return [a, b], [g - 1.05 - 0.45 * wave**6, 0.85 - g + 0.3 * wave**2]


def mw4(x: list[Any], g: Any) -> Values:
    f = [g * share for share in nested_products([1 - v for v in x], x)]
    return f, [g - 1 - 0.4 * xp.sin(2.5 * np.pi * (2 * f[-1] - g)) ** 8]


def mw5(x: list[Any], g: Any) -> Values:
    a, b, angle = _on_circle(x[0], g, 1)
    wave = xp.sin(6 * (np.pi / 2 - 2 * abs(angle - np.pi / 4)) ** 3)
    inner = [(1 + height * wave) ** 2 - g**2 for height in (0.5, -0.45)]
    return [a, b], [g**2 - (1.7 - 0.2 * xp.sin(2 * angle)) ** 2, *inner]


def mw6(x: list[Any], g: Any) -> Values:
    a, b, angle = _on_circle(x[0], g, 1.1)
    wave = xp.cos(6 * angle**4) ** 10
    return [a, b], [(a / (1 + 0.15 * wave)) ** 2 + (b / (1 + 0.75 * wave)) ** 2 - 1]


def mw7(x: list[Any], g: Any) -> Values:
    a, b, angle = _on_circle(x[0], g, 1)
    wave = xp.sin(4 * angle) ** 8
    return [a, b], [g**2 - (1.2 + 0.4 * wave**2) ** 2, (1.15 - 0.2 * wave) ** 2 - g**2]


def mw8(x: list[Any], g: Any) -> Values:
    f = [g * share for share in nested_products([*map(cosine, x)], [*map(sine, x)])]
    return f, [g**2 - (1.25 - 0.5 * xp.sin(3 * np.pi * x[0]) ** 2) ** 2]


def mw9(x: list[Any], g: Any) -> Values:
    a, b = g * x[0], g * (1 - x[0] ** 0.6)
    near = (1 - 0.64 * a**2 - b) * (1 - 0.36 * a**2 - b)
    far = (1.35**2 - (a + 0.35) ** 2 - b) * (1.15**2 - (a + 0.15) ** 2 - b)
    return [a, b], [xp.minimum(near, far)]


def _between_parabolas(a: Any, b: Any, *bands: tuple[float, ...]) -> list[Any]:
    """With sign 1 the space between two parabolas is feasible, and with -1 all other."""
    return [sign * (p - q * a**2 - b) * (r - s * a**2 - b) for sign, p, q, r, s in bands]


def mw10(x: list[Any], g: Any) -> Values:
    a, b = g * x[0], g * (1 - x[0] ** 2)
    return [a, b], _between_parabolas(a, b, (-1, 2, 4, 2, 8), (1, 2, 2, 2, 16), (1, 1, 1, 1.2, 1.2))


def mw11(x: list[Any], g: Any) -> Values:
    a, b, _ = _on_circle(x[0], g, np.sqrt(2))
    steep = (-1, 3, 1, 3, 2), (1, 3, 0.625, 3, 7)
    flat = (-1, 1.62, 0.18, 1.125, 0.125), (1, 2.07, 0.23, 0.63, 0.07)
    return [a, b], _between_parabolas(a, b, *steep, *flat)


def mw12(x: list[Any], g: Any) -> Values:
    a, b = g * x[0], g * (0.85 - 0.8 * x[0] - 0.08 * abs(xp.sin(3.2 * np.pi * x[0])))

    def rippled(height: float, slope: float, period: float) -> Any:
        return height - slope * a - b + 0.08 * xp.sin(2 * np.pi * (b / height - a / period))

    outside = -rippled(1, 0.625, 1.6) * rippled(1.4, 0.875, 1.6)
    return [a, b], [outside, rippled(1, 0.8, 1.5) * rippled(1.8, 1.125, 1.6)]


def mw13(x: list[Any], g: Any) -> Values:
    a, b = g * x[0], g * (5 - xp.exp(x[0]) - 0.5 * abs(xp.sin(3 * np.pi * x[0])))
    rest = 4 - 0.5 * xp.sin(3 * np.pi * a) - b
    outside = -(rest - a - a**2 / 2) * (rest - 0.7 * a)
    return [a, b], [outside, (rest + 1 - xp.exp(a)) * (rest - 0.4 * a)]


def mw14(x: list[Any], g: Any) -> Values:
    waves = [1.5 * xp.sin(1.1 * np.pi * v**2) for v in x]
    last = g * sum(6 - xp.exp(v) - wave for v, wave in zip(x, waves, strict=True)) / len(x)
    limit = sum(5.1 - v - v**2 / 2 - wave for v, wave in zip(x, waves, strict=True)) / len(x)
    return [*x, last], [last - limit]


# The shape, the distance, and the upper bound of the variables.
_PROBLEMS: dict[str, tuple[Callable[..., Values], Callable[..., Array], float]] = {
    "mw1": (mw1, _biased, 1),
    "mw2": (mw2, _multimodal, 1),
    "mw3": (mw3, _linked, 1),
    "mw4": (mw4, _biased, 1),
    "mw5": (mw5, _biased, 1),
    "mw6": (mw6, _multimodal, 1.1),
    "mw7": (mw7, _linked, 1),
    "mw8": (mw8, _multimodal, 1),
    "mw9": (mw9, _biased, 1),
    "mw10": (mw10, _multimodal, 1),
    "mw11": (mw11, _linked, np.sqrt(2)),
    "mw12": (mw12, _biased, 1),
    "mw13": (mw13, _multimodal, 1.5),
    "mw14": (mw14, _linked, 1.5),
}
_SCALABLE = ("mw4", "mw8", "mw14")


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The named problem, with 15 variables unless told otherwise."""
    shape, distance, upper = _PROBLEMS[name]
    m = n_obj or (3 if name in _SCALABLE else 2)
    if name not in _SCALABLE and m != 2:
        raise ValueError(f"{name} has 2 objectives, got n_obj={n_obj}")
    d = n_var or (m + 12 if name in _SCALABLE else 15)
    bias = d if name == "mw10" else 1
    return problem_of(
        name,
        lambda x, g: shape([v**bias for v in x], 1 + g),
        functools.partial(distance, m=m),
        m,
        Real(np.zeros(d), upper),
        lambda: [position ** (1 / bias) for position in grid_of_positions(m - 1, upper)],
    )
