"""Running minima."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core.loops import materialise, take

_PASSES_LIMIT = 8192


def shift(values: Array, first: Array | float) -> Array:
    """`values` moved one place on, with `first` in front."""
    return jnp.concatenate([jnp.full(1, first, values.dtype), values[:-1]])


def prefix_min(values: Array) -> Array:
    """`lax.cummin`, whose CPU code is scalar, as a few vectorised passes over a short array."""
    n = len(values)
    if n > _PASSES_LIMIT:
        return lax.cummin(values)
    passes = max(1, math.ceil(math.log(n, 12)))
    reach = math.ceil(n ** (1 / passes))
    spans = [range(0, min(reach ** (k + 1), n), reach**k) for k in reversed(range(passes))]
    values = jnp.concatenate([jnp.full(sum(span[-1] for span in spans), values[0]), values])
    for span in spans:
        padded, length = materialise(values), len(values) - span[-1]
        values = functools.reduce(jnp.minimum, [padded[k : k + length] for k in span])
    return materialise(values)


def record_holders(lowest: Array) -> Array:
    """For a running minimum, the place at which each of its values was first reached."""
    index = jnp.arange(len(lowest), dtype=jnp.int32)
    return -prefix_min(jnp.where(lowest < shift(lowest, jnp.inf), -index, 0))


@jax.custom_jvp
def running_min(values: Array) -> Array:
    """The least value up to each place. At a tie, the derivative follows the earlier value."""
    return prefix_min(values)


@running_min.defjvp
def _running_min_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lowest = running_min(*primals)
    return lowest, take(tangents[0], record_holders(lowest))
