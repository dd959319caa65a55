"""The longest chain that ends at each row, for rows that are sorted along their partial order.

Rows are settled a block at a time. Within a block a CPU takes the rows one after the other. An
accelerator lengthens all chains at once until none grows, so its passes follow the longest.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.common import MAX
from moeahv_jax._backend.control import repeat, scan, while_loop
from moeahv_jax._backend.device import on_accelerator, per_backend
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import reduce_pairs
from moeahv_jax._backend.scans import prefix_min

Precedes = Callable[[list[Array], list[Array]], Array]


def _extended(precedes: Precedes, rows: list[Array], queries: list[Array], lengths: Array) -> Array:
    """The length of each query's chain through one row, or 0."""
    return jnp.where(precedes(rows, queries), lengths + 1, 0)


def _through(
    precedes: Precedes, rows: list[Array], lengths: Array, queries: list[Array], start: Array
) -> Array:
    """The longest chain of each query, given those of some rows."""
    return reduce_pairs(
        MAX, lambda row: _extended(precedes, row[0], queries, row[1]), start, (rows, lengths)
    )


def _row_by_row(precedes: Precedes, rows: list[Array], queries: list[Array], start: Array) -> Array:
    def push(lengths: Array, entry: tuple[Array, list[Array]]) -> tuple[Array, None]:
        longer = _extended(precedes, entry[1], queries, take(lengths, entry[0]))
        return jnp.maximum(lengths, longer), None

    return scan(push, start, (jnp.arange(len(start), dtype=jnp.int32), rows))[0]


def _all_at_once(
    precedes: Precedes, rows: list[Array], queries: list[Array], start: Array
) -> Array:
    def lengthen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths = _through(precedes, rows, state[0], queries, state[0])
        return lengths, (lengths > state[0]).any()

    # Neighbours that form a chain are a head start, which settles a total order at once.
    links = jnp.pad(precedes([r[:-1] for r in rows], [c[1:] for c in queries]), (1, 0))
    index = jnp.arange(len(start), dtype=jnp.int32)
    head = -prefix_min(jnp.where(links, 0, -index))
    start = jnp.maximum(start, take(start, head) + index - head)
    return while_loop(lambda state: state[1], lengthen, (start, jnp.bool_(True)))[0]


def longest_chains(precedes: Precedes, rows: list[Array], queries: list[Array]) -> Array:
    """For each row, the most rows that precede it and each other.

    `rows` and `queries` hold each row's columns as the first and as the second argument of
    `precedes`, which must be false unless the first row is the earlier one.
    """
    n = len(rows[0])
    blocks = -(-n // per_backend(cpu=512, accelerator=8192))
    width = -(-n // blocks)
    # Copies of the last row come too late to matter.
    rows, queries = jax.tree.map(
        lambda a: jnp.pad(a, (0, blocks * width - n), mode="edge").reshape(blocks, width),
        (rows, queries),
    )

    def settle(block: Array | int, lengths: Array) -> Array:
        own_rows, own_queries = jax.tree.map(lambda a: a[block], (rows, queries))

        def from_block(other: Array, start: Array) -> Array:
            return _through(precedes, [a[other] for a in rows], lengths[other], own_queries, start)

        start = jnp.zeros(width, jnp.int32)
        if blocks > 1 and on_accelerator():
            start = _through(
                precedes, [a.ravel() for a in rows], lengths.ravel(), own_queries, start
            )
        elif blocks > 1:
            start = repeat(block, from_block, start)
        within = _all_at_once if on_accelerator() else _row_by_row
        return lengths.at[block].set(within(precedes, own_rows, own_queries, start))

    start = jnp.zeros((blocks, width), jnp.int32)
    return (settle(0, start) if blocks == 1 else repeat(blocks, settle, start)).ravel()[:n]
