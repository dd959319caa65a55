"""Greedy removal of the least contributors, many at a time and yet exactly.

Removing a point can only raise the contributions of the others, and only of its neighbours. So a
point whose neighbours all contribute more keeps its present value until its own turn comes, and
that turn comes no later than its place in the present order. Every such point whose place is
within the number still to be removed can go at once. The outcome is that of removing one point at
a time, ties going to the lexicographically earlier point, in a few rounds.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.chunks import map_sequentially
from moeahv_jax._backend.common import MIN
from moeahv_jax._backend.control import fusion_barrier, materialise, while_loop
from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.indexing import min_at, overwrite, take
from moeahv_jax._backend.pairs import count_of, reduce_pairs
from moeahv_jax._backend.scans import nearest_set
from moeahv_jax._backend.sorting import sort_rows
from moeahv_jax._geometry import volume3d
from moeahv_jax._geometry.boxtree import Block, walk
from moeahv_jax._geometry.dominance import no_worse
from moeahv_jax._geometry.grid import Grid, make_grid, rank_dtype
from moeahv_jax._geometry.quadrant import lowest_below, lowest_by_pairs
from moeahv_jax._geometry.volume import grid_contributions
from moeahv_jax._geometry.volumend import add_owned_exactly

# A round renews the values in the first places: half as many again as must go, and these.
_SPARE_PLACES = 8


class Layout(enum.Enum):
    """What is known of the rows among which some are removed."""

    ANY = enum.auto()
    FRONT = enum.auto()  # None dominates another.
    SORTED = enum.auto()  # Besides, in two objectives, they are in the order of the first.


class _Known(NamedTuple):
    """What earlier rounds have found of each row."""

    values: Array
    place: Array
    stale: Array  # Whether a neighbour has gone since its value was computed.
    neighbours: Array  # Entry `q * n + p` says that q is one of p's.


def _least_beside(beside: Array, values: Array, none: int) -> Array:
    """For each row, the least of its neighbours' values."""
    start = jnp.full_like(values, none)
    return reduce_pairs(MIN, lambda q: jnp.where(q[0], q[1], start), start, (beside, values))


def _ranked(contributions: Array, present: Array) -> tuple[Array, Array]:
    """The values, and each one's place among them. Ties go to the earlier row."""
    values = materialise(jnp.where(present, contributions, jnp.inf))
    return values, sort_rows(values[:, None], present)[1].astype(rank_dtype(len(values)))


def _reach(grid: Grid) -> list[Array]:
    """The far corner of a box around each row's own region. Its neighbours lie below it."""
    ranks = jnp.stack(grid.ranks)
    n, m = len(grid.counted), len(grid.ranks)

    def along(rolled: Array) -> Array:
        own, *others = rolled
        (bound,) = lowest_below(others, jnp.where(grid.counted, own, n))
        return jnp.maximum(bound, own)

    return list(jax.vmap(along)(jnp.stack([jnp.roll(ranks, -k, axis=0) for k in range(m)])))


def _round_by_reach(grid: Grid) -> tuple[Array, Array, Array]:
    """The contributions, their order, and for each row the first place among its neighbours."""
    values, place = _ranked(grid_contributions(grid), grid.counted)
    corners = [jnp.minimum(reach, len(values) - 1) + 1 for reach in _reach(grid)]
    return values, place, lowest_by_pairs(grid.ranks, place, corners, 1, len(values))[0]


def _round_by_boxes(grid: Grid) -> tuple[Array, Array, Array]:
    """The same in three objectives, where a row's neighbours are those that end its boxes.

    A dominated row has no box. Nothing changes for it while one of its dominators stays.
    """
    boxes, owner, (top, _) = volume3d.exclusive_boxes(grid)
    values, place = _ranked(volume3d.owned_volumes(grid, boxes, owner), grid.counted)
    n, places = len(place), jnp.pad(place, (0, 1), constant_values=len(place))
    by_rank = [take(places, rows) for rows in grid.rows]
    first = functools.reduce(jnp.minimum, map(take, by_rank, boxes.upper))
    dominator = jnp.where(top < grid.ranks[1], take(by_rank[1], top), n)
    return values, place, min_at(dominator, owner, jnp.where(boxes.valid, first, n))


