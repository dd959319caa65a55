"""A checked call as a JAX program: its route, its chunks, and its cores or devices."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from moeahv_jax._backend.chunks import chunk_width, map_in_chunks
from moeahv_jax._backend.control import materialise
from moeahv_jax._backend.device import (
    Target,
    choose_target,
    current_target,
    on_accelerator,
    target_context,
)
from moeahv_jax._backend.numpy_backend import tree_map
from moeahv_jax._backend.scope import (
    batch_sharding,
    following_device,
    mesh_of,
    over_shards,
    with_backend,
)
from moeahv_jax._cache.disk import thread_settings
from moeahv_jax._cache.programs import ON_ONE_CORE, Program, prepare, recent_jit
from moeahv_jax._cache.recent import recall, remember
from moeahv_jax._geometry.work import PastWorkLimit
from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.objectives import flip
from moeahv_jax._util.parallel import at_once, core_count
from moeahv_jax.indicators._inputs import Call, padded_size, run_in_numpy

T = TypeVar("T")


class _Plan(NamedTuple):
    function: Any
    options: tuple[tuple[str, Any], ...]
    axes: tuple[int, ...]
    working: np.dtype
    returned: np.dtype
    width: int


@with_backend
@following_device
def _map_sets(plans: tuple[_Plan, ...], arrays: list[Array], maximize: Any, shared: Any) -> Any:
    """The kernel's results for all sets. The last of the arrays is the mask."""
    (*values, mask), plan = arrays, plans[-1] if on_accelerator() else plans[0]
    values = [array.astype(plan.working) for array in values]
    arrays = [*(a if maximize is None else flip(a, maximize) for a in values), mask]
    batches = [a.shape[: a.ndim - axes] for a, axes in zip(arrays, plan.axes, strict=True)]
    batch = jnp.broadcast_shapes(*batches)

    def kernel(*one_set: Array) -> Any:
        return plan.function(*one_set, *shared, **dict(plan.options))

    def flatten(array: Array, axes: int) -> Array:
        core = array.shape[array.ndim - axes :]
        return jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)

    def finish(result: Array) -> Array:
        result = result.reshape(batch + result.shape[bool(batch) :])
        return result.astype(plan.returned) if result.dtype == plan.working else result

    if not batch:
        return jax.tree.map(finish, kernel(*arrays))
    flat = [flatten(array, axes) for array, axes in zip(arrays, plan.axes, strict=True)]
    return jax.tree.map(finish, map_in_chunks(kernel, flat, plan.width))


def indicator(
    arrays: list[Array],
    mask: Any,
    maximize: Any,
    shared: Any,
    *,
    plans: tuple[_Plan, ...],
    split: Any,
) -> Any:
    """The program itself. It has a plan for each alternative of the target."""
    arrays = [*arrays, jnp.ones(arrays[0].shape[-2], bool) if mask is None else mask]
    return over_shards(functools.partial(_map_sets, plans), split, plans[0].axes)(
        arrays, maximize, shared
    )


def _arguments(call: Call, awaited: bool = False) -> tuple[Any, ...]:
    # JAX may read a NumPy array after the call has returned, so it gets a copy unless we wait.
    passed: Any = np.asarray if awaited else np.array
    arrays = [passed(a, call.dtype) if isinstance(a, np.ndarray) else a for a in call.arrays]
    flags = (passed(a) if isinstance(a, np.ndarray) else a for a in (call.mask, call.maximize))
    return arrays, *flags, call.shared


def _at_precision(call: Call, function: Callable[[], T]) -> T:
    if call.dtype == jax.dtypes.canonicalize_dtype(call.dtype):
        return function()
    with jax.core.eval_context(), jax.enable_x64(True):
        return function()


def call_again(program: Program, call: Call, wait: bool = False) -> Any:
    """The results of a call like the one that the program was found for."""
    results = _at_precision(call, lambda: program(*_arguments(call, wait)))
    return jax.block_until_ready(results) if wait else results


