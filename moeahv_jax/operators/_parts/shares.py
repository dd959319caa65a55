"""Adaptive operator selection: each operator's share of the children follows its success.

A child's operator depends on the step's number and on no key, so that `tell` knows it too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.arrays import Scalar

_GOLDEN = np.uint32(0x9E3779B9)
# The weight of one generation in an operator's credit.
_LEARNING_RATE = 0.1
_LEAST_CREDIT = 1e-6


class AdaptiveShares(NamedTuple):
    """Each operator gets its floor, and of the rest a part that grows with its credit."""

    floors: tuple[Scalar, ...]  # An operator without one is not used.
    power: Scalar  # Of the credit. The higher it is, the more goes to the best operator.
    stride: int  # An odd number. Two choices that must be independent have different ones.

    def choose(self, credit: Array, step: Array, count: int) -> Array:
        """The operator of each of `count` children. They mix evenly, and move on with each step."""
        words = jnp.arange(count, dtype=jnp.uint32) * np.uint32(self.stride)
        places = ((words + step.astype(jnp.uint32) * _GOLDEN) >> 8).astype(jnp.float32) / 2**24
        floors = jnp.array(self.floors)
        weights = jnp.where(floors > 0, jnp.maximum(credit, _LEAST_CREDIT) ** self.power, 0)
        shares = floors + (1 - floors.sum()) * weights / weights.sum()
        ends = [shares[: k + 1].sum() for k in range(len(shares) - 1)]
        return sum((places >= end).astype(jnp.int32) for end in ends)  # type: ignore[return-value]


def update_credit(credit: Array, operator_ids: Array, rewards: Array) -> Array:
    """The credit, moved towards each operator's part of the mean rewards if there were any."""
    made = operator_ids[None] == jnp.arange(len(credit))[:, None]
    means = jnp.where(made, rewards[None], 0).sum(axis=1) / jnp.maximum(made.sum(axis=1), 1)
    total = means.sum()
    parts = means / jnp.where(total > 0, total, 1)
    return jnp.where(total > 0, credit + _LEARNING_RATE * (parts - credit), credit)
