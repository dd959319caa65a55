"""Batches in chunks: on a CPU what fits its cache, and on an accelerator what fits its memory."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from moeahv_jax._backend.control import scan, scan_large
from moeahv_jax._backend.device import current_target
from moeahv_jax._backend.scope import backend_rule

T = TypeVar("T")

_CACHED_ROWS = 4096
# The share of a device's memory that one call may take for scratch.
_SCRATCH_SHARE = 1 / 8


def scratch_budget() -> int:
    """The bytes that the elements of one chunk may take together on an accelerator."""
    return int(current_target().memory * _SCRATCH_SHARE)


def chunk_width(rows: int, scratch: int) -> int:
    """How many sets to work on at once, if each has so many rows and bytes of scratch."""
    if current_target().accelerator:
        return max(1, scratch_budget() // max(scratch, 1))
    return max(1, _CACHED_ROWS // max(rows, 1))


def inner_width(rows: int) -> int:
    """`chunk_width` within one set. It is fixed, so that the set's own scratch stays known."""
    return max(1, (1 << 18 if current_target().accelerator else _CACHED_ROWS) // max(rows, 1))


def _in_turn(function: Callable[[Any], T], chunks: Any, large: bool = False) -> T:
    loop = scan_large if large or current_target().accelerator else scan
    return loop(lambda _, chunk: (None, function(chunk)), None, chunks)[1]


def _in_symbolic_chunks(of_stacked: Callable[..., T], arguments: Any, width: int) -> T:
    """For a batch whose size is known only when an exported program is called."""
    count = jax.tree.leaves(arguments)[0].shape[0]
    width = jax.core.min_dim(count, width)
    chunks = jax.core.max_dim((count + width - 1) // width, 1)

    def of_chunk(number: Array) -> T:
        index = jnp.minimum(number * width + jnp.arange(width), count - 1)
        return of_stacked(*jax.tree.map(lambda array: array[index], arguments))

    results, index = _in_turn(of_chunk, jnp.arange(chunks)), jnp.arange(count)
    return jax.tree.map(lambda r: r[index // width, index % width], results)


def in_chunks(of_stacked: Callable[..., T], arguments: Any, width: int, large: bool = False) -> T:
    """A function of stacked arguments, on at most `width` of their rows at a time.

    A backward pass computes `large` chunks again, and so keeps the arrays of only one.
    """
    count = jax.tree.leaves(arguments)[0].shape[0]
    if jax.export.is_symbolic_dim(count):
        return _in_symbolic_chunks(of_stacked, arguments, width)
    if count <= width:
        return of_stacked(*arguments)
    # A width that divides the batch avoids a padded copy of it.
    width = next((w for w in range(width, width // 2, -1) if count % w == 0), width)
    chunks = -(-count // width)
    width = -(-count // chunks)

    def split(array: Array) -> Array:
        padding = [(0, chunks * width - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(chunks, width, *array.shape[1:])

    results = _in_turn(lambda chunk: of_stacked(*chunk), jax.tree.map(split, arguments), large)
    return jax.tree.map(lambda r: r.reshape(chunks * width, *r.shape[2:])[:count], results)


def map_in_chunks(function: Callable[..., T], arguments: Any, width: int) -> T:
    """vmap `function(*arguments)` over the leading axis, at most `width` elements at a time."""
    count = jax.tree.leaves(arguments)[0].shape[0]
    if count == 1:
        return lax.map(lambda one: function(*one), arguments)
    if width == 1:
        return _in_turn(lambda one: function(*one), arguments)
    return in_chunks(jax.vmap(function), arguments, width)


def map_sequentially(function: Callable[..., T]) -> Callable[..., T]:
    """A function without a derivative, of which a CPU takes one batch element at a time under vmap.

    None then waits for a loop of another, and no gather or scatter needs a batch index.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        in_turn = (
            function if current_target().accelerator else sequential_vmap(backend_rule(function))
        )
        return in_turn(*lax.stop_gradient(arguments))

    return call


def pool_batch(of_stacked: Callable[..., T], width: int) -> Callable[..., T]:
    """A function of stacked arguments as one of single ones. vmap stacks up to `width` of them."""

    @backend_rule
    def of_one(*arguments: Any) -> T:
        results = of_stacked(*jax.tree.map(lambda a: a[None], arguments))
        return jax.tree.map(lambda r: r[0], results)

    if width == 1 and current_target().accelerator:
        return of_one
    pooled = custom_vmap(of_one)

    @backend_rule
    def of_batch(size: int, batched: Any, *arguments: Any) -> T:
        arguments = jax.tree.map(
            lambda own, a: a if own else lax.broadcast(a, (size,)), tuple(batched), arguments
        )
        can_stack = size != 0 and not jax.export.is_symbolic_dim(size)
        return in_chunks(of_stacked if can_stack else jax.vmap(of_one), arguments, width)

    @pooled.def_vmap
    def all_batched(*arguments: Any) -> tuple[T, Any]:
        results = of_batch(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    # JAX derives a wrong batching rule for derivatives, so they are taken of single elements.
    differentiable = jax.custom_jvp(pooled.__call__)
    differentiable.defjvp(functools.partial(jax.jvp, of_one))
    return differentiable
