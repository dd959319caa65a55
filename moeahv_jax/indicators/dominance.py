"""Pareto dominance: of pairs, of a set, and the sort into fronts."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core.loops import fold, take
from moeahv_jax.indicators.grid import make_grid
from moeahv_jax.indicators.inputs import Flags, Operand, Values, apply, as_array, has_nan
from moeahv_jax.indicators.ordering import sort_rows
from moeahv_jax.indicators.quadrant import PAIRS_LIMIT
from moeahv_jax.indicators.scans import prefix_min, shift
from moeahv_jax.indicators.volume3d import on_front

# Rows whose fronts are settled together, one after the other.
_BLOCK = 512


def no_worse(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """Weak dominance of `a` over `b`, each given as one array per objective."""
    return functools.reduce(jnp.logical_and, [p <= q for p, q in zip(a, b, strict=True)])


def beats(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """Dominance of `a` over `b`, each given as one array per objective."""
    return no_worse(a, b) & ~no_worse(b, a)


def front_by_pairs(points: Array, counted: Array) -> Array:
    """The counted rows that no other dominates, by comparing all pairs."""
    columns = list(lax.stop_gradient(points).T)
    # NaN is no worse than nothing, which saves a test of the mask for each pair.
    rivals = [jnp.where(counted, columns[0], jnp.nan), *columns[1:]]
    start = jnp.zeros(len(points), f"int{8 * points.dtype.itemsize}")
    return counted & (fold(lambda n, row: n + beats(row, columns), start, rivals) == 0)


def _first_copies(points: Array, order: Array) -> tuple[list[Array], Array]:
    """The columns in lexicographic order, and the place of each row's first duplicate."""
    columns = [take(column, order) for column in lax.stop_gradient(points).T]
    fresh = functools.reduce(jnp.logical_or, [c != shift(c, jnp.nan) for c in columns])
    return columns, -prefix_min(jnp.where(fresh, -jnp.arange(len(points), dtype=jnp.int32), 0))


def _depths(columns: list[Array], first: Array) -> Array:
    """The front of each sorted row: one behind that of its deepest dominator."""
    n = len(first)
    blocks = -(-n // _BLOCK)
    width = -(-n // blocks)
    index = jnp.arange(blocks * width, dtype=jnp.int32).reshape(blocks, width)
    first, *columns = (
        jnp.pad(a, (0, index.size - n)).reshape(index.shape) for a in (first, *columns)
    )

    def rows_of(block: Array | int) -> list[Array]:
        return [a[block] for a in (index, *columns[1:])]

    def settle(block: Array | int, depths: Array) -> Array:
        # A row dominates the later ones, past its duplicates, that are no better after column 0.
        lanes = [first[block] - 1, *rows_of(block)[1:]]

        def push(depth: Array, row: list[Array], behind: Array) -> Array:
            return jnp.maximum(depth, jnp.where(no_worse(row, lanes), behind + 1, 0))

        def from_earlier(other: Array, depth: Array) -> Array:
            return fold(lambda d, row: push(d, *row), depth, (rows_of(other), depths[other]))

        def from_within(depth: Array, row: list[Array]) -> tuple[Array, None]:
            return push(depth, row, take(depth, row[0] - block * width)), None

        depth = jnp.zeros(width, jnp.int32)
        if blocks > 1:
            depth = lax.fori_loop(0, block, from_earlier, depth)
        return depths.at[block].set(lax.scan(from_within, depth, rows_of(block))[0])

    start = jnp.zeros_like(index)
    depths = settle(0, start) if blocks == 1 else lax.fori_loop(0, blocks, settle, start)
    return depths.reshape(-1)[:n]


def rank_of_set(points: Array, mask: Array) -> Array:
    """`pareto_rank` of one minimised set."""
    n = len(points)
    if n == 0:
        return jnp.zeros(0, jnp.int32)
    counted = mask & ~has_nan(points)
    order, place = sort_rows(points, counted, tied=True)
    ranks = take(_depths(*_first_copies(points, order)), place)
    last = jnp.where(counted, ranks, 0).max() + 1
    return jnp.where(counted, ranks, jnp.where(mask, last, n))


def front_of_set(points: Array, mask: Array) -> Array:
    """`is_nondominated` of one minimised set."""
    (n, m), counted = points.shape, mask & ~has_nan(points)
    if n <= PAIRS_LIMIT or m > 3:
        return front_by_pairs(points, counted)
    if m == 3:
        grid = make_grid(points, jnp.zeros(3, points.dtype), counted)
        order, place, unbeaten = grid.source, grid.place, on_front(grid)
    else:
        order, place = sort_rows(points, counted)
        last = take(lax.stop_gradient(points[:, -1]), order)
        unbeaten = ~(shift(prefix_min(last), jnp.nan) <= last)
    return counted & take(take(unbeaten, _first_copies(points, order)[1]), place)


def _dominates(a: Array, b: Array, _mask: Array) -> Array:
    return beats(list(a[0]), list(b))


def dominates(a: Values, b: Values, *, maximize: Flags = False) -> Array:
    """Whether `a` is no worse than `b` in every objective and better in one.

    `a` and `b` are `(..., m)` and broadcast, so `dominates(f[:, None], f[None])` is the matrix of
    all pairs. A point with NaN neither dominates nor is dominated.

    >>> bool(dominates([1, 2], [1, 3]))
    True
    """
    first = as_array("a", a)
    first = first[..., None, :] if first.ndim else first
    return apply(_dominates, first, Operand("b", b, 1), mask=None, maximize=maximize)


def pareto_rank(points: Values, *, mask: Values | None = None, maximize: Flags = False) -> Array:
    """Each row's front: 0 if nothing dominates it, 1 if only front 0 does, and so on.

    Duplicates share a front. Unmasked rows with NaN form one more front after the last, which is
    never front 0. Masked rows get `n`.

    Args:
        points: `(..., n, m)`; leading axes are batches.
        mask: `(..., n)`, true where a row counts.
        maximize: one flag, or one per objective.

    Returns:
        `(..., n)` integers.

    >>> pareto_rank([[1, 2], [1, 3], [0, 5], [2, 4]]).tolist()
    [0, 1, 0, 2]
    """
    return apply(rank_of_set, points, mask=mask, maximize=maximize)


def is_nondominated(
    points: Values, *, mask: Values | None = None, maximize: Flags = False
) -> Array:
    """Which rows no other row dominates, as `(..., n)` flags.

    All copies of a non-dominated row are true. Masked rows and rows with NaN are false and
    dominate nothing. The arguments are those of `pareto_rank`.

    >>> is_nondominated([[1, 2], [1, 3], [1, 2]]).tolist()
    [True, False, True]
    """
    return apply(front_of_set, points, mask=mask, maximize=maximize)
