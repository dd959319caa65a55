"""Work and memory, as far as they are known from the shapes alone."""

import math
import numbers

from moeahv_jax._backend.common import FEW_QUERIES, MOST_STORED_PAIRS

MAX_WORK = 10**8


def most_boxes(n: int, m: int) -> int:
    """The most boxes that `n` points in `m >= 4` objectives can need; 0 for fewer objectives.

    The boxes are facets of an m-polytope with n + m vertices, and by the upper bound theorem none
    has more facets than the cyclic one.
    """
    if m < 4 or n == 0:
        return 0
    return math.comb(n + m // 2, m // 2) + math.comb(n + (m - 1) // 2, (m - 1) // 2)


def linear_bytes(n: int, m: int) -> int:
    """An upper estimate of the scratch that most kernels take for `n` rows, in either precision."""
    return n * (128 + 64 * m) + 8 * min(n, FEW_QUERIES) ** 2


def stored_pairs_bytes(pairs: int, m: int) -> int:
    """An upper estimate of the scratch for a reduction over pairs, and for its derivative.

    It allows for the terms of all pairs being stored.
    """
    return min(pairs, MOST_STORED_PAIRS) * (16 + 8 * m)


def pairs_seconds(pairs: float, m: int) -> float:
    """About NumPy's time for a few dozen calls, and for so many pairs of rows."""
    return 2e-4 + 1e-9 * m * pairs


def volume_seconds(n: int, m: int, k: int = 0) -> float:
    """About NumPy's time for the hypervolume of a front."""
    if m < 4:
        return 1e-4 * m + n * (1e-5 if m == 3 else 2e-7)
    passes = min(n, 20) + min(most_boxes(n, m), n * 4 ** (m - 3)) / 1024
    return passes * m * (1e-4 + 4e-7 * n)


def distance_seconds(n: int, m: int, k: int) -> float:
    """About NumPy's time for the gaps from `n` points to `k`."""
    tested = 0.4 if m < 4 else 1.3  # Of large sets, far pairs are skipped.
    return pairs_seconds(min(2 * n * k, 1e6 + 500 * (n + k) + tested * n * k), m)


class PastWorkLimit(ValueError):
    """A task is past `max_work`."""


def checked_limit(limit: float | None) -> float:
    """The user's `max_work` as a number."""
    if limit is not None and not (isinstance(limit, numbers.Real) and limit > 0):
        raise ValueError(f"max_work must be a positive number or None, got {limit!r}")
    return math.inf if limit is None else limit


def check_work(
    work: float,
    limit: float | None,
    task: str,
    otherwise: str = "hv_estimate",
    takes: str = "can take",
) -> None:
    """Refuse a task that is past the limit."""
    if work > checked_limit(limit):
        raise PastWorkLimit(
            f"{task} {takes} 1e{math.log10(work):.1f} steps, past max_work={limit:.0e}; "
            f"use {otherwise}, or lift the limit with max_work=None"
        )
