"""The query behind the box tree: the first row below a corner, in all objectives but the first.

The ranks of each objective are cut into at most a few hundred *bands*. A table holds, as bits, the
rows below each band, so its size is linear in the rows. The lowest bit of an AND of its entries is
the first row below a corner that lies on the bands' edges. In a small set a band is one rank, and
that is the answer. In a large one, the rows in the corner's own bands are compared one by one.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from moeahv_jax._backend.primitives import add_at, population_count, running_sums, take
from moeahv_jax._geometry.grid import Grid
from moeahv_jax._util.arrays import Array, xp

_MOST_BANDS = 512


class Bands(NamedTuple):
    """The sizes of the table for `n` rows. Row `n`, which stands for none, is below every band."""

    shift: int  # A band has 2**shift ranks.
    number: int
    words: int

    @classmethod
    def of(cls, n: int) -> "Bands":
        shift = (n // _MOST_BANDS).bit_length()
        return cls(shift, (n >> shift) + 2, n // 32 + 1)


def table_bytes(n: int, m: int) -> int:
    """The size of `rows_below` and `rows_in_bands` for one set."""
    bands = Bands.of(n)
    in_bands = n * Packing([n] * m).words if bands.shift else 0
    return 4 * (m - 1) * (bands.number * bands.words + in_bands)


def rows_below(grid: Grid) -> Array:
    """For each band, the words of the rows below it in each later objective."""
    n, later = len(grid.counted), len(grid.ranks) - 1
    bands, rows = Bands.of(n), xp.arange(n + 1, dtype=xp.int32)
    ranks = xp.stack(grid.ranks[1:]).astype(xp.int32)
    above = xp.concatenate([(ranks >> bands.shift) + 1, xp.zeros((later, 1), xp.int32)], axis=1)
    entries = above * later + xp.arange(later, dtype=xp.int32)[:, None]
    bits = xp.append(grid.counted, True).astype(xp.uint32) << (rows & 31).astype(xp.uint32)
    table = add_at(
        xp.zeros(bands.number * later * bands.words, xp.uint32),
        (entries * bands.words + (rows >> 5)[None]).ravel(),
        xp.tile(bits, later),
    )
    return running_sums(table.reshape(bands.number, -1))


def rows_in_bands(grid: Grid) -> list[Array]:
    """For each band and later objective, the packed ranks of its rows. A small set needs none."""
    n, m = len(grid.counted), len(grid.ranks)
    bands = Bands.of(n)
    if not bands.shift:
        return []
    places = xp.minimum(xp.arange(bands.number << bands.shift), n).reshape(bands.number, 1, -1)
    rows = take(xp.concatenate(grid.rows[1:]), places + (n + 1) * xp.arange(m - 1)[None, :, None])
    ranks = [xp.append(own, own.dtype.type(n)) for own in map(grid.visible, range(m))]
    return [take(word, rows) for word in Packing([n] * m).pack(ranks)]


def lowest_bit(word: Array) -> Array:
    """The place of the lowest set bit."""
    return population_count(~word & (word - 1)).astype(xp.int32)


def first_below(
    below: Array, in_bands: list[Array], n: int, tree: Array, upper: Sequence[Array], owner: Array
) -> Array:
    """For each corner, the first row of its set that is below it, other than its `owner`; or n.

    The tables are those of all sets, with one entry for each set, band and objective in turn.
    """
    bands, later = Bands.of(n), len(upper)
    entries = [
        (tree * bands.number + (rank >> bands.shift)) * later + k for k, rank in enumerate(upper)
    ]
    bits = functools.reduce(xp.bitwise_and, [take(below, entry) for entry in entries])
    offsets = 32 * xp.arange(bands.words, dtype=xp.int32)[None]
    own = xp.uint32(1) << (owner & 31).astype(xp.uint32)
    bits &= ~xp.where((owner & ~31)[:, None] == offsets, own[:, None], 0)
    first = xp.where(bits == 0, n, offsets + lowest_bit(bits)).min(axis=1)
    if not in_bands:
        return first
    nearby = [take(word, xp.stack(entries, axis=1)).reshape(len(tree), -1) for word in in_bands]
    rows, *ranks = Packing([n] * (later + 1)).unpack(nearby)
    lower = [rank < corner[:, None] for rank, corner in zip(ranks, upper, strict=True)]
    inside = functools.reduce(xp.logical_and, lower, rows != owner[:, None])
    return xp.minimum(first, xp.where(inside, rows, n).min(axis=1))


class Packing:
    """The places of some numbers, none of which is negative or above its `largest`."""

    def __init__(self, largest: Sequence[int]) -> None:
        self._fields, word, shift = [], 0, 0
        for bits in (value.bit_length() for value in largest):
            if shift + bits > 32:
                word, shift = word + 1, 0
            self._fields.append((word, shift % 32, (1 << bits) - 1))
            shift += bits
        self.words = word + 1

    def pack(self, numbers: Sequence[Array]) -> list[Array]:
        words: dict[int, Array] = {}
        for number, (word, shift, _) in zip(numbers, self._fields, strict=True):
            moved = number.astype(xp.uint32) << shift
            words[word] = words[word] | moved if word in words else moved
        return list(words.values())

    def unpack(self, words: Sequence[Array]) -> list[Array]:
        return [(words[k] >> shift & mask).astype(xp.int32) for k, shift, mask in self._fields]
