"""Loops that a CPU runs as one native function, where XLA would make a call of each operation.

`natively` asks for that. Such a loop must hold no scatter and no sort. So it reads and writes
single entries of arrays, and `vmap` must not give its lanes indices of their own.

XLA also copies a whole array unless it can see that every read comes before the write. So a loop
that writes does its reading at the end of the pass before, and hands the values on in its state.

With several cores, XLA gives a native loop up if two independent operations of its body each touch
an array of 256 kB, however little of it they read. It does not compare operations across calls, so
each read, write and inner loop is a call of its own, which LLVM then inlines.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from moeahv_jax._backend.scope import vary_like_inputs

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
