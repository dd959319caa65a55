"""Gathers and scatters."""

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend.common import MIN, SUM, largest_value
from moeahv_jax._backend.pairs import few_enough_for_pairs, reduce_pairs


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range."""
    values, index = jnp.asarray(values), jnp.asarray(index, jnp.int32)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def window(values: Array, start: Array, size: int, needed: Array | None = None) -> Array:
    """So many values from a place on, all in range. NumPy gives only those that are `needed`."""
    return lax.dynamic_slice_in_dim(values, start, size, allow_negative_indices=False)


def overwrite(array: Array, index: Array, values: Array | bool) -> Array:
    """The array with new values at indices known to be in range. The old one is used up."""
    return array.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def invert(permutation: Array) -> Array:
    """The inverse permutation: ranks from an order, or an order from ranks."""
    index = jnp.arange(len(permutation), dtype=jnp.int32)
    if few_enough_for_pairs(len(index)):
        return add_at(jnp.zeros_like(index), permutation, index)
    return index.at[permutation.astype(jnp.int32)].set(
        index, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def add_at(totals: Array, index: Array, values: Array) -> Array:
    """`totals` with `values` added at `index`; indices past the end are dropped."""
    index, slots = index.astype(jnp.int32), jnp.arange(len(totals), dtype=jnp.int32)
    if few_enough_for_pairs(len(totals)):
        return reduce_pairs(
            SUM, lambda row: jnp.where(row[0] == slots, row[1], 0), totals, (index, values)
        )
    return totals.at[index].add(values, mode="drop", wrap_negative_indices=False)


def min_at(lowest: Array, index: Array, values: Array) -> Array:
    """`lowest`, lowered to `values` at `index`; indices past the end are dropped."""
    index, slots = index.astype(jnp.int32), jnp.arange(len(lowest), dtype=jnp.int32)
    if few_enough_for_pairs(len(lowest)):
        none = largest_value(lowest.dtype)
        return reduce_pairs(
            MIN, lambda row: jnp.where(row[0] == slots, row[1], none), lowest, (index, values)
        )
    return lowest.at[index].min(values, mode="drop", wrap_negative_indices=False)
