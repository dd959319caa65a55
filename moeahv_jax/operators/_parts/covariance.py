"""The (1+1)-CMA strategy of each individual (Igel, Hansen and Roth), on a Cholesky factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.pairs import reduce_pairs
from moeahv_jax._backend.scans import scan_rows

_TARGET_SUCCESS = 2 / 11
_STALL_SUCCESS = 0.44
_FIRST_STEP_SIZE = 0.6


class Strategies(NamedTuple):
    """One search distribution a row, in units of each variable's range."""

    step_size: Array  # (n,)
    success: Array  # (n,) the smoothed rate of success
    path: Array  # (n, d) the evolution path
    factor: Array  # (n, d, d); entry [i, k] is column k of the lower Cholesky factor

    def deviations(self) -> Array:
        """The standard deviation of each row's steps in each variable."""
        columns = self.factor.swapaxes(0, 1)
        squares = reduce_pairs(SUM, lambda c: c * c, 0 * self.path, columns, unroll=False)
        return self.step_size[:, None] * jnp.sqrt(squares)

    def shape(self, normal: Array) -> Array:
        """Standard normal rows, given each row's covariance."""
        columns = self.factor.swapaxes(0, 1), normal.T
        return reduce_pairs(SUM, lambda c: c[0] * c[1][:, None], 0 * normal, columns, unroll=False)


def first_strategies(n: int, d: int) -> Strategies:
    """Round distributions, 60% of the range wide."""
    rates = jnp.full(n, _FIRST_STEP_SIZE, float), jnp.full(n, _TARGET_SUCCESS, float)
    return Strategies(*rates, jnp.zeros((n, d)), jnp.tile(jnp.eye(d), (n, 1, 1)))


def adapt_step_size(strategies: Strategies, succeeded: Array, d: Array) -> Strategies:
    """Widen the search while more than 2 in 11 steps succeed, and narrow it otherwise."""
    rate = _TARGET_SUCCESS / (2 + _TARGET_SUCCESS)
    success = (1 - rate) * strategies.success + rate * succeeded
    change = jnp.exp((success - _TARGET_SUCCESS) / ((1 + d / 2) * (1 - _TARGET_SUCCESS)))
    return strategies._replace(
        success=success, step_size=jnp.clip(strategies.step_size * change, 1e-20, 1e6)
    )


def cholesky_update(factor: Array, vector: Array) -> Array:
    """The factors of L L' + v v', by one rotation for each column."""
    index = jnp.arange(vector.shape[1])

    def rotate(v: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = entry
        a, b = column[:, k, None], v[:, k, None]
        length = jnp.hypot(a, b)
        cos, sin = jnp.where(length > 0, a / length, 1), jnp.where(length > 0, b / length, 0)
        return jnp.where(index[None] > k, cos * v - sin * column, 0), cos * column + sin * v

    return scan_rows(rotate, vector, (index, factor.swapaxes(0, 1)))[1].swapaxes(0, 1)


def adapt_covariance(strategies: Strategies, steps: Array, d: Array) -> Strategies:
    """Stretch each distribution along its path. That stalls while most steps succeed."""
    path_rate, rate = 2 / (d + 2), 2 / (d * d + 6)
    gain = path_rate * (2 - path_rate)
    moving = (strategies.success < _STALL_SUCCESS)[:, None]
    path = (1 - path_rate) * strategies.path + jnp.where(moving, jnp.sqrt(gain) * steps, 0)
    decay = jnp.sqrt(1 - rate + jnp.where(moving, 0, rate * gain))[..., None]
    factor = cholesky_update(decay * strategies.factor, jnp.sqrt(rate) * path)
    return strategies._replace(path=path, factor=factor)
