"""Rank-sum tests and mean ranks."""

from collections.abc import Sequence

import numpy as np

LEVEL = 0.05


def holm(p_values: Sequence[float]) -> np.ndarray:
    """P-values adjusted by Holm's step-down method."""
    order = np.argsort(p_values)
    scaled = np.asarray(p_values, float)[order] * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(scaled), 1)[np.argsort(order)]


def versus(baseline: np.ndarray, rivals: Sequence[np.ndarray]) -> list[tuple[float, str]]:
    """For each rival's costs, the adjusted p-value of a two-sided rank-sum test, and its mark.

    `+` says that the rival's costs are lower than the baseline's, `-` higher, and `=` neither.
    """
    from scipy.stats import mannwhitneyu  # Slow to import, and needed by few.

    tests = [mannwhitneyu(rival, baseline) for rival in rivals]
    adjusted = holm([np.nan_to_num(test.pvalue, nan=1.0) for test in tests])
    lower = [t.statistic < len(r) * len(baseline) / 2 for t, r in zip(tests, rivals, strict=True)]
    return [
        (float(p), "=" if p >= LEVEL else "+" if better else "-")
        for p, better in zip(adjusted, lower, strict=True)
    ]


def mean_ranks(costs: np.ndarray) -> np.ndarray:
    """Each column's mean rank over the rows that have no NaN; 1 is best, and ties share."""
    rows = costs[~np.isnan(costs).any(axis=1)]
    if not len(rows):
        return np.full(costs.shape[1], np.nan)
    lower, tied = (
        compare(rows[:, None], rows[..., None]).sum(axis=2) for compare in (np.less, np.equal)
    )
    return (lower + (tied + 1) / 2).mean(axis=0)
