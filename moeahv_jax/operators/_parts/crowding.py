"""NSGA-II's crowding distance."""

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import materialise
from moeahv_jax._backend.indexing import invert, min_at, take
from moeahv_jax._backend.sorting import stable_rank
from moeahv_jax.operators._parts.fronts import Split
from moeahv_jax.operators.population import span_of


def crowding(f: Array, front: Array) -> Array:
    """The summed gaps between each row's neighbours in its front, in units of its span.

    The ends of a front get infinity. Rows of front `len(f)` do not count.
    """
    n = len(f)

    def along(values: Array) -> Array:
        values = jnp.where(front < n, values, 0)
        place = stable_rank(front, values)
        ordered, group = take(values, invert(place)), take(front, invert(place))
        low, high = (
            s * take(min_at(jnp.full(n + 1, jnp.inf, f.dtype), group, s * ordered), group)
            for s in (1, -1)
        )
        edges = jnp.pad(group, 1, constant_values=-1)
        gaps = (jnp.roll(ordered, -1) - jnp.roll(ordered, 1)) / span_of(low, high)
        return take(jnp.where((edges[2:] == group) & (edges[:-2] == group), gaps, jnp.inf), place)

    return materialise(jax.vmap(along)(f.T).sum(axis=0))


def thin_by_crowding(f: Array, split: Split) -> Array:
    """The survivors, when the most crowded of the last front go."""
    kept, last_front, excess = split
    room = crowding(f, jnp.where(last_front, 0, len(f)).astype(jnp.int32))
    return kept | (last_front & (stable_rank(jnp.where(last_front, 0, 1), room) >= excess))
