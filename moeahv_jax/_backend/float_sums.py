"""Float sums by index whose order is fixed, and the gather whose derivative they are.

CUDA runs a scatter-add by atomic additions, in an order that changes from call to call. JAX also
makes one of every gather that it differentiates. So the two are a primitive here, each the
transpose of the other.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from moeahv_jax._backend.common import FEW_LANES
from moeahv_jax._backend.pairs import sum_of_stack
from moeahv_jax._backend.scope import vary_over, varying_axes


def _sums_by_pairs(values: Array, index: Array, wanted: Array) -> Array:
    """For each wanted index, the sum of the rows that have it."""
    match = (index[:, None] == wanted[None]).reshape(len(index), -1, *[1] * (values.ndim - 1))
    return sum_of_stack(jnp.where(match, values[:, None], 0))


def _sums_of_sorted(values: Array, index: Array, slots: int) -> Array:
    """Sum within blocks. Only a block's last run may go on, and those are summed in turn."""
    if len(index) <= FEW_LANES:
        return _sums_by_pairs(values, index, lax.iota(jnp.int32, slots))
    extra, shape = -len(index) % FEW_LANES, values.shape[1:]
    index = jnp.pad(index, (0, extra), constant_values=slots).reshape(-1, FEW_LANES)
    values = jnp.pad(values, [(0, extra)] + [(0, 0)] * len(shape)).reshape(*index.shape, *shape)
    sums = jax.vmap(_sums_by_pairs)(values, index, index)
    ends = jnp.where(index[:, :-1] != index[:, 1:], index[:, :-1], slots)
    ended = jnp.zeros((slots, *shape), values.dtype).at[ends].set(sums[:, :-1], mode="drop")
    return ended + _sums_of_sorted(sums[:, -1], index[:, -1], slots)


def _sums(values: Array, index: Array, slots: int) -> Array:
    if min(slots, len(index)) <= FEW_LANES:
        return _sums_by_pairs(values, index, lax.iota(jnp.int32, slots))
    index, order = lax.sort((index, lax.iota(jnp.int32, len(index))), num_keys=1)
    return _sums_of_sorted(_gathered(values, order), index, slots)


def _gathered(values: Array, index: Array, mode: str = "promise_in_bounds") -> Array:
    return values.at[index].get(mode=mode, fill_value=0, wrap_negative_indices=False)


def _evaluate(values: Array, index: Array, *, sums: bool, slots: int, in_range: bool) -> Array:
    """All axes of `index` but the last are batches."""
    function: Callable[..., Array] = (
        functools.partial(_sums, slots=slots)
        if sums
        else functools.partial(_gathered, mode="promise_in_bounds" if in_range else "fill")
    )
    for _ in range(index.ndim - 1):
        function = jax.vmap(function)
    return function(values, index)


def _result_type(values: Any, index: Any, *, sums: bool, slots: int, in_range: bool) -> Any:
    rows = slots if sums else index.shape[-1]
    return values.update(shape=(*index.shape[:-1], rows, *values.shape[index.ndim :]))


def _transposed(cotangent: Any, _values: Any, index: Array, *, sums: bool, **options: Any) -> Any:
    return _by_index.bind(ad.instantiate_zeros(cotangent), index, sums=not sums, **options), None


def _batched(arguments: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    fronts = (
        batching.bdim_at_front(a, axis, size) for a, axis in zip(arguments, axes, strict=True)
    )
    return _by_index.bind(*fronts, **options), 0


_by_index = Primitive("by_index")
_by_index.def_impl(_evaluate)
_by_index.def_abstract_eval(_result_type)
ad.defjvp(_by_index, lambda tangent, _, index, **o: _by_index.bind(tangent, index, **o), None)
ad.primitive_transposes[_by_index] = _transposed
batching.primitive_batchers[_by_index] = _batched
mlir.register_lowering(_by_index, mlir.lower_fun(_evaluate, multiple_results=False))


def _bind(values: Array, index: Array, **options: Any) -> Array:
    return _by_index.bind(*vary_over(varying_axes([values, index]), (values, index)), **options)


def sums_by_index(values: Array, index: Array, slots: int) -> Array:
    """For each of the slots, the sum of the rows with that index. Higher indices are dropped."""
    return _bind(values, index, sums=True, slots=slots, in_range=False)


def rows_by_index(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range."""
    rows = _bind(values, index.ravel(), sums=False, slots=len(values), in_range=True)
    return rows.reshape(*index.shape, *values.shape[1:])
