"""What all backends of the primitives have in common. It does not import JAX."""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np

from moeahv_jax._util.arrays import Array, is_floating, xp

# An accelerator does linear work on so few queries by one kernel over all pairs.
FEW_QUERIES = 256
# The most pairs of one set that an accelerator may have to store.
MOST_STORED_PAIRS = 1 << 20


class Reduction(enum.Enum):
    """What `reduce_pairs` makes of each query's terms."""

    SUM = enum.auto()
    MIN = enum.auto()  # It passes over a NaN,
    MAX = enum.auto()  # and so does this.
    LOWEST = enum.auto()  # A list of the one or two lowest integers.
    ARGMIN = enum.auto()  # The least value and its row, from terms `(values, row)`; the first wins.


SUM, MIN, MAX, LOWEST, ARGMIN = Reduction


def largest_value(dtype: Any) -> Any:
    """The value of a dtype that no other is above."""
    return np.array(np.inf if is_floating(dtype) else np.iinfo(dtype).max, dtype)


def shift(values: Array, first: Array | float) -> Array:
    """`values` moved one place on, with `first` in front."""
    return xp.concatenate([xp.full(1, first, values.dtype), values[:-1]])


def merge_lowest(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    """The lowest `len(first)`, one or two, of two ascending lists."""
    lowest = xp.minimum(first[0], second[0])
    if len(first) == 1:
        return [lowest]
    runner_up = xp.minimum(first[1], xp.maximum(first[0], second[0]))
    return [lowest, xp.minimum(runner_up, second[1]) if len(second) > 1 else runner_up]
