"""The limit on exact work, which is known from the shapes alone."""

import math
import numbers

MAX_WORK = 10**8


def most_boxes(n: int, m: int) -> int:
    """The most boxes that `n` points in `m >= 4` objectives can need; 0 for fewer objectives.

    The boxes are facets of an m-polytope with n + m vertices, and by the upper bound theorem none
    has more facets than the cyclic one.
    """
    if m < 4 or n == 0:
        return 0
    return math.comb(n + m // 2, m // 2) + math.comb(n + (m - 1) // 2, (m - 1) // 2)


def check_work(work: int, limit: float | None, task: str, otherwise: str = "hv_estimate") -> None:
    """Refuse a task whose worst case is past the limit."""
    if limit is None:
        return
    if not isinstance(limit, numbers.Real) or not limit > 0:
        raise ValueError(f"max_work must be a positive number or None, got {limit!r}")
    if work > limit:
        raise ValueError(
            f"{task} can take 1e{math.log10(work):.1f} steps, past max_work={limit:.0e}; "
            f"use {otherwise}, or lift the limit with max_work=None"
        )
