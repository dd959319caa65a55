"""The dominance of pairs, the first front of a set, and the sort into fronts."""

import functools
from collections.abc import Sequence

from moeahv_jax._backend.common import SUM, shift
from moeahv_jax._backend.primitives import (
    count_of,
    count_pairs,
    flagged_first,
    fronts_in_sweep,
    invert,
    longest_chains,
    per_backend,
    positions,
    prefix_min,
    reduce_pairs,
    sort_rows,
    stop_gradient,
    take,
    while_loop,
)
from moeahv_jax._geometry.grid import Grid, make_grid
from moeahv_jax._geometry.quadrant import pairs_limit
from moeahv_jax._geometry.rows import has_nan
from moeahv_jax._geometry.volume3d import on_front
from moeahv_jax._util.arrays import Array, xp

_COMPARED_AT_ONCE = 128
# With more objectives, sorting them all takes longer to compile than it saves.
_MOST_RANKED = 30


def no_worse(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """Weak dominance of `a` over `b`, each given as one array per objective."""
    return functools.reduce(xp.logical_and, [p <= q for p, q in zip(a, b, strict=True)])


def beats(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """Dominance of `a` over `b`, each given as one array per objective."""
    return no_worse(a, b) & ~no_worse(b, a)


def count_dominators(points: Array, counted: Array) -> Array:
    """For each row, how many counted rows dominate it."""
    columns = list(points := stop_gradient(points).T)
    # A row of infinities beats none, which saves a test of the mask for each pair.
    if per_backend(cpu=False, accelerator=True):
        others = [xp.where(counted, column, xp.inf) for column in columns]
        return count_pairs(lambda row: beats(row, columns), columns[0], others)
    # A CPU spends a kernel on each column that is cut before its loop, and none within it.
    rows, axes = xp.where(counted[:, None], points.T, xp.inf), range(len(columns))
    return count_pairs(lambda row: beats([row[..., k] for k in axes], columns), columns[0], rows)


def front_by_pairs(points: Array, counted: Array) -> Array:
    """The counted rows that no other dominates, by comparing all pairs."""
    return counted & (count_dominators(points, counted) == 0)


def _first_copies(points: Array, order: Array) -> tuple[list[Array], Array]:
    """The columns in lexicographic order, and the place of each row's first duplicate."""
    columns = [take(column, order) for column in stop_gradient(points).T]
    fresh = functools.reduce(xp.logical_or, [c != shift(c, 0) for c in columns])
    return columns, -prefix_min(xp.where(fresh, -xp.arange(len(points), dtype=xp.int32), 0))


def _depths(columns: list[Array], first: Array) -> Array:
    """The front of each sorted row: one behind that of its deepest dominator."""
    # A row dominates the later ones, past its duplicates, that are no better after column 0.
    index = xp.arange(len(first), dtype=xp.int32)
    return longest_chains(no_worse, [index, *columns[1:]], [first - 1, *columns[1:]])


def _fronts_by_sweep(points: Array, counted: Array) -> Array:
    """Up to three objectives. Only the first of each row's copies takes part."""
    m, index = points.shape[1], xp.arange(len(points), dtype=xp.int32)
    grid = make_grid(
        points if m > 1 else xp.tile(points, (1, 2)), xp.zeros(max(m, 2), points.dtype), counted
    )
    first = _first_copies(points, grid.source)[1]
    fresh = grid.counted & (first == index)
    # The others follow at the end, where they beat none of those.
    rows = flagged_first(fresh)
    fronts = fronts_in_sweep([take(ranks.astype(xp.int32), rows) for ranks in grid.ranks[1:]])
    return take(take(take(fronts, invert(rows)), first), grid.place)


def sweeps_fronts(n: int, m: int) -> bool:
    """Whether a sweep finds the fronts sooner than all pairs do."""
    return m <= 3 and n > per_backend(cpu=1024 * max(m - 1, 1), accelerator=n, numpy=256)


def rank_of_set(points: Array, mask: Array) -> Array:
    """`pareto_rank` of one minimised set."""
    n, m = points.shape
    if n == 0:
        return xp.zeros(0, xp.int32)
    counted = mask & ~has_nan(points)
    if sweeps_fronts(n, m):
        ranks = _fronts_by_sweep(points, counted)
    else:
        order, place = sort_rows(points, counted, tied=True)
        ranks = take(_depths(*_first_copies(points, order)), place)
    last = xp.where(counted, ranks, 0).max() + 1
    return xp.where(counted, ranks, xp.where(mask, last, n))


def k_skyband(grid: Grid, depth: int, most_compared: int | None = None) -> Array:
    """The rows that count and that fewer than `depth` earlier rows weakly dominate.

    Only those need to be compared with the others, so the time follows their number. With
    `most_compared` it stops after so many, and may flag further rows.
    """
    n, index = len(grid.counted), xp.arange(len(grid.counted), dtype=xp.int32)
    size, none = min(n, _COMPARED_AT_ONCE), xp.asarray(n, grid.ranks[0].dtype)

    def pending(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] < n) & (state[2] < (most_compared or n))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        beaten, done, compared = state
        waiting = (beaten < depth) & (index >= done)
        rows, real = positions(waiting, size), index[:size] < count_of(waiting)
        ranks = [xp.where(real, take(own, rows), none) for own in grid.ranks]

        def beaten_by(row: list[Array]) -> Array:
            lower = [a < b for a, b in zip(row, grid.ranks, strict=True)]
            return functools.reduce(xp.logical_and, lower)

        beaten = xp.minimum(reduce_pairs(SUM, beaten_by, beaten, ranks), depth)
        return beaten, xp.where(real[-1], rows[-1] + 1, n), compared + size

    start = xp.where(grid.counted, 0, depth).astype(none.dtype), xp.int32(0), xp.int32(0)
    return while_loop(pending, step, start)[0] < depth


def front_of_set(points: Array, mask: Array) -> Array:
    """`is_nondominated` of one minimised set."""
    (n, m), counted = points.shape, mask & ~has_nan(points)
    if n <= pairs_limit() or (m > 3 and per_backend(cpu=m > _MOST_RANKED, accelerator=True)):
        return front_by_pairs(points, counted)
    if m >= 3:
        grid = make_grid(points, xp.zeros(m, points.dtype), counted)
        order, place = grid.source, grid.place
        unbeaten = on_front(grid) if m == 3 else k_skyband(grid, 1)
    else:
        order, place = sort_rows(points, counted)
        last = take(stop_gradient(points[:, -1]), order)
        unbeaten = (shift(prefix_min(last), xp.inf) > last) | (xp.arange(n) == 0)
    return counted & take(take(unbeaten, _first_copies(points, order)[1]), place)
