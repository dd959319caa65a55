"""A result in a few lines, for a terminal or a notebook."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.objective_names import labels_of
from moeahv_jax.io.html_tables import html_table

if TYPE_CHECKING:
    from moeahv_jax.result.result import Result

_SHOWN = 10


def _spread(counts: Any) -> str:
    low, high = int(np.min(counts)), int(np.max(counts))
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _flat_runs(result: "Result") -> tuple[np.ndarray, np.ndarray] | None:
    """The objectives and the violation along one axis of runs; None if they have no values."""
    if is_traced(result) or not isinstance(result.f, jax.Array | np.ndarray):
        return None
    *_, size, m = result.f.shape
    return np.asarray(result.f).reshape(-1, size, m), np.asarray(result.violation).reshape(-1, size)


def _best(result: "Result", f: np.ndarray) -> list[str]:
    return [f"{value:.6g}" for value in np.where(result.maximize, f.max(axis=0), f.min(axis=0))]


def _summary(result: "Result") -> list[str]:
    """A title, and then a fact on each line."""
    title = f"Result of {result.algorithm} on {result.problem}"
    if (runs := _flat_runs(result)) is None:
        return [title]
    f, violation = runs
    (_, size, m), feasible = f.shape, violation == 0
    named = f" ({', '.join(result.objective_names)})" if result.objective_names else ""
    lines = [
        f"{title}: {len(f)} run{'s' * (len(f) != 1)} of {size} individuals, {m} objectives{named}",
        f"evaluations: {_spread(result.evaluations)} a run",
    ]
    if result.objective_calls is not None:
        lines.append(f"calls of the objectives: {_spread(result.objective_calls)} a run")
    if result.gradient_evaluations is not None:
        lines.append(f"gradient evaluations: {_spread(result.gradient_evaluations)} a run")
    if np.any(result.failures):
        lines.append(f"failed (NaN or infinite): {_spread(result.failures)} a run")
    if feasible.any():
        lines.append(f"feasible individuals: {_spread(feasible.sum(axis=1))} a run")
        best = _best(result, f[feasible])
        if result.objective_names:
            best = [f"{n} {value}" for n, value in zip(result.objective_names, best, strict=True)]
        lines.append(f"best of each objective: {', '.join(best)}")
    if (stuck := ~feasible.any(axis=1)).any():
        least = violation[stuck].min()
        why = f"the least violation is {least:.6g}" if least < np.inf else "all evaluations failed"
        lines.append(f"no feasible individual, so an empty front, in {stuck.sum()} run(s): {why}")
    if result.final_draws:
        lines.append(f"noisy: each value is the mean of {result.final_draws:,} fresh draw(s)")
    elif result.noisy:
        lines += [
            "noisy: the values are single draws, and lucky ones are the likeliest to survive",
            "evaluate them again with problem.evaluate(result.x, key=key), for several keys",
        ]
    if result.run_seconds is not None:
        lines.append(f"compile {result.compile_seconds:.2f} s, run {result.run_seconds:.2f} s")
    return lines


def as_text(result: "Result") -> str:
    """What `print` shows."""
    return "\n  ".join(_summary(result))


def as_html(result: "Result") -> str | None:
    """What a notebook shows; None for a result without values."""
    if (runs := _flat_runs(result)) is None:
        return None
    title, *notes = _summary(result)
    count, shown = len(runs[0]), result.maximize[:_SHOWN]
    seeds = range(count) if result.seeds is None else np.ravel(result.seeds)
    labels = zip(labels_of(result.objective_names, len(shown)), shown, strict=False)
    names = [f"{'largest' if up else 'least'} {name}" for name, up in labels]
    rows = [["run" if result.seeds is None else "seed", "feasible", *names]]
    for seed, f, violation in zip(seeds[:_SHOWN], *runs, strict=False):
        feasible = f[violation == 0]
        best = _best(result, feasible)[:_SHOWN] if len(feasible) else [""] * len(shown)
        rows.append([str(seed), f"{len(feasible):,}", *best])
    if max(count, len(result.maximize)) > _SHOWN:
        notes.append(f"the table ends after {_SHOWN} runs and {_SHOWN} objectives")
    return html_table(title, rows, notes)
