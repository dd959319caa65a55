"""The front door of every indicator: shapes, precision, signs and masks.

Kernels behind it see one set at a time, as floats to be minimised, with a mask.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from moeahv_jax._backend.numpy_backend import tree_map
from moeahv_jax._geometry.work import linear_bytes
from moeahv_jax._util.arrays import (
    Flags,
    Values,
    as_array,
    in_jax,
    in_numpy_backend,
    is_floating,
    is_jax_array,
    is_traced,
)
from moeahv_jax._util.checks import MOST_OBJECTIVES
from moeahv_jax._util.objectives import as_maximize, flip, for_each_objective

_MOST_POINTS = 10**9  # Rows are numbered in int32.
# The most time that NumPy may take, by the number of rows in all sets together.
_FEW_ROWS, _SECONDS_FOR_FEW, _SECONDS_FOR_MANY = 4096, 0.05, 0.01
_broadcast_symbolic = in_jax("jax.numpy", "broadcast_shapes")


class Kernel(NamedTuple):
    """A function of one set, and what is known of it from the shapes `n`, `m` and `k`.

    `k` is the number of rows of a second set, or 0.
    """

    function: Callable[..., Any]
    numpy_seconds: Callable[[int, int, int], float] = lambda n, m, k: math.inf  # About, for a set.
    scratch: Callable[[int, int, int], int] = lambda n, m, k: linear_bytes(n, m)  # On a device.
    # From the result for a set with more, masked rows, that for its first `n`.
    # None if the result has no entry for each row.
    unpad: Callable[[Any, int], Any] | None = None
    # A row that so many others dominate changes no result, and its own is 0. None for no such rule.
    depth: int | None = None
    # What its results are, if their range must be checked. A volume's last operand is `ref`.
    measures: Literal["volume", "distance"] | None = None


@functools.cache
def padded_size(n: int) -> int:
    """Round a size up to one of a few sizes, which include the round numbers that users choose."""
    decade = 10 ** (len(str(n)) - 1)
    sizes = [1 << (n - 1).bit_length(), *(k * decade // 2 for k in (2, 3, 4, 6, 10, 14, 20))]
    return min(size for size in sizes if size >= n)


def first_rows(result: np.ndarray, n: int) -> np.ndarray:
    """`unpad` for a result with a value for each row."""
    return result[..., :n]


class Operand(NamedTuple):
    """A further argument in objective space: a point (`axes=1`) or a set of them (`axes=2`)."""

    name: str
    values: Any
    axes: int


class Call(NamedTuple):
    """The checked arguments of an indicator."""

    kernel: Kernel
    options: tuple[tuple[str, Any], ...]
    arrays: list[Any]  # The points, and then the operands.
    mask: Any
    axes: tuple[int, ...]  # For the arrays and the mask, those that are no batch axes.
    batch: tuple[int, ...]
    maximize: Any
    shared: tuple[Any, ...]
    dtype: np.dtype  # The precision that the sets ask for.
    dropped_rows: int = 0  # Those that thinning has taken out of each set.

    @property
    def sizes(self) -> tuple[int, int, int]:
        """`n`, `m` and `k`."""
        others = zip(self.arrays[1:], self.axes[1:], strict=False)
        n, m = self.arrays[0].shape[-2:]
        return n, m, sum(array.shape[-2] for array, axes in others if axes == 2)

    @property
    def has_jax_arrays(self) -> bool:
        """Whether any argument is a JAX array or a tracer."""
        return any(map(is_jax_array, (*self.arrays, self.mask, self.maximize, *self.shared)))

    @property
    def is_traced(self) -> bool:
        """Whether any argument is a tracer."""
        return self.has_jax_arrays and is_traced(self.arrays, self.mask, self.maximize, self.shared)

    def broadcast(self) -> list[Any]:
        """The arrays and then the mask, on the host and with all batch axes."""
        mask = np.ones(self.sizes[0], bool) if self.mask is None else np.asarray(self.mask)
        arrays = [*(np.asarray(array, self.dtype) for array in self.arrays), mask]
        if not self.batch:
            return arrays
        return [
            np.broadcast_to(array, self.batch + array.shape[array.ndim - axes :])
            for array, axes in zip(arrays, self.axes, strict=True)
        ]

    @property
    def numpy_seconds(self) -> float:
        sets = math.prod(self.batch)
        return sets * self.kernel.numpy_seconds(*self.sizes) if sets else math.inf

    @property
    def is_small(self) -> bool:
        """Whether NumPy answers at once. Many rows are worth a program sooner than few."""
        rows = math.prod(self.batch) * (self.sizes[0] + self.dropped_rows)
        return self.numpy_seconds <= (_SECONDS_FOR_FEW if rows <= _FEW_ROWS else _SECONDS_FOR_MANY)


def _batch_shape(
    label: str, points: Any, operands: Sequence[Operand], mask: Any
) -> tuple[int, ...]:
    """The batch shape that all arguments broadcast to."""

    def mistake(what: str) -> ValueError:
        named = [(label, points), *((o.name, o.values) for o in operands), ("mask", mask)]
        shapes = (f"{name} has shape {a.shape}" for name, a in named if a is not None)
        return ValueError(f"{what}: {' and '.join(shapes)}")

    if points.ndim < 2 or points.shape[-1] == 0:
        raise mistake(f"{label} must be (..., n, m), a row for each point")
    n, m = points.shape[-2:]
    if m > MOST_OBJECTIVES or (isinstance(n, int) and n > _MOST_POINTS):
        limits = f"{_MOST_POINTS:,} points and {MOST_OBJECTIVES:,} objectives"
        raise mistake(f"a set has a row for each point, and is limited to {limits}")
    batches = [points.shape[:-2]]
    for name, values, axes in operands:
        if values.ndim < axes or values.shape[-1] != points.shape[-1]:
            form = "(..., m)" if axes == 1 else "(..., k, m)"
            raise mistake(f"{name} must be {form} for {label} (..., n, m)")
        batches.append(values.shape[:-axes])
    if mask is not None:
        if mask.shape[-1:] != points.shape[-2:-1]:
            raise mistake(f"mask must be (..., n) for {label} (..., n, m)")
        batches.append(mask.shape[:-1])
    if not any(batches[1:]):
        return batches[0]
    plain = all(isinstance(size, int) for batch in batches for size in batch)
    try:
        return (np.broadcast_shapes if plain else _broadcast_symbolic)(*batches)
    except ValueError:
        raise mistake("the batch axes do not broadcast") from None


def checked_call(
    kernel: Kernel,
    points: Values,
    *operands: Operand,
    mask: Values | None,
    maximize: Flags,
    shared: tuple[Any, ...] = (),
    label: str = "points",
    **options: Any,
) -> Call:
    """The call of `kernel.function(points, *operands, mask, *shared, **options)` on each set."""
    operands = tuple(o._replace(values=as_array(o.name, o.values)) for o in operands)
    n_obj = next((o.values.shape[-1] for o in operands if o.values.ndim), None)
    array = as_array(label, points)
    if array.shape == (0,) and n_obj:
        array = array.reshape(0, n_obj)
    operands = tuple(
        o._replace(values=for_each_objective(o.values, array.shape[-1]))
        if o.axes == 1 and o.values.ndim == 0 and array.ndim > 1
        else o
        for o in operands
    )
    flags = None if mask is None else as_array("mask", mask)
    if flags is not None and flags.dtype != bool:
        if flags.size:
            raise TypeError(f"mask must be boolean, got dtype {flags.dtype}")
        flags = flags.astype(bool)
    batch = _batch_shape(label, array, operands, flags)
    sets = [array, *(o.values for o in operands if o.axes == 2)]
    narrow = all(a.dtype.itemsize <= 4 and is_floating(a.dtype) for a in sets)
    return Call(
        kernel,
        tuple(options.items()),
        [array, *(o.values for o in operands)],
        flags,
        (2, *(o.axes for o in operands), 1),
        batch,
        None if maximize is False else as_maximize(maximize, array.shape[-1]),
        shared,
        np.dtype(np.float32 if narrow else np.float64),
    )


def run_in_numpy(call: Call) -> Any:
    """The kernel's results for all sets."""
    with in_numpy_backend():
        *arrays, mask = call.broadcast()
        arrays = [*(a if call.maximize is None else flip(a, call.maximize) for a in arrays), mask]

        def of_set(*one_set: np.ndarray) -> Any:
            return call.kernel.function(*one_set, *call.shared, **dict(call.options))

        if not call.batch:
            return tree_map(np.asarray, of_set(*arrays))
        results = [of_set(*(a[index] for a in arrays)) for index in np.ndindex(call.batch)]
    return tree_map(lambda *parts: np.reshape(parts, call.batch + np.shape(parts[0])), *results)
