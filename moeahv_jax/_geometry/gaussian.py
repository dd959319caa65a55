"""How far a Gaussian Y falls short of a level t on average: E[max(t - Y, 0)], and its logarithm.

With z = (t - mean) / std it is std h(z), for h(z) = pdf(z) + z cdf(z). Since h(z) = z + h(-z), only
the tail h(-x) of x >= 0 is computed. Far out, its two terms cancel and then underflow, so the
logarithm uses Laplace's continued fraction: cdf(-x) = pdf(x) / (x + c) and h(-x) = c cdf(-x), for
c = 1 / (x + 2 / (x + 3 / (x + ...))).
"""

import math
from typing import Any

from moeahv_jax._backend.primitives import erfc
from moeahv_jax._util.arrays import Array, xp

_LOG_PEAK = -0.5 * math.log(2 * math.pi)
# By the bytes of a float: where the fraction takes over, and the terms that it needs there.
_FRACTION = {4: (3.0, 16), 8: (6.0, 20)}


def log_of_nothing(dtype: Any) -> float:
    """It stands for log 0: below every other value, yet with finite sums and differences."""
    return -(float(xp.finfo(dtype).max) ** 0.75)


def _standardised(gap: Array, std: Array) -> tuple[Array, Array, Array]:
    """Where the spread matters at all, and there |gap| / std and std; elsewhere harmless values."""
    info = xp.finfo(gap.dtype)
    spread = (std > float(info.tiny) ** 0.5) & (xp.abs(gap) < std * float(info.max) ** 0.25)
    std = xp.where(spread, std, 1)
    return spread, xp.where(spread, xp.where(gap > 0, gap, -gap), 0) / std, std


def _tail(x: Array) -> Array:
    return xp.exp(_LOG_PEAK - 0.5 * x * x) - 0.5 * x * erfc(x * 0.5**0.5)


def shortfall(gap: Array, std: Array) -> Array:
    """E[max(t - Y, 0)] for `gap` = t - mean."""
    spread, x, std = _standardised(gap, std)
    return xp.where(gap > 0, gap, 0) + xp.where(spread, std * xp.maximum(_tail(x), 0), 0)


def log_shortfall(gap: Array, std: Array) -> Array:
    """The logarithm of `shortfall`, also where that underflows."""
    start, terms = _FRACTION[gap.dtype.itemsize]
    spread, x, safe_std = _standardised(gap, std)
    far = (x > start) & (gap < 0)
    x = xp.where(far, x, start)
    rest = x
    for k in range(terms, 1, -1):
        rest = x + k / rest
    in_tail = _LOG_PEAK - 0.5 * x * x + xp.log(safe_std) - xp.log(x * rest + 1)
    near = ~far & (spread | (gap > 0))
    direct = xp.log(xp.where(near, shortfall(gap, std), 1))
    return xp.where(far, in_tail, xp.where(near, direct, log_of_nothing(gap.dtype)))