def _plan(call: Call, returned: np.dtype, target: Target) -> _Plan:
    n, m, k = call.sizes
    with target_context(target):
        # The rows of a second set are only queries of a reduction, with a few numbers each.
        width = chunk_width(n + k, call.kernel.scratch(n, m, k) + k * (32 + 8 * m))
    return _Plan(call.kernel.function, call.options, call.axes, call.dtype, returned, width)


def _static(call: Call, returned: np.dtype) -> dict[str, Any]:
    plans = tuple(_plan(call, returned, target) for target in current_target().alternatives())
    return {"plans": plans, "split": batch_sharding([*call.arrays, call.mask], call.axes)}


@with_backend
def program_for_one_core(call: Call, returned: np.dtype, key: Hashable) -> Program:
    """The program of a concrete call, for a thread of a CPU whose other cores are busy too."""
    static = _static(call, returned)
    found = _at_precision(call, lambda: prepare(indicator, _arguments(call), static, ON_ONE_CORE)())
    return found if key is None else remember(key, found)


@with_backend
def _launch(call: Call, returned: np.dtype, key: Hashable) -> Any:
    static = _static(call, returned)
    if is_traced(call.arrays[0]):
        call = call._replace(arrays=[materialise(call.arrays[0]), *call.arrays[1:]])
    arguments = _arguments(call)
    if is_traced(arguments) or not mesh_of(arguments).empty or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return recent_jit(indicator, arguments, static)(*arguments)
    program = prepare(indicator, arguments, static)()
    return (program if key is None else remember(key, program))(*arguments)


def launch(call: Call, returned: np.dtype, key: Hashable = None) -> Any:
    """The kernel's results for all sets, in the call's dtype. A `key` remembers the program."""
    return _at_precision(call, lambda: _launch(call, returned, key))


# A concrete batch on all cores of a CPU: each thread runs one program on its own part of the sets.
#
# XLA itself would split each small operation of our loops between threads, which only costs time.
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


# The route of a checked call: NumPy, a program for a padded size, or one for its own shape.
#
# The route follows from the arguments alone, never from earlier calls.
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
    backend = os.environ.get("MOEAHV_KERNELS"), on_one_core
    place = backend, jax.default_device.value, jax.sharding.get_abstract_mesh()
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


def _launch_remembered(call: Call, returned: np.dtype) -> Any:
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
        return jax.device_get(_launch_remembered(call, returned))
    return in_parts(call, count, compiled_for)


def dispatch(call: Call, traced: bool, rounded: bool = True) -> Any:
    """The results as JAX arrays.

    The sets of points decide the precision. 64-bit and integer ones are worked on in float64 even
    with x64 off, where only the result is `rounded`; traced values cannot be widened in that way.
    """
    returned = jax.dtypes.canonicalize_dtype(call.dtype) if rounded else call.dtype
    if traced:
        return launch(call._replace(dtype=returned), returned)
    resident = _resident(call)
    sharded = any(isinstance(array.sharding, NamedSharding) for array in resident)
    if sharded or os.environ.get("MOEAHV_KERNELS"):
        return _launch_remembered(call, returned)

    def finished(values: Any) -> Any:
        return as_results(values, call) if rounded else values

    if call.is_small:
        return finished(run_in_numpy(call))
    # Padding or splitting an array that is on a device would itself be compiled for each size.
    on_device = resident and choose_target(resident).accelerator
    if on_device or not jax.sharding.get_abstract_mesh().empty:
        return _launch_remembered(call, returned)
    n = call.sizes[0]
    if n and padded_size(n) > n and math.prod(call.batch) <= _MOST_PADDED_SETS:
        with contextlib.suppress(PastWorkLimit):  # The set itself may still be within it.
            results = _on_cores(_padded(call, padded_size(n)), returned)
            return finished(call.kernel.unpad(results, n) if call.kernel.unpad else results)
    if part_count(call) > 1:
        return finished(_on_cores(call, returned))
    return _launch_remembered(call, returned)
