"""Refusing a volume or a distance that has overflowed or underflowed its type."""

from typing import Any

import numpy as np

from moeahv_jax._util.arrays import is_traced
from moeahv_jax.indicators._dispatch.inputs import Call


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
