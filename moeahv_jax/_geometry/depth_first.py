"""A CPU's walk over the box tree: one bound at a time, in a native loop that fills a block.

Whole blocks of bounds would leave it idle places at the top and the bottom of every tree, and have
each bound read a bit of every row. A single bound reads only those from its birth to its killer.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from moeahv_jax._backend.scope import backend_rule
from moeahv_jax._backend.sweeps import entry, natively, scalar_while, with_entry
from moeahv_jax._geometry.boxtree import Block, Bounds, Tables, Tree, Worklist
from moeahv_jax._geometry.killers import Bands, lowest_bit


def _killer(tree: Tree, bounds: Bounds) -> Array:
    """The first row after a bound's birth that is below it, or n."""
    n, bands, table = tree.n, Bands.of(tree.n), tree.tables.below.ravel()
    # The next bands up give a few rows too many, and never too few.
    edges = [rank + (1 << bands.shift) - 1 >> bands.shift for rank in bounds.upper]
    starts = [
        ((bounds.tree * bands.number + edge) * len(edges) + k) * bands.words
        for k, edge in enumerate(edges)
    ]

    def bits(word: Array) -> Array:
        return functools.reduce(jnp.bitwise_and, [entry(table, at + word) for at in starts])

    def candidate_after(row: Array) -> Array:
        word, skipped = row + 1 >> 5, (row + 1 & 31).astype(jnp.uint32)
        word, found = scalar_while(
            lambda at: at[1] == 0,
            lambda at: (at[0] + 1, bits(at[0] + 1)),
            (word, bits(word) >> skipped << skipped),
        )
        return 32 * word + lowest_bit(found)

    def is_outside(row: Array) -> Array:
        ranks = tree.ranks_of(bounds.tree, row)[0][1:]
        beyond = (rank >= corner for rank, corner in zip(ranks, bounds.upper, strict=True))
        return functools.reduce(jnp.logical_or, beyond)

    birth = functools.reduce(jnp.maximum, bounds.definers[0][: len(edges)])
    if tree.owners:
        birth = jnp.where(bounds.rows[-1] < n, jnp.maximum(birth, bounds.rows[-1]), birth)
    first = candidate_after(birth)
    return scalar_while(is_outside, candidate_after, first) if bands.shift else first


def _fill(tree: Tree, size: int, stack: Worklist) -> tuple[Worklist, list[Array], Array]:
    """The stack after up to `size` bounds; their words, followed by their killers; their number."""

    def top(stack: Worklist) -> list[Array]:
        return [entry(column, stack.height - 1) for column in stack.words]

    def step(state: tuple[Worklist, list[Array], Array, list[Array]]) -> Any:
        (columns, height, visited), taken, count, words = state
        bounds, height = tree.unpack(words), height - 1
        killer = _killer(tree, bounds)
        # Each is written in any case, and kept only by moving on: a branch would be mispredicted.
        for born, child in zip(*tree.children(bounds, killer), strict=True):
            columns = [with_entry(c, height, word) for c, word in zip(columns, child, strict=True)]
            height += born
        taken = [with_entry(t, count, new) for t, new in zip(taken, [*words, killer], strict=True)]
        count += bounds.rows[-1] < tree.n if tree.owners else 1
        stack = Worklist(columns, height, visited + 1)
        return stack, taken, count, top(stack)

    blank = [*(jnp.zeros(size, jnp.uint32) for _ in stack.words), jnp.zeros(size, jnp.int32)]
    start = stack, blank, jnp.int32(0), top(stack)
    return scalar_while(lambda s: (s[0].height > 0) & (s[2] < size), step, start)[:3]


def take_one_by_one(tree: Tree, stack: Worklist, size: int) -> tuple[Worklist, Block]:
    """Take bounds off the stack and push their children, until they fill a block."""

    @sequential_vmap
    @backend_rule
    def fill(tables: Tables, stack: Worklist) -> tuple[Worklist, list[Array], Array]:
        return natively(lambda t, s: _fill(tree.with_tables(t, entry), size, s), tables, stack)

    stack, (*words, killers), count = fill(tree.tables, stack)
    return stack, tree.block(tree.unpack(words), killers, jnp.arange(size) < count)
