"""Four objectives and more: sums over the boxes of the tree, and their derivatives.

JAX cannot run the walk's while loop backwards, and need not: the derivative of a sum over boxes
is another sum over the same boxes, so it is a second walk and stores nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax.core.loops import add_at
from moeahv_jax.indicators.boxtree import Block, walk
from moeahv_jax.indicators.grid import Boxes, Grid

Term = Callable[[Block, Any], Any]


def _add(total: Any, term: Any) -> Any:
    return jax.tree.map(jnp.add, total, term)


def _shape_only(grid: Grid) -> Grid:
    return grid._replace(levels=())


def _covered(block: Block, levels: tuple[Array, ...]) -> Array:
    """What the killers add: their part of each box, from themselves on to the reference."""
    n = len(levels[0]) - 1
    killed = block.free.valid & (block.killer[0] < n)
    upper = [jnp.full_like(block.killer[0], n), *block.free.upper[1:]]
    lower = [jnp.maximum(rank, 0) for rank in block.above(block.killer)]
    return Boxes(lower, upper, killed).volumes(levels).sum()


def _add_compensated(total: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Kahan's sum, which keeps float32 precise over many thousands of blocks."""
    term = term - total[1]
    new = total[0] + term
    return new, jnp.where(jnp.isfinite(new), (new - total[0]) - term, 0)


@jax.custom_jvp
def _volume(grid: Grid, levels: tuple[Array, ...]) -> Array:
    zero = jnp.zeros((), levels[0].dtype)
    return walk(grid, lambda t, block: _add_compensated(t, _covered(block, levels)), (zero, zero))[
        0
    ]


@_volume.defjvp
def _volume_jvp(primals: tuple[Grid, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    grid, levels = primals

    def visit(totals: Any, block: Block) -> Any:
        value, slopes = jax.value_and_grad(_covered, 1)(block, levels)
        return _add_compensated(totals[0], value), _add(totals[1], slopes)

    zero = jnp.zeros((), levels[0].dtype)
    (value, _), slopes = walk(grid, visit, ((zero, zero), jax.tree.map(jnp.zeros_like, levels)))
    return value, (jnp.stack(slopes) * jnp.stack(tangents[1])).sum()


def volume(grid: Grid) -> Array:
    """The hypervolume."""
    return _volume(_shape_only(grid), grid.levels)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _sum_of(term: Term, length: int, owners: bool, grid: Grid, values: Any) -> Array:
    start = jnp.zeros(length, jax.tree.leaves(values)[0].dtype)
    return walk(grid, lambda total, block: total + term(block, values), start, owners=owners)


def _sum_forward(term: Term, length: int, owners: bool, grid: Grid, values: Any) -> Any:
    return _sum_of.fun(term, length, owners, grid, values), (grid, values)


def _sum_backward(term: Term, _length: int, owners: bool, saved: Any, weights: Array) -> Any:
    grid, values = saved

    def visit(total: Any, block: Block) -> Any:
        return _add(total, jax.vjp(functools.partial(term, block), values)[1](weights)[0])

    return None, walk(grid, visit, jax.tree.map(jnp.zeros_like, values), owners=owners)


_sum_of.defvjp(_sum_forward, _sum_backward)


def sum_over_boxes(term: Term, length: int, grid: Grid, values: Any, owners: bool = False) -> Array:
    """The sum of the `(length,)` vectors `term(block, values)`, differentiable in reverse mode."""
    return _sum_of(term, length, owners, _shape_only(grid), values)


def _owned(block: Block, levels: tuple[Array, ...]) -> Array:
    n = len(levels[0]) - 1
    lower = [jnp.maximum(rank, 0) for rank in block.above(block.owner)]
    volumes = block.free._replace(lower=lower).volumes(levels)
    return add_at(jnp.zeros(n, volumes.dtype), block.owner[0], volumes)


def contributions(grid: Grid) -> Array:
    """The volume that each row of the grid alone covers."""
    return sum_over_boxes(_owned, len(grid.counted), grid, grid.levels, owners=True)
