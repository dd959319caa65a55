"""Control flow and indexing in the forms that XLA runs fast and that stay lazy under vmap."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# Rows that one pass over the accumulator takes in. More rows only add compile time.
_UNROLL = 4


def fold(step: Callable[[T, Any], T], start: T, rows: Any) -> T:
    """Accumulate `step(total, row)` over the leading axis of `rows`.

    This is how every all-pairs reduction is written. On a CPU it is some thirty times faster than
    reducing a broadcast n x n array, which it never stores.
    """
    count = len(jax.tree.leaves(rows)[0])
    # A remainder would be compiled as a second copy of the step.
    unroll = next((u for u in (_UNROLL, 5, 7, 6) if count % u == 0), _UNROLL)
    if not count:
        return start

    # Under vmap, a scan over the rows would first transpose each of their arrays.
    def take_in(k: Array, total: T) -> T:
        def entry(a: Array) -> Array:
            return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)

        return step(total, jax.tree.map(entry, rows))

    return lax.fori_loop(0, count, take_in, start, unroll=unroll)


def count_of(flags: Array) -> Array:
    """The number of set flags.

    XLA compiles a plain sum as three kernels, and one of two operands as a single kernel.
    """
    ones, zero = flags.astype(jnp.int32), jnp.int32(0)
    total, seen = lax.reduce(
        (ones, ones), (zero, zero), lambda a, b: (a[0] + b[0], a[1] | b[1]), (0,)
    )
    return total * seen


@custom_vmap
def most_of_lanes(value: Array) -> Array:
    """A flag or a count itself; under vmap, its unbatched maximum over the lanes."""
    return value


@most_of_lanes.def_vmap
def _most_of_lanes_batched(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return most_of_lanes(value.max(initial=0)), False


def select(flag: Array, chosen: T, other: T) -> T:
    """`jnp.where` for one flag and two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, other)


def update_if(flag: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where the flag is set, else `value`.

    Unlike `lax.cond` on a batched flag, this skips the work when no lane needs it.
    """
    return lax.cond(most_of_lanes(flag), lambda v: select(flag, update(v), v), lambda v: v, value)


def materialise(arrays: T) -> T:
    """The arrays, computed by kernels of their own.

    XLA fuses a producer into its consumer even where that stops it from being vectorised. It also
    repeats a producer in each consumer, where it may round differently, so that a float can differ
    from itself: what is ranked or tested for equality must pass through here. Some versions drop
    an `optimization_barrier` before they fuse, but no fusion crosses a conditional.
    """
    always = lax.optimization_barrier(jnp.bool_(True))
    return lax.cond(always, lambda same: same, functools.partial(jax.tree.map, jnp.flip), arrays)


def until_settled(pending: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """A while loop whose `step` leaves a finished state as it is.

    That spares vmap from copying the whole state to hold finished lanes still.
    """
    return lax.while_loop(lambda state: most_of_lanes(pending(state)), step, start)


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range."""
    return (
        jnp.asarray(values)
        .at[index.astype(jnp.int32)]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def invert(permutation: Array) -> Array:
    """The inverse permutation: ranks from an order, or an order from ranks."""
    index = jnp.arange(len(permutation), dtype=jnp.int32)
    return index.at[permutation.astype(jnp.int32)].set(
        index, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def add_at(totals: Array, index: Array, values: Array) -> Array:
    """`totals` with `values` added at `index`; indices past the end are dropped."""
    return totals.at[index.astype(jnp.int32)].add(values, mode="drop", wrap_negative_indices=False)


def min_at(lowest: Array, index: Array, values: Array) -> Array:
    """`lowest`, lowered to `values` at `index`; indices past the end are dropped."""
    return lowest.at[index.astype(jnp.int32)].min(values, mode="drop", wrap_negative_indices=False)


def set_before(flags: Array) -> Array:
    """How many flags are set before each. Counting bits in words beats XLA's cumulative sum."""
    rows = jnp.pad(flags, (0, -len(flags) % 32)).reshape(-1, 32)
    bit = np.uint32(1) << np.arange(32, dtype=np.uint32)[None]
    words = jnp.where(rows, bit, np.uint32(0)).sum(axis=1, dtype=jnp.uint32)
    totals = lax.population_count(words)
    before = (jnp.cumsum(totals, dtype=jnp.uint32) - totals)[:, None]
    counts = before + lax.population_count(words[:, None] & (bit - 1))
    return counts.reshape(-1)[: len(flags)].astype(jnp.int32)


def positions(flags: Array, count: int) -> Array:
    """Where the first `count` set flags are; 0 for those that are missing."""
    slots = jnp.where(flags, set_before(flags), count)
    return add_at(jnp.zeros(count, jnp.int32), slots, jnp.arange(len(flags), dtype=jnp.int32))


def lanes_for(rows: int) -> int:
    """How many sets of so many rows to work on at once.

    On a CPU it is what fits the cache, and on an accelerator what bounds the memory.
    """
    return max(1, (4096 if jax.default_backend() == "cpu" else 1 << 20) // max(rows, 1))


def _in_chunks(of_stacked: Callable[..., T], arguments: Any, width: int) -> T:
    count = len(jax.tree.leaves(arguments)[0])
    if count <= width:
        return of_stacked(*arguments)
    # A width that divides the batch spares a padded copy of it.
    width = next((w for w in range(width, width // 2, -1) if count % w == 0), width)
    chunks = -(-count // width)
    width = -(-count // chunks)

    def split(array: Array) -> Array:
        padding = [(0, chunks * width - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(chunks, width, *array.shape[1:])

    results = lax.map(lambda chunk: of_stacked(*chunk), jax.tree.map(split, arguments))
    return jax.tree.map(lambda r: r.reshape(chunks * width, *r.shape[2:])[:count], results)


def map_in_chunks(function: Callable[..., T], arguments: Any, width: int) -> T:
    """vmap `function(*arguments)` over the leading axis, at most `width` lanes at a time."""
    if min(len(jax.tree.leaves(arguments)[0]), width) == 1:
        return lax.map(lambda one: function(*one), arguments)
    return _in_chunks(jax.vmap(function), arguments, width)


def pool_lanes(of_stacked: Callable[..., T], width: int) -> Callable[..., T]:
    """A function of stacked arguments as one of single ones. vmap stacks up to `width` of them."""

    def of_one(*arguments: Any) -> T:
        results = of_stacked(*jax.tree.map(lambda a: a[None], arguments))
        return jax.tree.map(lambda r: r[0], results)

    if width == 1:
        return of_one
    pooled = custom_vmap(of_one)

    @pooled.def_vmap
    def of_lanes(lanes: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        arguments = jax.tree.map(
            lambda own, a: a if own else lax.broadcast(a, (lanes,)), tuple(batched), arguments
        )
        results = _in_chunks(of_stacked if lanes else jax.vmap(of_one), arguments, width)
        return results, jax.tree.map(lambda _: True, results)

    # JAX derives a wrong batching rule for derivatives, so they are taken of single lanes.
    differentiable = jax.custom_jvp(pooled.__call__)
    differentiable.defjvp(functools.partial(jax.jvp, of_one))
    return differentiable
