"""Applying a kernel to the user's sets: in NumPy without JAX, or by way of `dispatch.py`."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from moeahv_jax._backend.numpy_forms import tree_map
from moeahv_jax._util.arrays import in_jax, is_traced, numpy_form, own_transfers
from moeahv_jax._util.signs import flip
from moeahv_jax.indicators._dispatch.float_range import check_range
from moeahv_jax.indicators._dispatch.inputs import Call, checked_call
from moeahv_jax.indicators._dispatch.thinning import thin
from moeahv_jax.indicators._dispatch.work_limit import within_limit

_dispatch = in_jax("moeahv_jax.indicators._dispatch.dispatch", "dispatch")
_as_results = in_jax("moeahv_jax.indicators._dispatch.dispatch", "as_results")
_numpy_results = in_jax("moeahv_jax.indicators._dispatch.dispatch", "numpy_results")
_called_once: ContextVar[bool] = ContextVar("called_once", default=False)
# About what it takes to compile a kernel.
_COMPILE_SECONDS = 2.0


@contextlib.contextmanager
def called_once() -> Iterator[None]:
    """Calls that are made here are compiled only if NumPy would take longer than the compiler."""
    token = _called_once.set(True)
    try:
        yield
    finally:
        _called_once.reset(token)


def run_in_numpy(call: Call) -> Any:
    """The kernel's results for all sets."""
    with numpy_form():
        *arrays, mask = call.broadcast()
        arrays = [*(a if call.maximize is None else flip(a, call.maximize) for a in arrays), mask]

        def of_set(*one_set: np.ndarray) -> Any:
            return call.kernel.function(*one_set, *call.shared, **dict(call.options))

        if not call.batch:
            return tree_map(np.asarray, of_set(*arrays))
        results = [of_set(*(a[index] for a in arrays)) for index in np.ndindex(call.batch)]
    return tree_map(lambda *parts: np.reshape(parts, call.batch + np.shape(parts[0])), *results)


def _on_host(call: Call) -> Any:
    """The results in NumPy, at the sets' own precision."""
    once = _called_once.get() and call.numpy_seconds < _COMPILE_SECONDS
    if once or (call.is_small and not os.environ.get("MOEAHV_KERNELS")):
        return run_in_numpy(call)
    return _numpy_results(call)


def apply(*arguments: Any, progress: bool | None = None, **options: Any) -> Any:
    """Check the arguments, which are those of `checked_call`, and map the kernel over the sets."""
    with own_transfers():
        call = checked_call(*arguments, **options)
        if is_traced(call.arrays, call.mask, call.maximize, call.shared):
            return _dispatch(call, True)
        check_range(call, results := _results(call, progress))
    return results if call.has_jax_arrays else tree_map(lambda array: array[()], results)


def _results(call: Call, progress: bool | None) -> Any:
    """Those of a concrete call. They are JAX arrays only if an argument is one."""
    if (thinned := thin(call)) is None:
        return _dispatch(call, False) if call.has_jax_arrays else _on_host(call)
    if call.has_jax_arrays and thinned.needs_no_restoring():
        return _dispatch(thinned.call, False)
    results = thinned.restore(within_limit(thinned.call, _on_host, progress))
    return _as_results(results, call) if call.has_jax_arrays else results
