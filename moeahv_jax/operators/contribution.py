"""Survival by hypervolume contribution: exact where that is affordable, estimated beyond."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend.chunks import inner_width, map_in_chunks, map_sequentially
from moeahv_jax._backend.common import MIN
from moeahv_jax._backend.control import fusion_barrier, update_if, while_loop
from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.pairs import count_of, reduce_pairs
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.sorting import stable_rank
from moeahv_jax._geometry.dominance import rank_of_set
from moeahv_jax._geometry.greedy import Layout, removal_values
from moeahv_jax._geometry.volume import contributions_within
from moeahv_jax._geometry.work import MAX_WORK, most_boxes
from moeahv_jax.indicators.estimate import rays
from moeahv_jax.operators.fronts import Split
from moeahv_jax.operators.population import REFERENCE, Population, rescale, rescale_robustly

_MOST_EXACT_IN_4D = 400
_RAYS = 96


def contributions_are_costly(m: int) -> bool:
    """Whether survival by contributions takes milliseconds even for a small population."""
    return m > 3


def is_exact(n: int, m: int, exact: bool | None) -> bool:
    """Whether the contributions of `n` individuals are exact, by the user's choice or the rule."""
    if exact and m * most_boxes(n, m) > MAX_WORK:
        raise ValueError(
            f"exact contributions of {n:,} individuals in {m} objectives are past the work limit; "
            "leave exact=True out to have them estimated"
        )
    return m <= 3 or (m == 4 and n <= _MOST_EXACT_IN_4D) if exact is None else exact


def scaled_for_volumes(f: Array, among: Array) -> Array:
    """In two objectives, an outlier sways only the contributions of the front's ends."""
    return (rescale if f.shape[1] == 2 else rescale_robustly)(f, among)


def removal_order(
    key: Key,
    f: Array,
    among: Array,
    excess: Array,
    exact: bool | None,
    reference: Any = REFERENCE,
    layout: Layout = Layout.FRONT,
) -> Array:
    """`removal_values` on objectives scaled to [0, 1] among those rows, exact or estimated."""
    f, ref = scaled_for_volumes(f, among), jnp.full(f.shape[1], reference, f.dtype)
    if is_exact(len(f), len(ref), exact):
        return removal_values(f, ref, among, excess, layout)
    inverse_directions = rays(key, _RAYS, len(ref), f.dtype)
    return estimated_removal_values(ref[None] - f, among, excess, inverse_directions)


def thin_by_contribution(
    key: Key,
    f: Array,
    split: Split,
    exact: bool | None,
    reference: Any = REFERENCE,
    layout: Layout = Layout.FRONT,
) -> Array:
    """The survivors, when the least contributor of the last front goes, one at a time."""
    values = removal_order(key, f, split.last_front, split.excess, exact, reference, layout)
    return split.kept | (values == jnp.inf)


def drop_least_contributor(
    key: Key, f: Array, split: Split, exact: bool | None, reference: Any = REFERENCE
) -> Array:
    """`thin_by_contribution` for at most one removal, which needs no rounds."""
    kept, last_front, excess = split
    if not is_exact(len(f), f.shape[1], exact):
        return thin_by_contribution(key, f, split, exact, reference)
    ref = jnp.full(f.shape[1], reference, f.dtype)

    def without_least(rows: Array) -> Array:
        values = contributions_within(
            scaled_for_volumes(f, last_front), ref, last_front, to_rank=True
        )
        return rows & (jnp.arange(len(f)) != jnp.argmin(jnp.where(last_front, values, jnp.inf)))

    return kept | update_if(excess > 0, without_least, last_front, cheap=f.shape[1] <= 3)


def survival_rank(
    key: Key, population: Population, size: int, exact: bool | None, reference: Any = REFERENCE
) -> Array:
    """Each row's place: by violation, by front, and then by how late greedy removal would take it.

    Fronts behind the best `size` rows are left in the order of their rows.
    """
    feasible = population.feasible
    fronts = rank_of_set(population.f, feasible)

    def pending(state: tuple[Array, Array]) -> Array:
        return count_of(fronts < state[0]) < jnp.minimum(size, count_of(feasible))

    def next_front(state: tuple[Array, Array]) -> tuple[Array, Array]:
        members = feasible & (fronts == state[0]) & pending(state)
        values = removal_order(key, population.f, members, count_of(members), exact, reference)
        return state[0] + 1, jnp.where(members, values, state[1])

    start = jnp.int32(0), jnp.zeros_like(population.violation)
    return stable_rank(population.violation, fronts, -while_loop(pending, next_front, start)[1])


# Greedy removal by estimated contributions, where exact ones would take too long.
#
# From each row, rays cross its own box until another row stops them, as in `hv_estimate`. A ray's
# length is a minimum of maxima of products, each of a gap to a row and a slope of the ray. In
# logarithms those are sums, and as bytes a CPU takes 32 of them at once. Rounding moves a gap by up
# to 5%, which is less than the error of so few rays.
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
    (slopes, log_weights), blockers = rays, others & (jnp.arange(n) != row)
    gaps = _log_gaps((own - columns) * fusion_barrier(1 / jnp.where(own > 0, own, 1)))
    gaps = fusion_barrier(jnp.where(blockers[None], gaps, _WHOLE_BOX))

    def entry(gap: list[Array]) -> Array:
        return functools.reduce(jnp.maximum, [g + s for g, s in zip(gap, slopes, strict=True)])

    lengths = reduce_pairs(MIN, entry, jnp.full_like(slopes[0], _WHOLE_BOX), list(gaps))
    logs = (lengths.astype(log_weights.dtype) - _WHOLE_BOX) * (m * _UNIT) + log_weights
    return own.astype(logs.dtype).prod() * jnp.exp(logs).mean()


@map_sequentially
def estimated_removal_values(
    sides: Array, among: Array, excess: Array, inverse_directions: Array
) -> Array:
    """`removal_values` by estimates along fixed rays.

    Removal only raises the others' estimates, so old ones are lower bounds: the least is computed
    afresh, and goes if it is still the least.
    """
    index = jnp.arange(len(sides), dtype=jnp.int32)
    tables = fusion_barrier((sides.T.astype(jnp.float32), weighted_rays(inverse_directions)))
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

    at_once = per_backend(cpu=1, accelerator=inner_width(inverse_directions.shape[1]))
    first = map_in_chunks(functools.partial(of_row, among), [index], at_once)
    start = among, jnp.where(among, first, -jnp.inf), excess
    alive, values, _ = while_loop(lambda state: state[2] > 0, step, start)
    return jnp.where(alive, jnp.inf, values)
