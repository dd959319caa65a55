"""Ways to keep XLA from fusing a producer into its consumers."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend.device import on_accelerator
from moeahv_jax._backend.scope import vary_like_inputs

T = TypeVar("T")


def _through_branch(arrays: T) -> T:
    # The CPU compiler may drop an `optimization_barrier`, but no fusion crosses a conditional.
    always = lax.optimization_barrier(jnp.bool_(True))
    return lax.cond(always, lambda same: same, functools.partial(jax.tree.map, jnp.flip), arrays)


def materialise(arrays: T) -> T:
    """The arrays, computed once.

    XLA repeats a producer in each consumer, where it may round differently, so that a float can
    differ from itself: what is ranked or tested for equality must pass through here.
    """
    if on_accelerator():
        return lax.platform_dependent(
            vary_like_inputs(arrays), cpu=_through_branch, default=lax.optimization_barrier
        )
    return _through_branch(arrays)


def in_kernel_of_its_own(counts: Array) -> Array:
    """The same integers. A CPU does not merge a loop that holds this into one native function.

    In such a function, sums round otherwise than they do in separate kernels. It can hold no sort.
    """
    return counts if on_accelerator() else lax.sort(jnp.stack([counts, counts], axis=-1))[..., 0]


def vectorised(arrays: T) -> T:
    """The arrays, by kernels of their own on a CPU, where fusing would turn those scalar."""
    return arrays if on_accelerator() else _through_branch(arrays)
