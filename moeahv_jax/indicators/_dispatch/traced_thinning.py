"""`thinning.py` for traced sets, whose size cannot follow the data.

The kernel is compiled a second time, for an eighth of the rows, and that runs if no more matter.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.loops import batch_max, branch, update_if
from moeahv_jax._backend.pairs import count_of, count_pairs
from moeahv_jax._backend.scans import count_set_before, positions
from moeahv_jax._backend.sorting import without_subnormals
from moeahv_jax._geometry.dominance import beats, count_dominators
from moeahv_jax._geometry.rows import has_nan, nan_where
from moeahv_jax.indicators._dispatch.thinning import sample_rows

_SAMPLE, _PIVOTS, _PART = 512, 32, 8


def should_thin(n: int, m: int) -> bool:
    """Whether a cloud gains enough for the longer compiling."""
    return m <= 3 and n > per_backend(cpu=1 << 14, accelerator=n)


def _left_by_pivots(points: Array, counted: Array, depth: int) -> Array:
    """The rows that the front of a sample does not dominate, unless too many would be left."""
    points, rows = without_subnormals(points), sample_rows(len(points), _SAMPLE)
    sample, sampled = points[rows], counted[rows]
    leading = sampled & (count_dominators(sample, sampled) < depth)

    def thinned(counted: Array) -> Array:
        size, columns = _PIVOTS * depth, list(points.T)
        real = jnp.arange(size) < count_of(leading)
        pivots = jnp.where(real[:, None], take(sample, positions(leading, size)), jnp.inf)
        return counted & (
            count_pairs(lambda p: beats(p, columns), columns[0], list(pivots.T)) < depth
        )

    return update_if(count_of(leading) * _PART < 2 * len(rows), thinned, counted)


def on_relevant_rows(
    kernel: Callable[..., Any], depth: int, for_each_row: bool, points: Array, *others: Array
) -> Any:
    """`kernel(points, *operands, mask)`, for a kernel of that `depth`."""
    (*operands, mask), nan, size = others, has_nan(points), len(points) // _PART
    kept = _left_by_pivots(points, mask & ~nan, depth) | (mask & nan)

    def on_few() -> Any:
        few = take(points, positions(kept, size))
        result = kernel(few, *operands, jnp.arange(size) < count_of(kept))
        if not for_each_row:
            return result
        rest = nan_where(mask & jnp.isnan(result).any(), jnp.zeros(())).astype(result.dtype)
        return jnp.where(kept, take(result, jnp.minimum(count_set_before(kept), size - 1)), rest)

    return branch(batch_max(count_of(kept) > size), lambda: kernel(points, *others), on_few)
