"""Greedy removal by estimated contributions, where exact ones would take too long.

From each row, rays cross its own box until another row stops them, as in `hv_estimate`. A ray's
length is a minimum of maxima of products. In logarithms those are sums, and as 16-bit integers a
CPU takes sixteen of them at once. Rounding changes a length by about 1% at most, which is far less than
the error of so few rays.
"""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend.barriers import vectorised
from moeahv_jax._backend.chunks import inner_lanes, lane_by_lane, map_in_chunks
from moeahv_jax._backend.common import MIN
from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.loops import while_loop
from moeahv_jax._backend.pairs import reduce_pairs

# A length whose logarithm is below this is 0: no ray adds so much to the logarithm of 0.
_LEAST = -20_000
# A row's own region has long, thin arms, which few uniform rays follow. Rays through uniform points
# raised to this power, with weights that make up for it, do as well as twice as many.
_TOWARDS_ARMS = 1.5


def _logarithm(values: Array) -> Array:
    """256 log2(values) of float32, and -32,512 for any that are not positive.

    The leading bits of a float are that at each power of two. A parabola corrects them in between.
    """
    bits = jnp.maximum(lax.bitcast_convert_type(values, jnp.int32), 0) >> 15
    fraction = bits & 255
    return (bits - 127 * 256 + (fraction * (256 - fraction) * 89 >> 16)).astype(jnp.int16)


def _contribution(
    columns: Array, slopes: Array, log_weights: Array, others: Array, row: Array
) -> Array:
    """One row's estimate. `columns` are the sides of all boxes, an objective in each row."""
    (m, n), own = columns.shape, lax.dynamic_index_in_dim(columns, row, 1)
    gaps = jnp.minimum(_logarithm((own - columns) * vectorised(1 / jnp.where(own > 0, own, 1))), 0)
    gaps = vectorised(jnp.where((others & (jnp.arange(n) != row))[None], gaps, 0))

    def entry(gap: list[Array]) -> Array:
        return functools.reduce(jnp.maximum, [g + s for g, s in zip(gap, slopes, strict=True)])

    lengths = reduce_pairs(MIN, entry, jnp.zeros_like(slopes[0]), list(gaps))
    shares = jnp.exp(lengths.astype(log_weights.dtype) * (m * math.log(2) / 256) + log_weights)
    return own.prod() * jnp.where(lengths > _LEAST, shares, 0).mean()


@lane_by_lane
def estimated_removal_values(
    sides: Array, among: Array, excess: Array, inverse_directions: Array
) -> Array:
    """`removal_values` by estimates along fixed rays.

    Removal only raises the others' estimates, so old ones are lower bounds: the least is computed
    afresh, and goes if it is still the least.
    """
    index = jnp.arange(len(sides), dtype=jnp.int32)
    logs, power = jnp.log(inverse_directions), _TOWARDS_ARMS
    slopes = jnp.round(logs * (power * 256 / math.log(2))).astype(jnp.int16)
    log_weights = (len(logs) - 1) * math.log(power) + (1 - power) * logs.sum(axis=0)
    tables = vectorised((sides.T.astype(jnp.float32), slopes, log_weights))
    estimate = functools.partial(_contribution, *tables)

    def least(alive: Array, values: Array) -> Array:
        # `argmin` is scalar on a CPU. The bits of floats that are not negative are in their order.
        bits = jnp.where(alive, values, jnp.inf).view(f"int{8 * values.dtype.itemsize}")
        return jnp.where(bits == bits.min(), index, len(index)).min()

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        alive, values, left = state
        suspect = least(alive, values)
        due = (left > 0) & (index == suspect)
        values = jnp.where(due, estimate(alive, suspect), values)
        goes = (left > 0) & (least(alive, values) == suspect)
        return alive & ~(goes & due), values, left - goes

    at_once = per_backend(cpu=1, accelerator=inner_lanes(slopes.shape[1]))
    first = map_in_chunks(functools.partial(estimate, among), [index], at_once)
    start = among, jnp.where(among, first, -jnp.inf), excess
    alive, values, _ = while_loop(lambda state: state[2] > 0, step, start)
    return jnp.where(alive, jnp.inf, values)
