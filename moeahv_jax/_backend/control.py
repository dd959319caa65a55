"""Loops, branches and barriers that stay lazy under vmap and typed under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from moeahv_jax._backend.device import on_accelerator
from moeahv_jax._backend.scope import vary_like_inputs

T = TypeVar("T")


def scan(step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any, **options: Any) -> Any:
    """`lax.scan`."""

    def typed(carry: T, row: Any) -> tuple[T, Any]:
        carry, output = step(carry, row)
        return vary_like_inputs(carry), output

    return lax.scan(typed, vary_like_inputs(start), rows, **options)


def repeat(count: Any, step: Callable[[Any, T], T], start: T, **options: Any) -> T:
    """`lax.fori_loop` from 0 to `count`."""
    return lax.fori_loop(
        0,
        count,
        lambda k, carry: vary_like_inputs(step(k, carry)),
        vary_like_inputs(start),
        **options,
    )


def branch(flag: Array, chosen: Callable[..., T], other: Callable[..., T], *operands: Any) -> T:
    """`lax.cond`."""
    return lax.cond(
        flag,
        lambda *a: vary_like_inputs(chosen(*a)),
        lambda *a: vary_like_inputs(other(*a)),
        *operands,
    )


def scan_large(step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any) -> Any:
    """`scan` of a step that takes much memory, and no more under `grad`.

    The backward pass does each step again. JAX would also lift the step's constant broadcasts out
    of the loop, where they are stored, were it not for a branch, which is always taken.
    """
    again = jax.jit(jax.checkpoint(step))
    numbers = jnp.arange(jax.tree.leaves(rows)[0].shape[0])

    def never(*operands: Any) -> Any:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), again.eval_shape(*operands))

    return scan(lambda c, row: branch(row[0] >= 0, again, never, c, row[1]), start, (numbers, rows))


@custom_vmap
def batch_max(value: Array) -> Array:
    """A flag or a count itself; under vmap, its unbatched maximum over the batch."""
    return value


@batch_max.def_vmap
def _batch_max_of_batch(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_max(value.any() if value.dtype == bool else value.max(initial=0)), False


def select(flag: Array, chosen: T, other: T) -> T:
    """`jnp.where` for one flag and two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, other)


def update_if(flag: Array, update: Callable[[T], T], value: T, *, cheap: bool = False) -> T:
    """`update(value)` where the flag is set, else `value`.

    Unlike `lax.cond` on a batched flag, this skips work that no element needs. An accelerator
    does a `cheap` update, one of a few kernels, sooner than it can decide to skip it.
    """
    if cheap and on_accelerator():
        return select(flag, update(value), value)
    return branch(batch_max(flag), lambda v: select(flag, update(v), v), lambda v: v, value)


def while_loop(pending: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """A while loop whose `step` leaves a finished state as it is.

    Then vmap need not copy the whole state to hold finished elements still.
    """
    return lax.while_loop(
        lambda state: batch_max(pending(state)),
        lambda state: vary_like_inputs(step(state)),
        vary_like_inputs(start),
    )


def _through_branch(arrays: T) -> T:
    # The CPU compiler may drop an `optimization_barrier`, but no fusion crosses a conditional.
    always = lax.optimization_barrier(jnp.bool_(True))
    return lax.cond(always, lambda same: same, lax.optimization_barrier, arrays)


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


def fusion_barrier(arrays: T) -> T:
    """The arrays, by kernels of their own on a CPU, where fusing would turn those scalar."""
    return arrays if on_accelerator() else _through_branch(arrays)
