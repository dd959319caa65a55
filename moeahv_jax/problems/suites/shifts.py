"""Test problems whose optimum is moved, and whose front stays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.pytree import replace
from moeahv_jax.problems.problem import Problem

# The new optimum keeps this share of each range away from the bounds.
_MARGIN = 0.1


class Optimum(NamedTuple):
    """Where a problem's distance variables are best."""

    first: int  # The first of them; all later variables are too.
    share: float  # The best value, as a share of the range.
    bounded: bool = True  # Whether the formulas hold only within the bounds.


def _to_original(x: Array, new: Any, low: Any, high: Any, old: Optimum) -> Array:
    """The distance variables at which the original problem has the same values."""
    best, offset = low + old.share * (high - low), x - new.astype(x.dtype)
    if not old.bounded:
        return best + offset
    # Each side of the new optimum is stretched over a side of the old one.
    below, above = old.share or 1, 1 - old.share
    slopes = below * (high - low) / (new - low), above * (high - low) / (high - new)
    moved = best + offset * jnp.where(offset < 0, slopes[0] * (1 if old.share else -1), slopes[1])
    # WFG takes high roots there, of which rounding would make NaN or a far larger value.
    return jnp.where((moved < low) | ((x <= low) & (old.share > 0)), low, moved)


def shifted(problem: Problem, old: Optimum, seed: int) -> Problem:
    """The problem with the optimum of its distance variables at a random place."""
    space: Any = problem.space
    low, high = space.lower[old.first :], space.upper[old.first :]
    shares = np.random.default_rng(seed).uniform(_MARGIN, 1 - _MARGIN, len(low))
    # Rounded, so that a candidate can hit it exactly in either precision.
    new = (low + shares * (high - low)).astype(np.float32).astype(float)
    original: Callable[..., Any] = problem.objectives

    def objectives(x: Array) -> Any:
        distance = _to_original(x[old.first :], new, low, high, old)
        return original(jnp.concatenate([x[: old.first], distance]))

    return replace(problem, objectives=objectives, name=f"{problem.name}_shift{seed}")
