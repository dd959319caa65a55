"""Survival by hypervolume contribution: exact where that is affordable, estimated beyond."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.loops import update_if, while_loop
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._backend.sorting import stable_rank
from moeahv_jax._geometry.dominance import rank_of_set
from moeahv_jax._geometry.greedy import Layout, removal_values
from moeahv_jax._geometry.volume import contributions_within
from moeahv_jax._geometry.work import MAX_WORK, most_boxes
from moeahv_jax._util.random import Key
from moeahv_jax.indicators.estimate import rays
from moeahv_jax.operators._parts.estimated import estimated_removal_values
from moeahv_jax.operators._parts.fronts import Split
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
