"""Adaptive operator selection: each operator's share of the children follows its success.

A child's operator depends on the step's number and on no key, so that `tell` knows it too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.arrays import Scalar

_GOLDEN = np.uint32(0x9E3779B9)
# The weight of one generation in an operator's credit.
_LEARNING_RATE = 0.1


def evenly_spread(count: int, step: Array, stride: int) -> Array:
    """Numbers in [0, 1) that fill it evenly, and move on with each step. `stride` is odd."""
    words = (
        jnp.arange(count, dtype=jnp.uint32) * np.uint32(stride) + step.astype(jnp.uint32) * _GOLDEN
    )
    return (words >> 8).astype(jnp.float32) / 2**24


def shares_of(credit: Array, floors: Array) -> Array:
    """Each operator gets its floor, and of the rest a part in proportion to its credit."""
    return floors + (1 - floors.sum()) * credit / credit.sum()


def operator_ids_at(places: Array, shares: Array) -> Array:
    """The operator at each place in [0, 1), and `len(shares)` past their sum."""
    ends = [shares[: k + 1].sum() for k in range(len(shares))]
    return sum((places >= end).astype(jnp.int32) for end in ends)  # type: ignore[return-value]


def update_credit(
    credit: Array, operator_ids: Array, rewards: Array, rate: Scalar = _LEARNING_RATE
) -> Array:
    """The credit, moved towards each operator's part of the mean rewards if there were any."""
    made = operator_ids[None] == jnp.arange(len(credit))[:, None]
    means = jnp.where(made, rewards[None], 0).sum(axis=1) / jnp.maximum(made.sum(axis=1), 1)
    total = means.sum()
    return jnp.where(
        total > 0, credit + rate * (means / jnp.where(total > 0, total, 1) - credit), credit
    )
