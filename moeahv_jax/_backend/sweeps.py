"""Native loops, and the sweeps through search structures that a CPU runs in them.

`natively` asks for that. Such a loop must hold no scatter and no sort. So it reads and writes
single entries of arrays, and `vmap` must not give its batch elements indices of their own.

XLA also copies a whole array unless it can see that every read comes before the write. So a loop
that writes does its reading at the end of the pass before, and hands the values on in its state.

With several cores, XLA gives a native loop up if two independent operations of its body each touch
an array of 256 kB, however little of it they read. It does not compare operations across calls, so
each read, write and inner loop is a call of its own, which LLVM then inlines.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from moeahv_jax._backend.control import fusion_barrier
from moeahv_jax._backend.scope import backend_rule, vary_like_inputs

T = TypeVar("T")


def _as_call(function: Callable[..., T], *arguments: Any, **attributes: str) -> T:
    results = jax.jit(lambda *a: function(*a))(*arguments)
    return set_xla_metadata(results, inlineable="false", **attributes)


def natively(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` of integers, in one thread and as one native function."""
    return _as_call(function, *arguments, xla_cpu_small_call="true")


def entry(array: Array, index: Array) -> Array:
    """`array[index]`. XLA clamps every index, and an unsigned one from one side only."""
    return _as_call(
        lambda a, i: lax.dynamic_index_in_dim(a, jnp.uint32(i), keepdims=False), array, index
    )


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """The array with one new entry. The old one is used up."""
    return _as_call(
        lambda a, v, i: lax.dynamic_update_index_in_dim(a, v, jnp.uint32(i), 0), array, value, index
    )


def scalar_while(pending: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""

    def loop(start: T) -> T:
        return lax.while_loop(pending, lambda state: vary_like_inputs(step(state)), start)

    return _as_call(loop, vary_like_inputs(start))


# Sweeps that take one row at a time through a search structure, for large sets on a CPU.
def _each_row(n: int, step: Callable[[Array, T], T], start: T) -> T:
    def sweep(start: T) -> T:
        first = jnp.int32(0), start
        return scalar_while(lambda s: s[0] < n, lambda s: (s[0] + 1, step(*s)), first)[1]

    return natively(sweep, start)


@sequential_vmap
@backend_rule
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
    y, z = fusion_barrier((jnp.append(y, none), jnp.append(z, none)))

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
@backend_rule
def fronts_in_sweep(ranks: Sequence[Array]) -> Array:
    """Each row's front, if it is beaten by the earlier rows that are lower in all `ranks`.

    Those are one or two permutations, in int32.
    """
    return (_fronts_by_lowest if len(ranks) == 1 else _fronts_by_trees)(*fusion_barrier(ranks))  # type: ignore[operator]
