"""A kernel as a JAX program: over the batch in chunks, and over the devices that hold its sets."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.barriers import materialise
from moeahv_jax._backend.chunks import lanes_for, map_in_chunks
from moeahv_jax._backend.device import Target, current_target, on_accelerator, target_context
from moeahv_jax._backend.scope import following_device, mesh_of, scoped
from moeahv_jax._backend.sharding import batch_sharding, over_shards
from moeahv_jax._cache.programs import ON_ONE_CORE, Program, prepare, recent_jit
from moeahv_jax._cache.recent import remember
from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.signs import flip
from moeahv_jax.indicators._dispatch.inputs import Call, first_rows
from moeahv_jax.indicators._dispatch.traced_thinning import on_relevant_rows, should_thin

T = TypeVar("T")


class _Plan(NamedTuple):
    function: Any
    options: tuple[tuple[str, Any], ...]
    axes: tuple[int, ...]
    working: np.dtype
    returned: np.dtype
    lanes: int
    thinning: tuple[int, bool] | None  # The kernel's depth, and whether each row has a result.


@scoped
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

    if plan.thinning is not None:
        kernel = functools.partial(on_relevant_rows, kernel, *plan.thinning)

    def flatten(array: Array, axes: int) -> Array:
        core = array.shape[array.ndim - axes :]
        return jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)

    def finish(result: Array) -> Array:
        result = result.reshape(batch + result.shape[bool(batch) :])
        return result.astype(plan.returned) if result.dtype == plan.working else result

    if not batch:
        return jax.tree.map(finish, kernel(*arrays))
    flat = [flatten(array, axes) for array, axes in zip(arrays, plan.axes, strict=True)]
    return jax.tree.map(finish, map_in_chunks(kernel, flat, plan.lanes))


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
    (n, m, k), depth, thinning = call.sizes, call.kernel.depth, None
    with target_context(target):
        # The rows of a second set are only lanes of a reduction, with a few numbers each.
        lanes = lanes_for(n + k, call.kernel.scratch(n, m, k) + k * (32 + 8 * m))
        if depth and is_traced(call.arrays) and should_thin(n, m):
            thinning = depth, call.kernel.unpad is first_rows
    function = call.kernel.function
    return _Plan(function, call.options, call.axes, call.dtype, returned, lanes, thinning)


def _static(call: Call, returned: np.dtype) -> dict[str, Any]:
    plans = tuple(_plan(call, returned, target) for target in current_target().alternatives())
    return {"plans": plans, "split": batch_sharding([*call.arrays, call.mask], call.axes)}


@scoped
def program_for_one_core(call: Call, returned: np.dtype, key: Hashable) -> Program:
    """The program of a concrete call, for a thread of a CPU whose other cores are busy too."""
    static = _static(call, returned)
    found = _at_precision(call, lambda: prepare(indicator, _arguments(call), static, ON_ONE_CORE)())
    return found if key is None else remember(key, found)


@scoped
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
