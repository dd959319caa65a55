"""Sweeps that take one row at a time through a search structure, for large sets on a CPU.

They keep the rules of `native.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from moeahv_jax._backend.barriers import vectorised
from moeahv_jax._backend.common import merge_lowest
from moeahv_jax._backend.native import entry, natively, scalar_while, with_entry
from moeahv_jax._backend.scope import scoped_rule

T = TypeVar("T")


def _each_row(n: int, step: Callable[[Array, T], T], start: T) -> T:
    def sweep(start: T) -> T:
        first = jnp.int32(0), start
        return scalar_while(lambda s: s[0] < n, lambda s: (s[0] + 1, step(*s)), first)[1]

    return natively(sweep, start)


@sequential_vmap
@scoped_rule
def order_by_digits(digits: Array, starts: Array, order: Array) -> Array:
    """One pass of a radix sort: each entry of `order` goes to the next free place of its digit."""

    def move(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        free, moved, place = state
        free = with_entry(free, entry(digits, k), place + 1)
        return free, with_entry(moved, place, entry(order, k)), entry(free, entry(digits, k + 1))

    return _each_row(len(order), move, (starts, jnp.zeros_like(order), entry(starts, digits[0])))[1]


def _first_front(beaten_in: Callable[[Array], Array], fronts: Array) -> Array:
    """By bisection: what a front beats, every earlier front beats too."""

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (span[0] + span[1]) >> 1
        beaten = beaten_in(middle)
        return lax.select(beaten, middle + 1, span[0]), lax.select(beaten, span[1], middle)

    return scalar_while(lambda span: span[0] < span[1], halve, (jnp.int32(0), fronts))[0]


def _fronts_by_lowest(y: Array) -> Array:
    """A front is known by its lowest y."""

    def place(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lowest, fronts, count = state
        own = entry(y, row)
        front = _first_front(lambda k: entry(lowest, k) < own, count)
        return (
            with_entry(lowest, front, own),
            with_entry(fronts, row, front),
            lax.max(count, front + 1),
        )

    return _each_row(len(y), place, (jnp.zeros_like(y), jnp.zeros_like(y), jnp.int32(0)))[1]


def _fronts_by_trees(y: Array, z: Array) -> Array:
    """A front is a priority search tree: a heap in z, whose branches follow the bits of y.

    Each row is a node, and n is the empty tree. The children of row k are `links[2 k]` and
    `links[2 k + 1]`, and after all of those come the fronts' roots.
    """
    n = len(y)
    none, roots, top_bit = jnp.int32(n), 2 * n + 2, jnp.int32(1 << max(n - 1, 1).bit_length() - 1)
    y, z = vectorised((jnp.append(y, none), jnp.append(z, none)))

    def place(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        links, fronts, count = state
        own_y, own_z = entry(y, row), entry(z, row)

        def search(at: tuple[Array, Array]) -> tuple[Array, Array]:
            """Down the path of y. All of a left branch beside it is lower in y."""
            node, bit = at
            right = own_y & bit != 0
            found = (entry(y, node) < own_y) | (right & (entry(z, entry(links, 2 * node)) < own_z))
            onward = lax.select(found, none + 1, entry(links, 2 * node + right))
            return lax.select(entry(z, node) < own_z, onward, none), bit >> 1

        def beaten_in(front: Array) -> Array:
            return (
                scalar_while(lambda at: at[0] < n, search, (entry(links, roots + front), top_bit))[
                    0
                ]
                > n
            )

        def visiting(links: Array, slot: Array, bit: Array, held: Array) -> tuple[Array, ...]:
            node = entry(links, slot)
            return links, slot, bit, held, node, entry(links, 2 * node), entry(links, 2 * node + 1)

        def sink(at: tuple[Array, ...]) -> tuple[Array, ...]:
            """The lower of two rows takes the place, with its children, and the other goes on."""
            links, slot, bit, held, node, left, right = at
            swap = entry(z, held) < entry(z, node)
            stays, goes = lax.select(swap, held, node), lax.select(swap, node, held)
            links = with_entry(
                with_entry(with_entry(links, slot, stays), 2 * stays, left), 2 * stays + 1, right
            )
            return visiting(links, 2 * stays + (entry(y, goes) & bit != 0), bit >> 1, goes)

        front = _first_front(beaten_in, count)
        links = scalar_while(
            lambda at: at[3] < n, sink, visiting(links, roots + front, top_bit, row)
        )[0]
        return links, with_entry(fronts, row, front), lax.max(count, front + 1)

    start = jnp.full(roots + n, none), jnp.zeros(n, jnp.int32), jnp.int32(0)
    return _each_row(n, place, start)[1]


@sequential_vmap
@scoped_rule
def fronts_in_sweep(ranks: Sequence[Array]) -> Array:
    """Each row's front, if it is beaten by the earlier rows that are lower in all `ranks`.

    Those are one or two permutations, in int32.
    """
    return (_fronts_by_lowest if len(ranks) == 1 else _fronts_by_trees)(*vectorised(ranks))  # type: ignore[operator]


def lowest_in_sweep(ranks: Array, values: Array, bounds: Array) -> list[Array]:
    """For each of a row's `bounds`, the two lowest values of earlier rows of a lower rank.

    The bounds are `(n, k)`, and so is each answer. The values are distinct but for n, which stands
    for none. Entry i of a Fenwick tree holds the lowest of the `i & -i` ranks that end at i - 1.
    """
    n, k = bounds.shape

    @sequential_vmap
    @scoped_rule
    def sweep(ranks: Array, values: Array, bounds: Array) -> list[Array]:
        none = jnp.int32(n)

        def one_row(row: Array, state: tuple[list[Array], list[Array]]) -> Any:
            (tree, answers), value = state, entry(values, row)

            def gather(at: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
                return at[0] & (at[0] - 1), merge_lowest(at[1], [entry(t, at[0]) for t in tree])

            def visiting(tree: list[Array], node: Array) -> tuple[list[Array], Array, list[Array]]:
                return tree, node, [entry(t, node) for t in tree]

            def lower(at: tuple[list[Array], Array, list[Array]]) -> Any:
                (tree, node, _), held = at, merge_lowest(at[2], [value])
                tree = [with_entry(t, node, one) for t, one in zip(tree, held, strict=True)]
                return visiting(tree, node + (node & -node))

            first = entry(ranks, row) + 1
            for place in (row * k + asked for asked in range(k)):
                start = entry(bounds, place), [none] * 2
                found = scalar_while(lambda at: at[0] > 0, gather, start)[1]
                answers = [with_entry(a, place, one) for a, one in zip(answers, found, strict=True)]
                first += found[0] >> 31  # It adds 0, and makes the writes wait for these reads.
            # An entry that stays as it is hides the value from all that cover it.
            tree = scalar_while(
                lambda at: (at[1] <= n) & (value < at[2][-1]), lower, visiting(tree, first)
            )[0]
            return tree, answers

        start = [jnp.full(n + 1, none)] * 2, [jnp.zeros_like(bounds)] * 2
        return _each_row(n, one_row, start)[1]

    flat = [array.astype(jnp.int32).ravel() for array in (ranks, values, bounds)]
    return [answers.reshape(n, k) for answers in sweep(*vectorised(flat))]
