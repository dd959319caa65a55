"""The order in which a robot visits weld points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.arrays import Values, as_array
from moeahv_jax._util.checks import check_count, check_positive
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Permutation

_MOST_POINTS = 500


def _objectives(order: Array, p: dict[str, Any]) -> list[Array]:
    moves = jnp.diff(p["points"][order], axis=0)
    lengths = jnp.sqrt((moves**2).sum(axis=1))
    headings = moves / jnp.where(lengths > 0, lengths, 1)[:, None]
    turns = ((headings[1:] - headings[:-1]) ** 2).sum() / 2
    energy = (
        p["drive"] * lengths.sum()
        + p["lift"] * jnp.maximum(moves[:, 2], 0).sum()
        + p["turn"] * turns
    )

    times = jnp.pad(jnp.cumsum(p["weld_time"] + lengths / p["speed"]), (1, 0))
    when = jnp.zeros_like(times).at[order].set(times)
    squares = ((p["points"][:, None] - p["points"][None]) ** 2).sum(axis=2)
    nearness = jnp.triu(jnp.exp(-squares / (2 * p["heat_radius"] ** 2)), 1)
    heat = nearness * jnp.exp(-jnp.abs(when[:, None] - when[None]) / p["cooling_time"])
    return [lengths.sum(), energy, heat.sum()]


def weld_path(
    points: Values,
    *,
    speed: float = 0.25,
    weld_time: float = 2.0,
    drive: float = 100.0,
    lift: float = 300.0,
    turn: float = 15.0,
    heat_radius: float = 0.15,
    cooling_time: float = 8.0,
) -> Problem:
    """The order of spot welds that minimises path length, energy and thermal distortion.

    The torch goes straight from point to point and does not return. The model is illustrative, and
    its constants are not those of any real robot or material.

    - Length, in metres.
    - Energy, in joules: `drive` for each metre, `lift` for each metre upwards, and
      `turn * (1 - cos(angle))` for each change of heading.
    - Distortion: for each pair of welds that are `d` metres and `t` seconds apart,
      `exp(-d**2 / (2 * heat_radius**2)) * exp(-t / cooling_time)`. A weld takes `weld_time`
      seconds, and the torch moves at `speed` metres a second.

    Args:
        points: the coordinates of 2 to 500 welds in metres, of shape `(n, 3)` or `(n, 2)`, with z
            pointing up. `read_points` can read them from a CSV file.
        speed: the speed of the torch, in metres a second.
        weld_time: the duration of one weld, in seconds.
        drive: the energy for each metre of travel, in joules.
        lift: the extra energy for each metre upwards, in joules.
        turn: the energy for a right-angle turn, in joules.
        heat_radius: how far a weld's heat reaches, in metres.
        cooling_time: how long a weld's heat lasts, in seconds.

    Returns:
        A `Problem` on a `Permutation`.

    Examples:
        >>> weld_path([[0, 0], [3, 4], [3, 0]]).evaluate([0, 1, 2])[0].item()
        9.0
    """
    array = np.asarray(as_array("points", points), float)
    if array.ndim != 2 or array.shape[1] not in (2, 3) or not 2 <= len(array) <= _MOST_POINTS:
        raise ValueError(
            f"points must be (n, 3) or (n, 2), n from 2 to {_MOST_POINTS}: {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError("the coordinates must be finite")
    constants = {"speed": speed, "weld_time": weld_time, "drive": drive, "lift": lift, "turn": turn}
    constants |= {"heat_radius": heat_radius, "cooling_time": cooling_time}
    params = {name: check_positive(name, value) for name, value in constants.items()}
    # Centred, so that float32 keeps the distances between points that are far from the origin.
    params["points"] = np.pad(array - array.mean(axis=0), ((0, 0), (0, 3 - array.shape[1])))
    return Problem(_objectives, Permutation(len(array)), params=params, name="weld_path")


def door_frame(n: int) -> np.ndarray:
    """`n` points on two seams around a curved, upright panel."""
    angle = 2 * np.pi * np.arange(n) / n
    radius = np.where(np.arange(n) % 3 == 2, 0.6, 1.0)
    x, z = 0.55 * radius * np.cos(angle), 0.4 * radius * np.sin(angle)
    return np.stack([x, 0.3 * x**2, 0.9 + z], axis=1)


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The problem on a made-up panel of 32 points, or of `n_var`."""
    if n_obj not in (None, 3):
        raise ValueError(f"{name} has 3 objectives, got n_obj={n_obj}")
    return weld_path(door_frame(check_count("n_var", n_var or 32, 2, _MOST_POINTS)))