def _in_rounds(
    one_round: Callable[[Array, Array, Any], tuple[Array, Array, Any]],
    among: Array,
    excess: Array,
    dtype: Any,
    known: Any = None,
) -> Array:
    """`one_round(present, left, known)` gives the contributions, who goes, and the next `known`."""
    count = count_of(among)
    staying = count - excess

    def step(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        values, going, known = one_round(state[0] == jnp.inf, state[1] - staying, state[2])
        removed = jnp.where(going, values, state[0])
        return removed, count_of(removed == jnp.inf), known

    start = jnp.where(among, jnp.inf, -jnp.inf).astype(dtype), count, known
    return while_loop(lambda state: state[1] > staying, step, start)[0]


def _removal_in_grid(points: Array, ref: Array, among: Array, excess: Array) -> Array:
    grid = make_grid(points, ref, among, tied=True)
    if len(ref) > 3:
        return take(_removal_in_tree(grid, excess), grid.place)
    # All pairs take an accelerator fewer kernels.
    by_boxes = len(ref) == 3 and len(points) > per_backend(cpu=0, accelerator=4096)
    rate = _round_by_boxes if by_boxes else _round_by_reach

    def one_round(present: Array, left: Array, _: None) -> tuple[Array, Array, None]:
        values, place, first_nearby = rate(grid._replace(counted=present))
        return values, present & (place <= first_nearby) & (place.astype(jnp.int32) < left), None

    return take(_in_rounds(one_round, grid.counted, excess, points.dtype), grid.place)


@map_sequentially
def _removal_in_tree(grid: Grid, excess: Array) -> Array:
    """Four objectives or more, where a round computes only the contributions that it may need.

    A contribution holds until a neighbour goes, and is a lower bound from then on. So it is renewed
    only if it is among the least. A row's neighbours are those that end its boxes or dominate it.
    """
    n, m = len(grid.counted), len(grid.ranks)

    def visit(totals: tuple[list[Array], Array], block: Block) -> tuple[list[Array], Array]:
        owner, ends = block.owner[0][None], jnp.stack(block.ends)
        pairs = jnp.where(block.free.valid[None] & (owner < n), ends * n + owner, n * n)
        pairs = fusion_barrier(pairs).ravel()
        return add_owned_exactly(totals[0], block, grid.levels), overwrite(totals[1], pairs, True)

    def one_round(present: Array, left: Array, known: _Known) -> tuple[Array, Array, _Known]:
        due = present & known.stale & (known.place < left + left // 2 + _SPARE_PLACES)
        walked = grid._replace(counted=present & (left > 0)).without_levels()
        start = [jnp.zeros_like(known.values)] * 3, known.neighbours
        parts, neighbours = walk(walked, visit, start, owners=due)
        values, place = _ranked(jnp.where(due, sum(parts), known.values), present)
        stale, beside = known.stale & ~due, neighbours.reshape(n + m, n)[:n]
        going = present & ~stale & (place <= _least_beside(beside, place, n))
        going &= place.astype(jnp.int32) < left
        stale |= _least_beside(beside, (~going).astype(place.dtype), 1) == 0
        return values, going, _Known(values, place.astype(jnp.int32), stale, neighbours)

    dominates = no_worse([r[:, None] for r in grid.ranks], [r[None] for r in grid.ranks])
    zeros = jnp.zeros(n, grid.levels[0].dtype)
    neighbours = jnp.pad(fusion_barrier(dominates).ravel(), (0, m * n))
    known = _Known(zeros, zeros.astype(jnp.int32), grid.counted, neighbours)
    return _in_rounds(one_round, grid.counted, excess, zeros.dtype, known)


def _removal_on_curve(points: Array, ref: Array, among: Array, excess: Array) -> Array:
    """A sorted front in two objectives, where a row's region is one box between its neighbours."""
    n, (right, top) = len(points), ref

    def one_round(present: Array, left: Array, _: None) -> tuple[Array, Array, None]:
        (x, y), (before, after) = points.T, nearest_set(present)

        def of(neighbour: Array, values: Array, otherwise: Array | float) -> Array:
            return jnp.where(neighbour < n, take(values, jnp.minimum(neighbour, n - 1)), otherwise)

        areas = (of(after, x, right) - x) * (of(before, y, top) - y)
        values, place = _ranked(areas, present)
        least = (values < of(before, values, jnp.inf)) & (values <= of(after, values, jnp.inf))
        return values, least & (place.astype(jnp.int32) < left), None

    return _in_rounds(one_round, among, excess, points.dtype)


def removal_values(
    points: Array, ref: Array, among: Array, excess: Array, layout: Layout = Layout.ANY
) -> Array:
    """Each row's contribution when it goes, in `excess` removals from rows inside the reference.

    The values rise in the order of removal. Rows that are left get +inf, and all others -inf.
    """
    if layout is Layout.ANY or len(ref) != 2:
        return _removal_in_grid(points, ref, among, excess)
    if layout is Layout.SORTED:
        return _removal_on_curve(points, ref, among, excess)
    # Where rounding has tied the first objective, the second must still fall along the curve.
    order, place = sort_rows(points * jnp.array([[1, -1]], points.dtype), among, tied=True)
    return take(_removal_on_curve(take(points, order), ref, take(among, order), excess), place)
