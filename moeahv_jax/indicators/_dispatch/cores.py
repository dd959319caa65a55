"""A concrete batch on all cores of a CPU: each thread runs one program on its own part of the sets.

XLA itself would split each small operation of our loops between threads, which only costs time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.device import choose_target
from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.processes import core_count
from moeahv_jax._util.signs import flip
from moeahv_jax._util.threads import at_once
from moeahv_jax.indicators._dispatch.inputs import Call, Kernel

# A part that NumPy would do in less time than this does not repay its thread.
_LEAST_SECONDS = 0.005


def part_count(call: Call) -> int:
    """The number of threads for a call whose arrays can be read on the host."""
    if choose_target().accelerator or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return 1
    return int(
        max(1, min(core_count(), math.prod(call.batch), call.numpy_seconds / _LEAST_SECONDS))
    )


def in_parts(call: Call, count: int, compiled_for: Callable[[Call], Callable[[Call], Any]]) -> Any:
    """The results in NumPy. All parts have one shape, so the last may overlap the one before."""
    sets = math.prod(call.batch)
    size = -(-sets // count)
    starts = [min(start, sets - size) for start in range(0, sets, size)]

    def split(array: Any, axes: int) -> list[Any]:
        if array is None or array.ndim == axes:
            return [array] * len(starts)
        core = array.shape[-axes:]
        flat = np.broadcast_to(np.asarray(array), call.batch + core).reshape(sets, *core)
        return [flat[start : start + size] for start in starts]

    def joined(*results: Array) -> np.ndarray:
        whole = np.empty((sets, *results[0].shape[1:]), results[0].dtype)
        for start, result in zip(starts, results, strict=True):
            whole[start : start + size] = result
        return whole.reshape(call.batch + whole.shape[1:])

    each = zip(*map(split, [*call.arrays, call.mask], call.axes), strict=True)
    parts = [call._replace(arrays=arrays, mask=mask, batch=(size,)) for *arrays, mask in each]
    return jax.tree.map(joined, *at_once(compiled_for(parts[0]), parts))


def _value_and_gradient(*arguments: Array, of: Callable[..., Array], **options: Any) -> Any:
    return jax.value_and_grad(functools.partial(of, **options))(*arguments)


def is_eager_derivative(call: Call) -> bool:
    """Whether a batch of numbers is differentiated by its points alone, outside any `jit`."""
    points, *operands = call.arrays
    if not call.kernel.scalar or is_traced(operands, call.mask, call.maximize, call.shared):
        return False
    known = points.to_concrete_value()
    if known is None or (isinstance(known, jax.Array) and len(known.devices()) > 1):
        return False
    return not choose_target([known]).accelerator and points.shape[:-2] == call.batch


def by_own_gradients(call: Call, dispatch: Callable[[Call, bool], Any]) -> Array:
    """The results of such a call, whose derivative is a concrete call too, and so has all cores."""
    options = (("of", call.kernel.function), *call.options)
    both = call._replace(
        kernel=Kernel(_value_and_gradient, scratch=call.kernel.scratch), options=options
    )

    def on(points: Array) -> Any:
        return dispatch(both._replace(arrays=[points, *call.arrays[1:]]), is_traced(points))

    values = jax.custom_jvp(lambda points: on(points)[0])

    @values.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slopes = on(*primals)
        change = tangents[0] if call.maximize is None else flip(tangents[0], call.maximize)
        return value, jnp.sum(slopes * change.astype(slopes.dtype), axis=(-2, -1))

    return values(call.arrays[0])
