"""The route of a checked call: NumPy, a program for a padded size, or one for its own shape.

The route follows from the arguments alone, never from earlier calls.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from moeahv_jax._backend.device import choose_target
from moeahv_jax._backend.numpy_forms import tree_map
from moeahv_jax._cache.program_keys import thread_settings
from moeahv_jax._cache.recent import recall
from moeahv_jax._geometry.work import PastWorkLimit
from moeahv_jax.indicators._dispatch.apply import run_in_numpy
from moeahv_jax.indicators._dispatch.cores import (
    by_own_gradients,
    in_parts,
    is_eager_derivative,
    part_count,
)
from moeahv_jax.indicators._dispatch.inputs import Call, padded_size
from moeahv_jax.indicators._dispatch.launch import call_again, launch, program_for_one_core

_MOST_PADDED_SETS = 32


def _padded(call: Call, size: int) -> Call:
    """The call with further rows, which are masked."""
    points, n = np.asarray(call.arrays[0]), call.sizes[0]
    mask = np.ones(n, bool) if call.mask is None else np.asarray(call.mask)
    points = np.pad(points, [*[(0, 0)] * (points.ndim - 2), (0, size - n), (0, 0)])
    mask = np.pad(mask, [*[(0, 0)] * (mask.ndim - 1), (0, size - n)])
    return call._replace(arrays=[points, *call.arrays[1:]], mask=mask)


def _signature(call: Call, returned: np.dtype, on_one_core: bool = False) -> Hashable:
    """All that decides the program of a call, in much less time than it takes to find that."""
    if call.shared:
        return None
    arrays = [
        (a.shape, a.dtype, isinstance(a, jax.Array) and (a.sharding, a.committed, a.weak_type))
        for a in (*call.arrays, call.mask, call.maximize)
        if a is not None
    ]
    form = os.environ.get("MOEAHV_KERNELS"), on_one_core
    place = form, jax.default_device.value, jax.sharding.get_abstract_mesh()
    about = call.kernel.function, call.options, call.mask is None, call.dtype, returned
    return about, call.dropped_rows, *arrays, place, thread_settings()


def _resident(call: Call) -> list[jax.Array]:
    return [a for a in (*call.arrays, call.mask) if isinstance(a, jax.Array)]


def as_results(values: Any, call: Call) -> Any:
    """Results from NumPy as JAX arrays, on the device that the arguments are committed to."""
    device = next((array.sharding for array in _resident(call) if array.committed), None)
    returned = jax.dtypes.canonicalize_dtype(call.dtype)
    if isinstance(device, NamedSharding):
        device = NamedSharding(device.mesh, PartitionSpec())
    with np.errstate(over="ignore"):
        values = tree_map(
            lambda v: np.asarray(v, returned if v.dtype.kind == "f" else None), values
        )
    return jax.device_put(values, device)


def numpy_results(call: Call) -> Any:
    """The results of a concrete call in NumPy, at the sets' own precision, even within a `jit`."""
    with jax.core.eval_context():
        results = dispatch(call, False, rounded=False)
    # A view of a JAX array could not be written to.
    return tree_map(
        lambda r: r if isinstance(r, np.ndarray) and r.flags.writeable else np.array(r), results
    )


def _launch(call: Call, returned: np.dtype) -> Any:
    key = _signature(call, returned)
    program = recall(key)
    return launch(call, returned, key=key) if program is None else call_again(program, call)


def _on_cores(call: Call, returned: np.dtype) -> Any:
    """The results in NumPy, of a call whose arrays can be read on the host."""

    def compiled_for(part: Call) -> Callable[[Call], Any]:
        key = _signature(part, returned, on_one_core=True)
        program = recall(key) or program_for_one_core(part, returned, key)
        return functools.partial(call_again, program, wait=True)

    if (count := part_count(call)) == 1:
        return jax.device_get(_launch(call, returned))
    return in_parts(call, count, compiled_for)


def dispatch(call: Call, traced: bool, rounded: bool = True) -> Any:
    """The results as JAX arrays.

    The sets of points decide the precision. 64-bit and integer ones are worked on in float64 even
    with x64 off, where only the result is `rounded`; traced values cannot be widened in that way.
    """
    returned = jax.dtypes.canonicalize_dtype(call.dtype) if rounded else call.dtype
    if traced:
        call = call._replace(dtype=returned)
        if is_eager_derivative(call) and not call.is_small and part_count(call) > 1:
            return by_own_gradients(call, dispatch)
        return launch(call, returned)
    resident = _resident(call)
    sharded = any(isinstance(array.sharding, NamedSharding) for array in resident)
    if sharded or os.environ.get("MOEAHV_KERNELS"):
        return _launch(call, returned)

    def finished(values: Any) -> Any:
        return as_results(values, call) if rounded else values

    if call.is_small:
        return finished(run_in_numpy(call))
    # Padding or splitting an array that is on a device would itself be compiled for each size.
    on_device = resident and choose_target(resident).accelerator
    if on_device or not jax.sharding.get_abstract_mesh().empty:
        return _launch(call, returned)
    n = call.sizes[0]
    if n and padded_size(n) > n and math.prod(call.batch) <= _MOST_PADDED_SETS:
        with contextlib.suppress(PastWorkLimit):  # The set itself may still be within it.
            results = _on_cores(_padded(call, padded_size(n)), returned)
            return finished(jax.tree.map(lambda r: np.asarray(call.kernel.unpad(r, n)), results))
    if part_count(call) > 1:
        return finished(_on_cores(call, returned))
    return _launch(call, returned)
