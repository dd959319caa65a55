"""The outcome of runs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax.core.checks import is_traced
from moeahv_jax.core.pytree import pytree, static
from moeahv_jax.indicators.dominance import is_nondominated
from moeahv_jax.runner.yardstick import History


class Front(NamedTuple):
    """Candidates `x` and their objectives `f`, one trade-off a row."""

    x: Any
    f: np.ndarray


@pytree
class Result:
    """The final populations of runs. From `minimize`, every array has a leading axis of seeds.

    Attributes:
        x: `(seeds, pop_size, ...)`, the candidates.
        f: `(seeds, pop_size, m)`, their objectives in the user's own signs.
        violation: `(seeds, pop_size)`; 0 if feasible, infinite if the evaluation failed.
        evaluations: `(seeds,)`, the number of candidates that each run evaluated.
        failures: `(seeds,)`, how many of those gave NaN or an infinity.
        history: quality by generation if that was asked for, else None.
        seeds: `(seeds,)`; None from `run`.
        compile_seconds: the time spent compiling; None from `run`. Results that shared a program
            have equal parts of it.
        run_seconds: likewise, the time spent running all seeds.
        problem: the problem's name.
        algorithm: the algorithm's name.
        maximize: one flag per objective.
    """

    x: Any
    f: Any
    violation: Any
    evaluations: Any
    failures: Any
    history: History | None
    seeds: Any
    compile_seconds: Any
    run_seconds: Any
    problem: str = static()
    algorithm: str = static()
    maximize: tuple[bool, ...] = static()

    def front(self, run: int | tuple[int, ...] = 0) -> Front:
        """A run's feasible, non-dominated individuals, one for each point, sorted by objectives.

        `run` is the position among the seeds, not the seed. There are no rows if none is feasible.
        """
        runs = np.shape(self.f)[:-2]
        rows = jax.tree.map(np.asarray, (self.x, self.f, self.violation))
        if not runs:
            rows, runs = jax.tree.map(lambda array: array[None], rows), (1,)
        index = run if isinstance(run, tuple) else (run,)
        if len(index) != len(runs) or not all(
            -n <= i < n for i, n in zip(index, runs, strict=True)
        ):
            raise IndexError(f"there is no run {run} among runs of shape {runs}")
        x, f, violation = jax.tree.map(lambda array: array[index], rows)
        best = np.flatnonzero(is_nondominated(f, mask=violation == 0, maximize=self.maximize))
        best = best[np.unique(f[best], axis=0, return_index=True)[1]]
        return Front(jax.tree.map(lambda array: array[best], x), f[best])

    def __repr__(self) -> str:
        title = f"Result of {self.algorithm} on {self.problem}"
        if is_traced(self) or not isinstance(self.f, jax.Array | np.ndarray):
            return title
        *_, size, m = self.f.shape
        f = np.asarray(self.f).reshape(-1, size, m)
        violation = np.asarray(self.violation).reshape(-1, size)
        feasible = violation == 0
        lines = [
            f"{title}: {len(f)} run{'s' * (len(f) != 1)} of {size} individuals, {m} objectives",
            f"evaluations: {_spread(self.evaluations)} a run",
        ]
        if np.any(self.failures):
            lines.append(f"failed (NaN or infinite): {_spread(self.failures)} a run")
        if feasible.any():
            best = np.where(self.maximize, f[feasible].max(axis=0), f[feasible].min(axis=0))
            lines.append(f"feasible individuals: {_spread(feasible.sum(axis=1))} a run")
            lines.append(f"best of each objective: {', '.join(f'{v:.6g}' for v in best)}")
        if (stuck := ~feasible.any(axis=1)).any():
            least = violation[stuck].min()
            why = (
                f"the least violation is {least:.6g}"
                if least < np.inf
                else "all evaluations failed"
            )
            lines.append(
                f"no feasible individual, so an empty front, in {stuck.sum()} run(s): {why}"
            )
        if self.run_seconds is not None:
            lines.append(f"compile {self.compile_seconds:.2f} s, run {self.run_seconds:.2f} s")
        return "\n  ".join(lines)


def _spread(counts: Any) -> str:
    low, high = int(np.min(counts)), int(np.max(counts))
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
