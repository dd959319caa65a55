"""Ways to keep XLA from fusing a producer into its consumers."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend.device import on_accelerator
from moeahv_jax._backend.loops import branch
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


def isolated(counter: Array, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` in a loop with this counter, with the bits that it has on its own.

    A CPU's compiler would lift some of its work out of the loop, share some with the code beside
    it, and merge the loop into one native function. Each of those changes how sums are rounded. A
    branch that is always taken prevents the first two, and a sort in its condition the third.
    """
    if on_accelerator():
        return function(*arguments)
    traced = jax.jit(lambda: function(*arguments))

    def never() -> T:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced.eval_shape())

    return branch(lax.sort(jnp.stack([counter, 0]))[1] >= 0, traced, never)


def vectorised(arrays: T) -> T:
    """The arrays, by kernels of their own on a CPU, where fusing would turn those scalar."""
    return arrays if on_accelerator() else _through_branch(arrays)
