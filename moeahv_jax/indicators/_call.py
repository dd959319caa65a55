"""Applying a kernel to the user's sets, and refusing a result that its type cannot hold."""

import contextlib
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from moeahv_jax._backend.numpy_backend import tree_map
from moeahv_jax._util.arrays import in_jax, is_traced, own_transfers
from moeahv_jax.indicators._containers import Arguments, as_arrays, for_each_size
from moeahv_jax.indicators._inputs import Call, Kernel, Operand, checked_call, run_in_numpy
from moeahv_jax.indicators._thinning import thin
from moeahv_jax.indicators._work_limit import within_limit

_dispatch = in_jax("moeahv_jax.indicators._launch", "dispatch")
as_results = in_jax("moeahv_jax.indicators._launch", "as_results")
_numpy_results = in_jax("moeahv_jax.indicators._launch", "numpy_results")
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


def _on_host(call: Call) -> Any:
    """The results in NumPy, at the sets' own precision."""
    once = _called_once.get() and call.numpy_seconds < _COMPILE_SECONDS
    if once or (call.is_small and not os.environ.get("MOEAHV_KERNELS")):
        return run_in_numpy(call)
    return _numpy_results(call)


def results_of(call: Call, progress: bool | None) -> Any:
    """The kernel's results for all sets. They are JAX arrays only if an argument is one."""
    if call.is_traced:
        return _dispatch(call, True)
    if (thinned := thin(call)) is None:
        return _dispatch(call, False) if call.has_jax_arrays else _on_host(call)
    if call.has_jax_arrays and thinned.needs_no_restoring():
        return _dispatch(thinned.call, False)
    results = thinned.restore(within_limit(thinned.call, _on_host, progress))
    return as_results(results, call) if call.has_jax_arrays else results


def apply(
    kernel: Kernel,
    points: Any,
    *operands: Operand,
    mask: Any,
    maximize: Any,
    label: str = "points",
    progress: bool | None = None,
    route: Callable[[Call, bool | None], Any] = results_of,
    **options: Any,
) -> Any:
    """Check the arguments, which are those of `checked_call`, and map the kernel over the sets."""

    def of_arrays(given: Arguments) -> Any:
        flags = {"mask": given.mask, "maximize": given.maximize, "label": label}
        call = checked_call(kernel, given.points, *given.operands, **flags, **options)
        check_range(call, results := route(call, progress))
        return results if call.has_jax_arrays else tree_map(lambda array: array[()], results)

    with own_transfers():
        given = as_arrays(label, Arguments(points, operands, mask, maximize))
        return for_each_size(of_arrays, given, kernel.unpad)


def _logarithms(call: Call, at: np.ndarray) -> np.ndarray:
    """For some sets, the logarithms of the factors whose product sets the scale of a result."""
    points, *operands, mask = (array[at] for array in call.broadcast())
    if call.kernel.measures == "volume":
        sides = np.abs(operands[-1][:, None].astype(float) - points)
    else:
        sides, mask = np.abs(np.concatenate([points, *operands], axis=1), dtype=float), None
    counted = np.isfinite(sides) & (True if mask is None else mask[..., None])
    longest = np.where(counted, sides, 0).max(axis=1, initial=0)
    if call.kernel.measures == "distance":  # It is the root of a sum of squares.
        longest = longest.max(axis=1, keepdims=True).repeat(2, axis=1)
    return np.log10(np.where(longest > 0, longest, 1))


def check_range(call: Call, results: Any) -> None:
    """Refuse results that are 0 or not finite, if the scale of their sets explains that."""
    values = results[0] if isinstance(results, tuple) else results
    if not call.kernel.measures or not values.size or is_traced(values):
        return
    if not all(getattr(a, "is_fully_addressable", True) for a in (values, *call.arrays)):
        return
    info = np.finfo(values.dtype)
    largest = np.abs(np.asarray(values)).reshape(*call.batch, -1).max(axis=-1)
    if (held := (largest >= info.tiny) & (largest <= info.max)).all():
        return
    with np.errstate(all="ignore"):
        logs, largest = _logarithms(call, ~held), largest[~held]
    high, low = logs.clip(min=0).sum(axis=1), logs.clip(max=0).sum(axis=1)
    beyond = (high > np.log10(info.max)) | ((largest < info.tiny) & (low < np.log10(info.tiny)))
    for row in np.flatnonzero(beyond)[:1]:
        wider = "pass float64 NumPy arrays, enable x64, or " * (values.dtype != np.float64)
        raise ValueError(
            f"{values.dtype} cannot hold the {call.kernel.measures}s of objectives whose sizes "
            f"reach 1e{logs[row].max():.0f} and 1e{logs[row].min():.0f} in {call.sizes[1]}-D; "
            f"{wider}scale the objectives"
        )
