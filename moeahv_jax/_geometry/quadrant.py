"""The one query behind the kernels in rank space: the lowest values below a corner."""

import math
from collections.abc import Sequence

from moeahv_jax._backend.common import LOWEST, merge_lowest
from moeahv_jax._backend.primitives import (
    divide,
    inner_width,
    invert,
    map_in_chunks,
    min_at,
    per_backend,
    prefix_lowest,
    rank_integers,
    reduce_pairs,
    scan_lowest,
    take,
)
from moeahv_jax._util.arrays import Array, xp


def pairs_limit() -> int:
    """The most rows for which comparing all pairs is the fastest way to answer the query."""
    return per_backend(cpu=512, accelerator=2048)


def lowest_by_pairs(
    ranks: Sequence[Array], values: Array, corners: Sequence[Array], count: int, none: int
) -> list[Array]:
    """`lowest_below` by comparing every row with every corner."""

    def value_below(row: tuple[Sequence[Array], Array]) -> Array:
        value = row[1]
        for rank, corner in zip(row[0], corners, strict=True):
            value = xp.where(rank < corner, value, xp.asarray(none, values.dtype))
        return value

    # Whole vector registers of corners leave no scalar remainder.
    asked, register = (
        len(corners[0]),
        per_backend(cpu=32 // corners[0].dtype.itemsize, accelerator=1, numpy=1),
    )
    if asked % register:
        corners = [xp.pad(corner, (0, -asked % register)) for corner in corners]
    start = [xp.full(corners[0].shape, none, values.dtype)] * count
    return [r[:asked] for r in reduce_pairs(LOWEST, value_below, start, (list(ranks), values))]


def _in_blocks(order: Array, size: int, none: int, *columns: Array) -> list[Array]:
    """Columns in an order, as rows of `size`."""
    padding = (0, -len(order) % size)
    return [
        xp.pad(take(c, order), padding, constant_values=none).reshape(-1, size) for c in columns
    ]


def _within_blocks(b: Array, values: Array, count: int, none: int) -> list[Array]:
    """Answers from the earlier rows of a row's own block that are lower in `b`."""
    place = xp.arange(b.shape[1], dtype=b.dtype)

    def one_block(b: Array, values: Array) -> list[Array]:
        return lowest_by_pairs([place, b], values, [place, b], count, none)

    return map_in_chunks(
        one_block, [b, values], per_backend(cpu=inner_width(len(place)), accelerator=len(b))
    )


def _across_blocks(bins: Array, values: Array, count: int, none: int) -> list[Array]:
    """Answers from the rows of earlier blocks that are in lower bins. There are as many of each."""
    empty = xp.full(len(bins) + 1, none, values.dtype)

    def by_bin(block: tuple[Array, Array]) -> list[Array]:
        # Entry k is for bin k - 1, so a running minimum covers the bins below.
        bins, values = block
        lowest = [min_at(empty, bins + 1, values)]
        if count == 2:
            others = xp.where(values == take(lowest[0], bins + 1), none, values)
            lowest.append(min_at(empty, bins + 1, others))
        return lowest

    def answers(earlier: list[Array], block: tuple[Array, Array]) -> list[Array]:
        return [take(lowest, block[0]) for lowest in prefix_lowest(earlier)]

    return scan_lowest(by_bin, answers, [empty] * count, (bins, values))


def _by_blocks(a: Array, b: Array, values: Array, count: int, none: int) -> list[Array]:
    """Cut both axes into blocks. A quadrant is a rectangle of whole blocks and two thin strips."""
    n = len(values)
    # The strips cost `size` a row, and the rectangles n / size**2.
    size = 64 * math.ceil(max(min(math.sqrt(n) / 128, 4), n ** (1 / 3) / 26))
    # An accelerator holds all rectangles at once, so there must be no more than 16 a row.
    size = max(size, per_backend(cpu=0, accelerator=64 * math.ceil(math.sqrt(n) / 256)))
    unit = xp.asarray(size, a.dtype)
    b_by_a, values_by_a = _in_blocks(invert(a), size, none, b, values)
    bins = divide(xp.minimum(b_by_a, n - 1), unit)
    by_a = merge_lowest(
        _across_blocks(bins, values_by_a, count, none),
        _within_blocks(b_by_a, values_by_a, count, none),
    )
    blocks_by_b, values_by_b = _in_blocks(invert(b), size, none, divide(a, unit), values)
    by_b = _within_blocks(blocks_by_b, values_by_b, count, none)
    return merge_lowest(
        [take(r.reshape(-1), a) for r in by_a], [take(r.reshape(-1), b) for r in by_b]
    )


def lowest_below(
    ranks: Sequence[Array], values: Array, count: int = 1, corners: Sequence[Array] | None = None
) -> list[Array]:
    """For each corner, the one or two lowest `values` of rows strictly below it in all `ranks`.

    Each of `ranks` is a permutation of the `n` rows, and the corners are those rows unless given.
    The values are distinct but for `n`, which hides a row and is the answer where there is none.
    """
    n = len(values)
    if n <= pairs_limit() or len(ranks) != 2:
        return lowest_by_pairs(ranks, values, corners or ranks, count, n)
    if corners is None:
        return _by_blocks(ranks[0], ranks[1], values, count, n)
    # The corners join as hidden rows, ahead of the rows that they tie with.
    a, b = (
        rank_integers(xp.concatenate(pair).astype(xp.int32))
        for pair in zip(corners, ranks, strict=True)
    )
    asked = len(corners[0])
    hidden = xp.pad(values.astype(xp.int32), (asked, 0), constant_values=n)
    return [r[:asked].astype(values.dtype) for r in _by_blocks(a, b, hidden, count, n)]
