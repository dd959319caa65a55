"""Greedy removal by estimated contributions, where exact ones would take too long.

From each row, rays cross its own box until another row stops them, as in `hv_estimate`. A ray's
length is a minimum of maxima of products, each of a gap to a row and a slope of the ray. In
logarithms those are sums, and as bytes a CPU takes 32 of them at once. Rounding moves a gap by up
to 5%, which is less than the error of so few rays.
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

# A unit of the logarithms is an eighth of a doubling. Gaps run from 2**-20 of the row's box, at 0,
# to the whole box. The rest of a byte is for the slopes.
_UNIT, _WHOLE_BOX = math.log(2) / 8, 160
# A row's own region has long, thin arms, which few uniform rays follow. Rays through uniform points
# raised to this power, with weights that make up for it, do as well as twice as many.
_TOWARDS_ARMS = 1.5


def _log_gaps(gaps: Array) -> Array:
    """A float32's leading bits are its logarithm at powers of two; a parabola fills in between."""
    bits = jnp.maximum(gaps.view(jnp.int32), 0) >> 15
    fraction = bits & 255
    units = bits + (fraction * (256 - fraction) * 89 >> 16) + 16 >> 5
    return jnp.clip(units - 127 * 8 + _WHOLE_BOX, 0, _WHOLE_BOX).astype(jnp.uint8)


def weighted_rays(inverse_directions: Array) -> tuple[Array, Array]:
    """The logarithms of the slopes of rays that follow the arms, and of their weights."""
    logs, power = jnp.log(inverse_directions), _TOWARDS_ARMS
    slopes = jnp.minimum(jnp.round(logs * (power / _UNIT)), 255 - _WHOLE_BOX).astype(jnp.uint8)
    return slopes, (len(logs) - 1) * math.log(power) + (1 - power) * logs.sum(axis=0)


def estimate(columns: Array, rays: tuple[Array, Array], others: Array, row: Array) -> Array:
    """One row's contribution. `columns` are the sides of all boxes in float32, `(m, n)`."""
    (m, n), own = columns.shape, lax.dynamic_index_in_dim(columns, row, 1)
    (slopes, log_weights), rivals = rays, others & (jnp.arange(n) != row)
    gaps = _log_gaps((own - columns) * vectorised(1 / jnp.where(own > 0, own, 1)))
    gaps = vectorised(jnp.where(rivals[None], gaps, _WHOLE_BOX))

    def entry(gap: list[Array]) -> Array:
        return functools.reduce(jnp.maximum, [g + s for g, s in zip(gap, slopes, strict=True)])

    lengths = reduce_pairs(MIN, entry, jnp.full_like(slopes[0], _WHOLE_BOX), list(gaps))
    logs = (lengths.astype(log_weights.dtype) - _WHOLE_BOX) * (m * _UNIT) + log_weights
    return own.astype(logs.dtype).prod() * jnp.exp(logs).mean()


@lane_by_lane
def estimated_removal_values(
    sides: Array, among: Array, excess: Array, inverse_directions: Array
) -> Array:
    """`removal_values` by estimates along fixed rays.

    Removal only raises the others' estimates, so old ones are lower bounds: the least is computed
    afresh, and goes if it is still the least.
    """
    index = jnp.arange(len(sides), dtype=jnp.int32)
    tables = vectorised((sides.T.astype(jnp.float32), weighted_rays(inverse_directions)))
    of_row = functools.partial(estimate, *tables)

    def least(alive: Array, values: Array) -> Array:
        # `argmin` is scalar on a CPU. The bits of floats that are not negative are in their order.
        bits = jnp.where(alive, values, jnp.inf).view(f"int{8 * values.dtype.itemsize}")
        return jnp.where(bits == bits.min(), index, len(index)).min()

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        alive, values, left = state
        suspect = least(alive, values)
        due = (left > 0) & (index == suspect)
        values = jnp.where(due, of_row(alive, suspect), values)
        goes = (left > 0) & (least(alive, values) == suspect)
        return alive & ~(goes & due), values, left - goes

    at_once = per_backend(cpu=1, accelerator=inner_lanes(inverse_directions.shape[1]))
    first = map_in_chunks(functools.partial(of_row, among), [index], at_once)
    start = among, jnp.where(among, first, -jnp.inf), excess
    alive, values, _ = while_loop(lambda state: state[2] > 0, step, start)
    return jnp.where(alive, jnp.inf, values)
