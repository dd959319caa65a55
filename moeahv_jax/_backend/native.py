"""Loops that a CPU runs as one native function, where XLA would make a call of each operation.

XLA does so by itself if a pass over a loop's body touches less than a kilobyte, and `natively` asks
for it. Such a loop must hold no scatter and no sort. So it reads and writes single entries of
arrays, and `vmap` must not give its lanes indices of their own.

XLA also copies a whole array unless it can see that every read comes before the write. So a loop
that writes does its reading at the end of the pass before, and hands the values on in its state.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from moeahv_jax._backend.scope import vary_like_inputs

T = TypeVar("T")


def natively(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` of integers, in one thread and as one native function."""
    results = jax.jit(lambda *a: function(*a))(*arguments)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def entry(array: Array, index: Array) -> Array:
    """`array[index]`. XLA clamps every index, and an unsigned one from one side only."""
    return lax.dynamic_index_in_dim(array, jnp.uint32(index), keepdims=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """The array with one new entry. The old one is used up."""
    return lax.dynamic_update_index_in_dim(array, value, jnp.uint32(index), 0)


def scalar_while(pending: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    return lax.while_loop(
        pending, lambda state: vary_like_inputs(step(state)), vary_like_inputs(start)
    )
