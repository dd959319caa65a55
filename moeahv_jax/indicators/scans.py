"""Running minima."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core.loops import take


def shift(values: Array, first: Array | float) -> Array:
    """`values` moved one place on, with `first` in front."""
    return jnp.concatenate([jnp.full(1, first, values.dtype), values[:-1]])


def record_holders(lowest: Array) -> Array:
    """For a running minimum, the place at which each of its values was first reached."""
    index = jnp.arange(len(lowest), dtype=jnp.int32)
    return -lax.cummin(jnp.where(lowest < shift(lowest, jnp.inf), -index, 0))


@jax.custom_jvp
def running_min(values: Array) -> Array:
    """The least value up to each place. At a tie, the derivative follows the earlier value."""
    return lax.cummin(values)


@running_min.defjvp
def _running_min_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lowest = running_min(*primals)
    return lowest, take(tangents[0], record_holders(lowest))
