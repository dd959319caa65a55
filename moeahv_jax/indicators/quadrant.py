"""The one query behind the kernels in rank space: the lowest values below a corner."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core.loops import fold, invert, lanes_for, map_in_chunks, min_at, take
from moeahv_jax.indicators.ordering import order_and_rank

PAIRS_LIMIT = 512
# The table has at most this many blocks a side.
_MOST_BLOCKS = 4096


def _merge(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    """The lowest `len(first)`, one or two, of two ascending lists."""
    lowest = jnp.minimum(first[0], second[0])
    if len(first) == 1:
        return [lowest]
    runner_up = jnp.minimum(first[1], jnp.maximum(first[0], second[0]))
    return [lowest, jnp.minimum(runner_up, second[1]) if len(second) > 1 else runner_up]


def _by_pairs(
    ranks: Sequence[Array], values: Array, corners: Sequence[Array], count: int, none: int
) -> list[Array]:
    def admit(lowest: list[Array], row: tuple[Sequence[Array], Array]) -> list[Array]:
        value = row[1]
        for rank, corner in zip(row[0], corners, strict=True):
            value = jnp.where(rank < corner, value, jnp.asarray(none, values.dtype))
        return _merge(lowest, [value])

    start = [jnp.full(corners[0].shape, none, values.dtype)] * count
    return fold(admit, start, (list(ranks), values))


def _within_blocks(a: Array, b: Array, values: Array, size: int, count: int, none: int) -> list[Array]:
    """Answers from the rows that share a row's block of `a`, and are lower in `a` and in `b`."""
    order = invert(a)
    b, values = (
        jnp.pad(take(column, order), (0, -len(a) % size), constant_values=none).reshape(-1, size)
        for column in (b, values)
    )
    place = jnp.arange(size, dtype=b.dtype)

    def one_block(b: Array, values: Array) -> list[Array]:
        return _by_pairs([place, b], values, [place, b], count, none)

    return [take(r.reshape(-1), a) for r in map_in_chunks(one_block, [b, values], lanes_for(size))]


def _across_blocks(a: Array, b: Array, values: Array, blocks: int, count: int, none: int) -> list[Array]:
    """Answers from the rows in lower blocks of both, given as block numbers, through a table."""
    a, b = a.astype(jnp.int32), b.astype(jnp.int32)
    cell, empty = a * blocks + b, jnp.full(blocks * blocks, none, values.dtype)
    table = [min_at(empty, cell, values)]
    if count == 2:
        table.append(min_at(empty, cell, jnp.where(values == take(table[0], cell), none, values)))

    def above(table: list[Array]) -> list[Array]:
        start = [empty[:blocks]] * count
        return lax.scan(lambda so_far, row: (_merge(so_far, row), so_far), start, table)[1]

    table = above([t.T for t in above([t.reshape(blocks, blocks) for t in table])])
    return [take(t.reshape(-1), b * blocks + a) for t in table]


def _by_blocks(a: Array, b: Array, values: Array, count: int, none: int) -> list[Array]:
    """Cut both axes into blocks. A quadrant is a rectangle of whole blocks and two thin strips."""
    n = len(values)
    size = max(min(256, 64 * math.ceil(math.sqrt(n) / 128)), 64 * math.ceil(n / _MOST_BLOCKS / 64))
    block_a, block_b = (lax.div(rank, jnp.asarray(size, rank.dtype)) for rank in (a, b))
    lowest = _across_blocks(block_a, block_b, values, -(-n // size), count, none)
    lowest = _merge(lowest, _within_blocks(a, b, values, size, count, none))
    return _merge(lowest, _within_blocks(b, block_a, values, size, count, none))


def lowest_below(
    ranks: Sequence[Array], values: Array, count: int = 1, corners: Sequence[Array] | None = None
) -> list[Array]:
    """For each corner, the one or two lowest `values` of rows strictly below it in all `ranks`.

    Each of `ranks` is a permutation of the `n` rows, and the corners are those rows unless given.
    The values are distinct but for `n`, which hides a row and is the answer where there is none.
    """
    n = len(values)
    if n <= PAIRS_LIMIT or len(ranks) != 2:
        return _by_pairs(ranks, values, corners or ranks, count, n)
    if corners is None:
        return _by_blocks(ranks[0], ranks[1], values, count, n)
    # The corners join as hidden rows, ahead of the rows that they tie with.
    a, b = (
        order_and_rank(jnp.concatenate(pair).astype(jnp.int32))[1]
        for pair in zip(corners, ranks, strict=True)
    )
    asked = len(corners[0])
    hidden = jnp.pad(values.astype(jnp.int32), (asked, 0), constant_values=n)
    return [r[:asked].astype(values.dtype) for r in _by_blocks(a, b, hidden, count, n)]
