"""Far points that are best by a rounding error in one objective, which nothing dominates.

They are found by alpha-dominance, in which each objective takes on a small part of the others.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax._backend.control import materialise
from moeahv_jax._backend.device import on_accelerator
from moeahv_jax._backend.pairs import count_pairs
from moeahv_jax._geometry.dominance import no_worse
from moeahv_jax.operators.population import (
    Population,
    bulk_end,
    demote,
    extent,
    is_copy,
    rescale,
    span_of,
    without_constraints,
)

# The gain in one objective that a loss in another outweighs, each in its own scale; and the largest
# gain that any loss outweighs, so that the first point on a new part of the front stays. Both grow
# from the first value to the second with the objectives, as dominance then removes less and less.
_RATES, _LARGEST_GAINS, _OBJECTIVES = (1e-5, 1e-3), (1e-3, 3e-2), (3, 8)
# A larger population lends only some of its rows, which keeps the work linear.
_MOST_PARENTS = 512


def first_ranges(first: Population) -> Array:
    """The range of each objective without outliers such as penalties; infinite if there is none."""
    f, known = lax.stop_gradient(first.f), without_constraints(first).feasible
    low, high = extent(f, known)
    share = jax.vmap(bulk_end, (1, None))(rescale(f, known), known)
    return span_of(low, high, jnp.inf) * share


def _spread(f: Array, among: Array) -> tuple[Array, Array, Array]:
    """The least, the mean and the largest value of an objective among some rows, or 0."""
    starts = tuple(jnp.asarray(start, f.dtype) for start in (jnp.inf, -jnp.inf, 0, 0))
    terms = f, f, f / len(f), jnp.asarray(1 / len(f), f.dtype)
    low, high, total, share = lax.reduce(
        tuple(jnp.where(among, term, start) for term, start in zip(terms, starts, strict=True)),
        starts,
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1]), a[2] + b[2], a[3] + b[3]),
        (0,),
    )
    # The mean of equal values must not differ from them by its rounding.
    mean = jnp.where(share > 0, jnp.clip(total / jnp.where(share > 0, share, 1), low, high), 0)
    return jnp.minimum(low, mean), mean, jnp.maximum(high, mean)


def demote_far_points(rows: Population, size: int, ranges: Array) -> Population:
    """Demote each row that beats a parent only by gains that its losses outweigh.

    The first `size` rows are the parents. They set the scales, and hold no far points, since those
    are demoted as children. A gain is measured against their range, but at most against the first
    population's `ranges`, so that a penalty among them does not make real gains look small.
    """
    parents, feasible, m = np.s_[: size : -(-size // _MOST_PARENTS)], rows.feasible, rows.f.shape[1]
    rate, largest_gain = (
        math.exp(np.interp(m, _OBJECTIVES, np.log(ends))) for ends in (_RATES, _LARGEST_GAINS)
    )
    f = lax.stop_gradient(rows.f)
    low, mean, high = (
        end[:, None] for end in jax.vmap(_spread, (1, None))(f[parents], feasible[parents])
    )
    f = jnp.where(feasible[None], f.T, low)
    losses = jnp.maximum(f - low, 0) / span_of(low, mean, jnp.inf)
    loss = jnp.minimum(rate * functools.reduce(jnp.add, list(losses)), largest_gain)
    bounded = f + jnp.minimum(high - low, jnp.reshape(ranges, (-1, 1))) * loss[None]
    parts = f, bounded, jnp.where(feasible, loss, jnp.inf)[None]
    # Joining the columns spares a CPU some kernels, and costs an accelerator some.
    if on_accelerator():
        own: Any = materialise([column for part in parts for column in part])
        lent: Any = [column[parents] for column in own]
    else:
        lent = (own := materialise(jnp.concatenate(parts))).T[parents]

    def outweighs(parent: Array) -> Array:
        theirs, ours = list(parent), list(own)
        ahead = no_worse(theirs[m:-1], ours[m:-1]) & (theirs[-1] < ours[-1])
        return ahead & ~no_worse(theirs[:m], ours[:m])

    return demote(rows, feasible & (count_pairs(outweighs, loss, lent) > 0))


def with_demotions(rows: Population, size: int, ranges: Array) -> Population:
    """`hashed` rows as any survival sees them: far points and copies are the last choice.

    Of two copies that differ in violation, both stay.
    """
    if rows.x is not None:
        rows = demote(rows, is_copy(rows.x, rows.violation))
    return demote_far_points(rows, size, ranges)
