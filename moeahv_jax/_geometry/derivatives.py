"""The kernels whose derivatives JAX cannot find, or not in linear memory, with their own rules.

JAX cannot run the box tree's while loop backwards, and need not: the derivative of a sum over boxes
is another sum over the same boxes, so it is a second walk and stores nothing.
"""

import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.chunks import pool_batch
from moeahv_jax._backend.common import ARGMIN
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import reduce_pairs
from moeahv_jax._backend.scope import backend_rule
from moeahv_jax._geometry import gaps, volume2d, volumend
from moeahv_jax._geometry.boxtree import Block, walk
from moeahv_jax._geometry.grid import Grid
from moeahv_jax._geometry.volume import sets_in_walk

running_min = jax.custom_jvp(inspect.unwrap(volume2d.running_min))


@running_min.defjvp
@backend_rule
def _running_min_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lowest = running_min(*primals)
    return lowest, take(tangents[0], volume2d.places_of_minima(lowest))


nearest_gaps = jax.custom_jvp(inspect.unwrap(gaps.nearest_gaps), nondiff_argnums=(0,))


@nearest_gaps.defjvp
@backend_rule
def _nearest_gaps_jvp(gap: gaps.Gap, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the nearest pairs only, so that no n x k residual is stored."""
    points, front = map(jax.lax.stop_gradient, primals)
    start = jnp.full(len(front), jnp.inf, front.dtype), jnp.zeros(len(front), jnp.int32)
    rows = points, jnp.arange(len(points), dtype=jnp.int32)
    _, nearest = reduce_pairs(ARGMIN, lambda r: (gaps.gaps_to(gap, r[0], front), r[1]), start, rows)
    return jax.jvp(lambda p, f: gaps.gaps_to(gap, take(p, nearest), f), primals, tangents)


def _add(total: Any, term: Any) -> Any:
    return jax.tree.map(jnp.add, total, term)


def _volumes_and_grads(grids: Grid, levels: tuple[Array, ...]) -> tuple[Array, Any]:
    def visit(totals: Any, block: Block) -> Any:
        values, pull_back = jax.vjp(functools.partial(volumend.covered, block), levels)
        return volumend.add_compensated(totals[0], values), _add(totals[1], *pull_back(zeros + 1))

    zeros = jnp.zeros_like(levels[0][:, 0])
    (values, _), grads = walk(grids, visit, ((zeros, zeros), jax.tree.map(jnp.zeros_like, levels)))
    return values, grads


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _volume(sets: int, grid: Grid, levels: tuple[Array, ...]) -> Array:
    return pool_batch(volumend.volumes, sets)(grid, levels)


@_volume.defjvp
@backend_rule
def _volume_jvp(sets: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, grads = pool_batch(_volumes_and_grads, sets)(*primals)
    return value, (jnp.stack(grads) * jnp.stack(tangents[1])).sum()


def volume(grid: Grid, alone: bool) -> Array:
    sets = 1 if alone else sets_in_walk(len(grid.counted), len(grid.ranks))
    return _volume(sets, grid.without_levels(), grid.levels)


_plain_sum = backend_rule(inspect.unwrap(volumend.sum_over_boxes))
sum_over_boxes = jax.custom_vjp(_plain_sum, nondiff_argnums=(0, 1, 2))


def _sum_forward(term: volumend.Term, length: int, owners: bool, grid: Grid, values: Any) -> Any:
    return _plain_sum(term, length, owners, grid, values), (grid, values)


@backend_rule
def _sum_backward(term: volumend.Term, _: int, owners: bool, saved: Any, weights: Array) -> Any:
    grid, values = saved

    def visit(total: Any, block: Block) -> Any:
        return _add(total, jax.vjp(functools.partial(term, block), values)[1](weights)[0])

    return None, walk(grid, visit, jax.tree.map(jnp.zeros_like, values), owners=owners)


sum_over_boxes.defvjp(_sum_forward, _sum_backward)
