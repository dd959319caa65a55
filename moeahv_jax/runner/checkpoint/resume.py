"""Whether a checkpoint's values are those of a problem that is not known to be the same."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from moeahv_jax._cache.traces import equations
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.problem import Problem
from moeahv_jax.runner.batch import Batch
from moeahv_jax.runner.step import Run
from moeahv_jax.runner.stored_values import values_again

# So many individuals are evaluated first, which shows most edits cheaply.
FIRST_CHECKED = 16
# An evaluation that fails by chance is tried so often.
_RETRIES = 6
# A random function has changed if it has moved by so many times the scatter of its own values.
_SCATTERS = 5
_EPSILON = float(np.finfo(np.float32).eps)


def saved_individuals(runs: Run) -> tuple[Population, np.ndarray]:
    """Stacked runs' population, then their archive, then any in memory; and the rows in use."""
    remembered = jax.tree.leaves(runs.state.memory, is_leaf=lambda p: isinstance(p, Population))
    parts = [p for p in (runs.state.population, runs.archive, *remembered) if type(p) is Population]
    used = [p.feasible if p is runs.archive else np.ones(p.violation.shape, bool) for p in parts]
    return jax.tree.map(lambda *a: np.concatenate(a, axis=1), *parts), np.concatenate(used, axis=1)


def table_of(values: Any) -> np.ndarray:
    """Objectives and violation side by side in float64, with NaN throughout a row that failed."""
    table = np.column_stack(values[1:3]).astype(float)
    return np.where(np.isfinite(table).all(axis=1, keepdims=True), table, np.nan)


def _typical(table: np.ndarray) -> np.ndarray:
    sound = table[~np.isnan(table[:, 0])]
    return np.median(np.abs(sound), axis=0) if len(sound) else np.zeros(table.shape[1])


def host_tolerance(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """How far a host function's values, saved in `dtype`, may differ on another machine."""
    size = np.fmax(np.abs(stored), _typical(stored))
    spread = np.fmax.reduce(stored) - np.fmin.reduce(stored)
    return np.fmax(16 * np.finfo(dtype).eps * size, np.fmin(16 * _EPSILON * size, 1e-3 * spread))


def jax_tolerance(problem: Problem, stored: np.ndarray, probes: Any, from_gpu: bool) -> np.ndarray:
    """How far a JAX function's values may differ with another compiler or device.

    A small value may be a difference of large ones, whose size the random `probes` show.
    """
    size = np.fmax(np.abs(stored), np.maximum(_typical(stored), _typical(table_of(probes))))
    size[:, -1] = np.maximum(size[:, -1], 1)  # No feasible probe shows a constraint's scale.
    products = ("dot_general", "conv_general_dilated")
    steps = equations(problem._in_jax.jaxpr(problem.params)) if from_gpu else ()
    in_tf32 = probes.f.dtype == np.float32 and any(s.primitive.name in products for s in steps)
    return size * (1e-2 if in_tf32 else 100 * np.finfo(probes.f.dtype).eps)


def probes_differ(saved: Evaluation, now: Evaluation) -> bool:
    """Whether a JAX function has other values at the saved probes."""
    old, new = table_of(saved), table_of(now)
    tolerance = 100 * np.finfo(now.f.dtype).eps * np.fmax.reduce(np.abs(new), initial=0)
    return old.shape != new.shape or not np.isclose(old, new, 0, tolerance, equal_nan=True).all()


def has_changed(
    stored: np.ndarray,
    evaluate: Callable[[np.ndarray], np.ndarray],
    tolerance: np.ndarray,
    noisy: bool = False,
) -> bool:
    """Whether `evaluate(rows)` contradicts a stored table by more than rounding and chance do."""
    rows, known = np.arange(len(stored)), ~np.isnan(stored[:, 0])
    first = evaluate(rows)
    for _ in range(0 if noisy else _RETRIES):
        if len(lost := rows[known & np.isnan(first[:, 0])]):
            first[lost] = evaluate(lost)
    both = known & ~np.isnan(first[:, 0])
    if both.sum() < (known.sum() / 4 if noisy else known.sum()):
        return True
    gaps, tolerance = np.abs(first - stored)[both], tolerance[both]
    if (gaps <= tolerance).all():
        return False
    repeats = np.abs(evaluate(rows) - first)
    scatter = np.nansum(repeats, axis=0) / np.maximum((~np.isnan(repeats)).sum(axis=0), 1)
    beyond = gaps > _SCATTERS * scatter + tolerance
    return bool(
        np.where(noisy | (scatter > 0), beyond.mean(axis=0) > 0.5, beyond.any(axis=0)).any()
    )


class SavedJob:
    """Job number `k` of a restored batch, whose problem can be held against its saved values."""

    def __init__(self, batch: Batch, k: int) -> None:
        self.batch, self.k, self.job = batch, k, batch.jobs[k]
        self._runs = rows_of(batch.snapshot().runs, batch.stack.rows_of_job(k))
        individuals, used = saved_individuals(self._runs)
        self._places = np.nonzero(used)
        x, f, violation = rows_of(individuals, self._places)
        self.individuals = Evaluation(self.job.problem.space._trim(x), f, violation)

    def _values(self, x: Any, keys: Any, runs: np.ndarray) -> Evaluation:
        """Fresh, minimised values of candidates from some runs, whose calls are counted."""
        problem = self.job.problem
        with contextlib.nullcontext() if problem.host else jax.default_matmul_precision("highest"):
            fresh = problem._minimised(values_again(problem, x, keys, None))
        if fresh.simulated is not None:
            calls = np.bincount(runs, fresh.simulated, len(self._runs.evaluations))
            self.batch.count_skipped_calls(self.k, -calls.astype(int))
        return fresh

    def individuals_differ(self, tolerance: np.ndarray) -> bool:
        """Evaluate all individuals again. Their aux is renewed, since it may have changed alone."""
        stored, size = table_of(self.individuals), self.batch.width * self.batch.pop_size

        def evaluate(rows: np.ndarray) -> np.ndarray:
            runs, places = (axis[rows] for axis in self._places)
            fresh = self._values(rows_of(self.individuals.x, rows), None, runs)
            kept = self.batch.pop_size + self.batch.plan.archive
            renewed = (places < kept) & ~np.isnan((table := table_of(fresh))[:, 0])
            for old, new in zip(*map(jax.tree.leaves, (self._runs.aux, fresh.aux)), strict=True):
                old[runs[renewed], places[renewed]] = new[renewed]
            return table

        first = FIRST_CHECKED if self.job.problem.host else size
        return any(
            has_changed(stored[rows], lambda some, rows=rows: evaluate(rows[some]), tolerance[rows])  # type: ignore[misc]
            for rows in np.split(np.arange(len(stored)), range(first, len(stored), size))
        )

    def draws_differ(self, draws: Evaluation | None, keys: Any, dtype: np.dtype) -> bool:
        """Repeat some draws of a noisy host problem. An older file has only its lucky survivors."""
        draws = draws or rows_of(self.individuals, np.s_[:FIRST_CHECKED])
        stored, generator = table_of(draws), np.random.default_rng(0)

        def evaluate(rows: np.ndarray) -> np.ndarray:
            new = generator.integers(2**32, size=(len(rows), 2), dtype=np.uint32)
            return table_of(self._values(draws.x, new if keys is None else keys, 0 * rows))

        return has_changed(stored, evaluate, host_tolerance(stored, dtype), noisy=True)
