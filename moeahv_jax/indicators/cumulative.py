"""The hypervolume after each row of a log."""

import functools
from typing import Any

import numpy as np

from moeahv_jax._geometry.gains import gains_in_turn
from moeahv_jax._geometry.rows import nan_where
from moeahv_jax._geometry.volume import volume_bytes
from moeahv_jax._geometry.work import MAX_WORK, volume_seconds
from moeahv_jax._util.arrays import Array, Flags, Values, in_jax, in_numpy_backend, is_jax_array, xp
from moeahv_jax.indicators._call import apply, results_of
from moeahv_jax.indicators._inputs import Call, Kernel, Operand, first_rows

_running_max = in_jax("jax.lax", "cummax")
_GAINS = Kernel(gains_in_turn, volume_seconds, volume_bytes, unpad=first_rows, depth=1)


def _after(first: np.ndarray, values: Any, dtype: np.dtype) -> Any:
    """The values with one more entry at the start of their last axis."""
    numpy = xp if is_jax_array(values) else np
    dtype = xp.result_type(dtype) if is_jax_array(values) else dtype
    column = numpy.broadcast_to(first.astype(dtype), (*values.shape[:-1], 1))
    return numpy.concatenate([column, values.astype(dtype)], axis=-1)


def _with_time(call: Call) -> Call:
    """The call for the gains, with the row's number as a first objective."""
    (points, ref), n = call.arrays, call.sizes[0]
    if n >= 2 ** np.finfo(call.dtype).nmant:
        raise ValueError(f"{call.dtype} cannot number {n:,} rows; pass float64, or enable x64")
    arrays = [
        _after(np.arange(n)[:, None], points, call.dtype),
        _after(np.array(n), ref, call.dtype),
    ]
    flags = None if call.maximize is None else _after(np.array(0), call.maximize, np.dtype(bool))
    return call._replace(kernel=_GAINS, arrays=arrays, maximize=flags)


def _sums_with_flat_parts(gains: Array) -> Array:
    """XLA sums each prefix in an order of its own, so rows that add nothing copy an earlier sum."""
    rows = xp.broadcast_to(xp.arange(gains.shape[-1]), gains.shape)
    last = _running_max(xp.where(gains != 0, rows, 0), axis=gains.ndim - 1)
    return xp.take_along_axis(xp.cumsum(gains, axis=-1), last, axis=-1)


def _curves(call: Call, progress: bool | None) -> Any:
    numpy: Any = xp if call.has_jax_arrays else np

    def for_each_row(flags: Any) -> Any:
        return numpy.broadcast_to(flags, (*call.batch, call.sizes[0]))

    def holds_nan(values: Any) -> Any:
        return functools.reduce(numpy.logical_or, numpy.moveaxis(numpy.isnan(values), -1, 0))

    mask = for_each_row(True if call.mask is None else call.mask)
    broken = mask & for_each_row(holds_nan(call.arrays[0]))
    broken |= for_each_row(holds_nan(call.arrays[1])[..., None])
    gains = results_of(_with_time(call)._replace(mask=mask & ~broken), progress)
    if call.has_jax_arrays:
        return _sums_with_flat_parts(nan_where(broken, gains))
    with in_numpy_backend():
        return np.where(broken, np.nan, gains).cumsum(axis=-1)


def cumulative_hypervolume(
    points: Values,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    max_work: float | None = MAX_WORK,
) -> Any:
    r"""The exact hypervolume of the first row, the first two rows, and so on.

    For a log of evaluations $p_1, \dots, p_n$ this is the curve of an optimiser's progress:

    $$
    h_i = \operatorname{HV}(\{p_1, \dots, p_i\})
    $$

    The whole curve costs about as much as one hypervolume with one more objective. A masked row
    repeats the value before it. An unmasked row with NaN makes the curve NaN from there on, so
    mask the failed trials. With three objectives or more, derivatives are supported in reverse mode
    only.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)` and in the order in which they
            were found. Any leading axes are a batch of logs.
        ref: the reference point, of shape `(..., m)`, or one number for all objectives.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.
        max_work: the work limit, as in `hypervolume` with one more objective.

    Returns:
        The hypervolume after each row, of shape `(..., n)`.

    Examples:
        >>> cumulative_hypervolume([[1, 4], [2, 4], [3, 1]], ref=[5, 5]).tolist()
        [4.0, 4.0, 10.0]

    References:
        Lacour, Klamroth and Fonseca (2017), "A box decomposition algorithm to compute the
        hypervolume indicator", doi:10.1016/j.cor.2016.06.021. As cited by moocore.
    """
    return apply(
        _GAINS._replace(measures="volume"),
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        route=_curves,
        max_work=max_work,
    )
