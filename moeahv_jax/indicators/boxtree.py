"""Any number of objectives: a walk over the tree of local upper bounds.

Sweep the first objective. In the others, the space that the rows so far leave undominated is what
lies below their *local upper bounds*, each of which has one defining row per objective. A bound
lasts until the first row below it, its *killer*. That row then takes the place of one defining
row to form a new bound, wherever it lies beyond all the other defining rows in that objective
(Klamroth, Lacour and Vanderpooten). So every bound has one parent, and stands for one box.

A stack holds the bounds still to visit, and they are visited a block at a time. The time follows
the number of boxes that the set really has, and the memory is linear in the depth of the tree.

For contributions, a killed bound also goes on as if its killer, the *owner*, were absent. The
boxes of that subtree, cut down to what the owner dominates, are the owner's alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core.loops import count_of, materialise, positions, take, until_settled
from moeahv_jax.indicators.grid import Boxes, Grid, rank_dtype
from moeahv_jax.indicators.work import most_boxes

T = TypeVar("T")


class Block(NamedTuple):
    """Bounds, as the boxes that stay undominated from their birth to their killer."""

    free: Boxes
    killer: Array  # (m, block) ranks; the first is its row, and n if there is none.
    owner: Array  # (m, block) likewise.

    def above(self, corner: Array) -> list[Array]:
        """The lower corners of the boxes, cut down to what `corner` dominates."""
        return [jnp.maximum(a, b) for a, b in zip(self.free.lower, corner, strict=True)]


def _block_size(n: int, m: int) -> int:
    expected = n * 4 ** (m - 3)
    return min(most_boxes(n, m), 32 if expected < 1000 else 128 if expected < 10_000 else 512)


def _rank_table(grid: Grid) -> Array:
    """(m, n + m) ranks: the rows, "no row", and for each later objective a row at its reference."""
    n, m = len(grid.counted), len(grid.ranks)
    extra = jnp.where(jnp.eye(m, dtype=bool), n, -1).astype(jnp.int32)
    return jnp.concatenate([jnp.stack(grid.ranks).astype(jnp.int32), extra], axis=1)


def _rows_below(grid: Grid) -> Array:
    """For each later objective and rank, the rows below it as bits: (m - 1, n + 1, words)."""
    n = len(grid.counted)
    rows = jnp.stack(grid.rows[1:])[:, :n]
    bit = take(grid.counted, rows).astype(jnp.uint32) << (rows & 31).astype(jnp.uint32)
    words = jnp.arange(-(-n // 32))[None, None]
    single = jnp.where((rows >> 5)[..., None] == words, bit[..., None], 0)
    return jnp.pad(jnp.cumsum(single, axis=1, dtype=jnp.uint32), ((0, 0), (1, 0), (0, 0)))


def _first_below(below: Array, upper: list[Array], absent: Array | None, n: int) -> Array:
    """The first row below each bound, or n."""
    bits = functools.reduce(jnp.bitwise_and, map(take, below, upper))
    offsets = 32 * jnp.arange(bits.shape[1], dtype=jnp.int32)[None]
    if absent is not None:
        own = jnp.uint32(1) << (absent & 31).astype(jnp.uint32)
        bits &= ~jnp.where((absent & ~31)[:, None] == offsets, own[:, None], 0)
    lowest_bit = lax.population_count(~bits & (bits - 1)).astype(jnp.int32)
    return jnp.where(bits == 0, n, offsets + lowest_bit).min(axis=1)


def walk(grid: Grid, visit: Callable[[T, Block], T], start: T, *, owners: bool = False) -> T:
    """Accumulate `visit` over all blocks of bounds."""
    n, m = len(grid.counted), len(grid.ranks)
    table, below, size = _rank_table(grid), _rows_below(grid), _block_size(n, m)
    # A bound is its defining row for each later objective, and then its owner.
    width = m - 1 + owners
    root = jnp.array([*range(n + 1, n + m), n][:width], rank_dtype(n + m))
    depth = min((n + 1) * size * width, most_boxes(n, m) * m) + size * (width + 1)

    def step(state: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        stack, height, total = state
        base = jnp.maximum(height - size, 0)
        bounds = materialise(lax.dynamic_slice_in_dim(stack, base, size).T.astype(jnp.int32))
        valid = jnp.arange(size) < height - base
        # definers[j][k] is the rank in objective j of the row that defines objective k + 1.
        definers = [take(ranks, bounds[: m - 1]) for ranks in table]
        upper = [definers[j][j - 1] for j in range(1, m)]
        absent = bounds[-1] if owners else jnp.full(size, n, jnp.int32)
        row = materialise(_first_below(below, upper, absent if owners else None, n))
        killer, owner = (jnp.stack([take(ranks, r) for ranks in table]) for r in (row, absent))
        lower = [definers[j][: j - 1].max(axis=0, initial=-1) for j in range(1, m)]
        free = Boxes([definers[0].max(axis=0), *lower], [row, *upper], valid)
        total = visit(total, Block(free, killer, owner))

        rivals = [jnp.delete(definers[j], j - 1, axis=0).max(axis=0) for j in range(1, m)]
        beyond = [killer[j] > jnp.maximum(rivals[j - 1], owner[j]) for j in range(1, m)]
        born = (jnp.stack(beyond + [absent == n] * owners) & (valid & (row < n))[None]).reshape(-1)
        replaced, parent = jnp.divmod(positions(born, born.size), size)
        children = jnp.where(
            jnp.arange(width)[None] == replaced[:, None],
            take(row, parent)[:, None],
            take(bounds.T, parent),
        )
        stack = lax.dynamic_update_slice_in_dim(stack, children.astype(stack.dtype), base, axis=0)
        return stack, base + count_of(born), total

    stack = jnp.broadcast_to(root, (depth, width))
    return until_settled(lambda state: state[1] > 0, step, (stack, jnp.int32(1), start))[2]
