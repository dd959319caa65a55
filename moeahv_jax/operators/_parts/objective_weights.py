"""The weighted sum of the objectives that each row should descend to raise a set's hypervolume."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import materialise
from moeahv_jax._geometry.volume import volume_of_set
from moeahv_jax._util import random
from moeahv_jax._util.random import Key
from moeahv_jax.indicators.estimate import hv_estimate
from moeahv_jax.operators._parts.contribution import is_exact

_REFERENCE = 3.0  # It is far, so that the rows at the ends of the front go on extending it.
_SHARPNESS = 4.0
_RAYS_A_ROW = 32


def objective_weights(key: Key, f: Array, among: Array, exact: bool | None) -> Array:
    """`(n, m)` weights that sum to 1 in each row, for objectives that span about [0, 1].

    A row that adds hypervolume has the proportions of its gradient. Any other row favours the
    objectives in which it is best. With equal weights, all those would meet in the middle.
    """
    n, m = f.shape
    f, ref = materialise(f), jnp.full(m, _REFERENCE, f.dtype)

    def volume(f: Array) -> Array:
        if is_exact(n, m, exact):
            return volume_of_set(f, ref, among)
        own = random.as_jax_key(key)
        return hv_estimate(own, f, ref, samples=max(64, _RAYS_A_ROW * n), mask=among).value

    gains, otherwise = -jax.grad(volume)(f), jnp.exp(-_SHARPNESS * f.clip(-1, _REFERENCE))
    weights = jnp.where((gains > 0).any(axis=1, keepdims=True), gains.clip(0), otherwise)
    return weights / functools.reduce(jnp.add, list(weights.T))[:, None]
