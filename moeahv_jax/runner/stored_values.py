"""Holding stored values against a fresh evaluation of their candidates."""

from typing import Any

import jax
import numpy as np

from moeahv_jax._cache.jit import scoped_jit
from moeahv_jax._util.objective_names import OtherObjectives
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import Memo, repaired
from moeahv_jax.problems.problem import Problem
from moeahv_jax.result import Result

Values = tuple[np.ndarray, np.ndarray]  # Objectives and violation.

_values = scoped_jit(Problem._values)


def _rounding(*arrays: Any) -> float:
    """The relative error by which two programs may differ in values of these types."""
    return 16 * max(float(np.finfo(a.dtype).eps) if a.dtype.kind == "f" else 0 for a in arrays)


def values_of(problem: Problem, x: Any, keys: Any, memo: Memo | None) -> Evaluation:
    """The values of candidates, in the user's signs, as NumPy arrays."""
    return (
        problem._values(x, keys, memo)
        if problem.host
        else jax.device_get(_values(problem, x, keys))
    )


@scoped_jit
def _repaired_in_jax(problem: Problem, x: Any) -> tuple[Any, Any]:
    return problem._in_jax.repaired(x, problem.params)


def _needs_repair(problem: Problem, x: Any) -> bool:
    """Whether a stored stack was made with another repair than the problem's.

    Repairing it again is not harmless: that rounds anew, and a repair whose output was clipped
    moves a candidate every time.
    """

    def alike(first: Any, second: Any) -> bool:
        pairs = zip(*map(jax.tree.leaves, (first, second)), strict=True)
        return all(
            np.allclose(a, b, _rounding(np.float32(0)) * (a.dtype.kind == "f"), 0) for a, b in pairs
        )

    def repair(x: Any) -> tuple[Any, Any]:
        if problem.host and problem.repair is not None:
            with host_precision():
                return repaired(problem.repair, problem.space, problem.params, x), True
        return jax.device_get(_repaired_in_jax(problem, x))

    once, valid = repair(x)
    return not np.all(valid) or (not alike(x, once) and alike(once, repair(once)[0]))


def values_again(problem: Problem, x: Any, keys: Any, memo: Memo | None) -> Evaluation:
    """`values_of` a stack of individuals from an earlier run."""
    if problem.repair is not None and not _needs_repair(problem, x):
        problem = replace(problem, repair=None)
    return values_of(problem, x, keys, memo)


def agree(stored: Values, fresh: Values, tolerance: float = 0.0) -> np.ndarray:
    """The rows that are alike in feasibility, and equal but for rounding or a relative error."""
    tolerance = max(tolerance, _rounding(stored[0], fresh[0]))

    def close(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        # A value near 0 may be a difference of larger ones, and is as inexact as those.
        usual = np.median(np.where(np.isfinite(new), np.abs(new), 0), axis=range(stored[1].ndim))
        return np.isclose(old, new, tolerance, tolerance * usual, equal_nan=True)

    failed = np.isinf(stored[1]) & ~(np.isfinite(fresh[0]).all(axis=-1) & np.isfinite(fresh[1]))
    alike = close(stored[1], fresh[1]) & ((stored[1] == 0) == (fresh[1] == 0))
    return close(stored[0], fresh[0]).all(axis=-1) & (failed | alike)


def holds_values_of(problem: Problem, result: Result) -> bool:
    """Whether a problem without noise gives the values that stacked runs have."""
    stored = result.x, result.f, result.violation
    stored = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), stored)
    memo = Memo() if problem.memoize else None

    def matches(x: Any, f: np.ndarray, violation: np.ndarray) -> bool:
        fresh = values_again(problem._with_n_obj(f.shape[1]), x, None, memo)
        if problem.host and (fresh.names or result.objective_names) != result.objective_names:
            return False
        return bool(agree((f, violation), fresh[1:3]).all())

    # One individual shows most changes, for the price of one evaluation.
    first = np.arange(len(stored[1])) == np.argmin(stored[2])
    try:
        return matches(*rows_of(stored, first)) and matches(*rows_of(stored, ~first))
    except OtherObjectives:
        return False
