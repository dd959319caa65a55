"""The hypervolume after each row of a log."""

from typing import Any

import numpy as np

from moeahv_jax._backend.primitives import prefix_min, take
from moeahv_jax._geometry.gains import gains_in_turn
from moeahv_jax._geometry.rows import has_nan, nan_where
from moeahv_jax._geometry.volume import volume_bytes
from moeahv_jax._geometry.work import MAX_WORK, volume_seconds
from moeahv_jax._util.arrays import Array, Flags, Values, in_numpy_backend, xp
from moeahv_jax._util.objectives import flip
from moeahv_jax.indicators._call import apply, as_results, results_of
from moeahv_jax.indicators._inputs import Call, Kernel, Operand, first_rows


def _with_time(points: Array, ref: Array, mask: Array) -> tuple[list[Array], Array]:
    """Logs and references with the row's number as a first objective, and the rows that are NaN."""
    n, dtype = points.shape[-2], points.dtype
    if n >= 2 ** xp.finfo(dtype).nmant:
        raise ValueError(f"{dtype} cannot number {n:,} rows; pass float64, or enable x64")
    times = xp.broadcast_to(xp.arange(n, dtype=dtype), mask.shape)[..., None]
    end = xp.full_like(ref[..., :1], n)
    broken = (mask & has_nan(points).T) | xp.isnan(ref).any(axis=-1, keepdims=True)
    return [xp.concatenate(pair, axis=-1) for pair in ((times, points), (end, ref))], broken


def _curve(points: Array, ref: Array, mask: Array, max_work: float | None) -> Array:
    (points, ref), broken = _with_time(points, ref, mask)
    gains = nan_where(broken, gains_in_turn(points, ref, mask, max_work))
    if len(gains) == 0:
        return gains
    # XLA sums each prefix in an order of its own, so a row that adds nothing copies an earlier sum.
    rows = xp.where(gains != 0, xp.arange(len(gains), dtype=xp.int32), 0)
    return take(xp.cumsum(gains), -prefix_min(-rows))


_GAINS = Kernel(gains_in_turn, volume_seconds, volume_bytes, unpad=first_rows, depth=1)
_CURVE = Kernel(
    _curve, scratch=lambda n, m, _: volume_bytes(n, m + 1), unpad=first_rows, measures="volume"
)


def _curves(call: Call, progress: bool | None) -> Any:
    """Concrete logs get their time in NumPy, so that thinning sees which rows came first."""
    if call.is_traced:
        return results_of(call, progress)
    *arrays, mask = call.broadcast()
    with in_numpy_backend():
        points, ref = (a if call.maximize is None else flip(a, call.maximize) for a in arrays)
        arrays, broken = _with_time(points, ref, mask)
    timed = call._replace(kernel=_GAINS, arrays=arrays, mask=mask & ~broken, maximize=None)
    gains = results_of(timed, progress)
    with in_numpy_backend():
        curves = np.where(broken, np.nan, gains).cumsum(axis=-1)
    return as_results(curves, call) if call.has_jax_arrays else curves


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
        _CURVE,
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        route=_curves,
        max_work=max_work,
    )
