"""Three objectives: O(n) boxes, each found by quadrant queries and no search tree.

Sweep z upwards and watch the staircase that the points so far form in (x, y). For a point c,

- its *top* is the lowest point in y among those before it in x and z: its neighbour on the stairs;
- its *cover* is the lowest in z among those before it in x and y: the one that ends its step.

What a point adds to the staircase splits into strips: one under its top, and one under each point
that it covers. So a strip is a pair (wall, lid). The wall bounds it in y, the lid is the point
that adds it, and it runs in x up to the first point below the wall in y and the lid in z. The pairs
are (top of c, c) and (c, cover of c).

The region that one point alone covers is made of the same strips, continued in x past that first
point up to the second, and of the strips that appear when c's top or cover is taken away.
"""

import jax.numpy as jnp
from jax import Array

from moeahv_jax.core.loops import add_at, take
from moeahv_jax.indicators.grid import Grid, box_volumes
from moeahv_jax.indicators.quadrant import lowest_below


def _hide(grid: Grid, axis: int) -> Array:
    return jnp.where(grid.counted, grid.ranks[axis], len(grid.counted))


def _tops_and_covers(grid: Grid, count: int) -> tuple[list[Array], list[Array]]:
    """The y ranks of each row's first `count` tops, and the z ranks of its covers."""
    x, y, z = grid.ranks
    tops = lowest_below([x, z], _hide(grid, 1), [x, z], count)
    return tops, lowest_below([x, y], _hide(grid, 2), [x, y], count)


def _rank_of(grid: Grid, axis: int, known_axis: int, known: Array) -> Array:
    """The `axis` rank of the rows with these ranks in `known_axis`; 0 for the reference."""
    ranks = jnp.pad(grid.ranks[axis], (0, 1))
    return take(ranks, take(grid.rows[known_axis], known))


def volume(grid: Grid) -> Array:
    """Each strip, from its lid up to the reference."""
    x, y, z = grid.ranks
    (top,), (cover,) = _tops_and_covers(grid, 1)
    wall, lid = jnp.concatenate([top, y]), jnp.concatenate([z, cover])
    (end,) = lowest_below([y, z], _hide(grid, 0), [wall, lid])
    lower = [jnp.tile(x, 2), jnp.concatenate([y, _rank_of(grid, 1, 2, cover)]), lid]
    on_front = jnp.tile(grid.counted & (y < top), 2)
    return box_volumes(grid, lower, [end, wall, jnp.full_like(lid, len(x))], on_front).sum()


def contributions(grid: Grid) -> Array:
    """The volume that each row of the grid alone covers."""
    x, y, z = grid.ranks
    n = len(x)
    (top, next_top), (cover, next_cover) = _tops_and_covers(grid, 2)
    # The last strip lies before every point in x, and has the reference for wall and lid.
    far, near = jnp.full(1, n, x.dtype), jnp.zeros(1, x.dtype)
    wall = jnp.concatenate([top, next_top, y, y, far])
    lid = jnp.concatenate([z, z, cover, next_cover, far])
    exists = [y < top, (y < next_top) & (top < n), z < cover, (z < next_cover) & (cover < n)]
    valid = jnp.append(jnp.concatenate([grid.counted & flags for flags in exists]), True)

    owner, end = lowest_below([y, z], _hide(grid, 0), [wall, lid], 2)
    lower = [
        jnp.maximum(owner, jnp.concatenate([x, x, x, x, near])),
        jnp.maximum(take(jnp.pad(y, (0, 1)), owner), _rank_of(grid, 1, 2, lid)),
        take(jnp.pad(z, (0, 1)), owner),
    ]
    volumes = box_volumes(grid, lower, [end, wall, lid], valid)
    return add_at(jnp.zeros(n, volumes.dtype), owner, volumes)
