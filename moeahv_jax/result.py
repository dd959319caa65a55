"""The outcome of runs."""

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._util.arrays import Numbers, PyTree, is_traced
from moeahv_jax._util.pytree import pytree, static
from moeahv_jax.indicators._dispatch.apply import numpy_results
from moeahv_jax.indicators.dominance import is_nondominated
from moeahv_jax.io import npz
from moeahv_jax.io.csv_export import columns_of, write_csv
from moeahv_jax.io.decoding import Source, name_of
from moeahv_jax.io.html_tables import html_table
from moeahv_jax.io.npz import CHECKPOINT_FORMAT, RESULT_FORMAT

if TYPE_CHECKING:
    from pandas import DataFrame

_ARRAYS = (
    "x",
    "f",
    "violation",
    "evaluations",
    "failures",
    "history",
    "archive",
    "gradient_evaluations",
    "seeds",
)
_TIMES = ("compile_seconds", "run_seconds")
_SHOWN = 10


class History(NamedTuple):
    """Quality over a run. Entry `g` of the last axis is after `g` generations, from 0 on.

    The measures are those of `score`; `igd` is None where the true front is not known.
    """

    hv: Numbers
    igd: Numbers | None


class Front(NamedTuple):
    """Candidates `x` and their objectives `f`, one trade-off a row."""

    x: PyTree
    f: np.ndarray


class Archive(NamedTuple):
    """The best points that each run has seen. Rows that are not `used` have NaN objectives."""

    x: PyTree
    f: Numbers
    used: Numbers


def archive_of(x: PyTree, f: Numbers, used: Numbers) -> Archive:
    """Unless they are traced, NumPy writes the NaN, so that `jax_debug_nans` lets them pass."""
    numpy = jax.numpy if is_traced(f, used) else np
    return Archive(x, numpy.where(numpy.asarray(used)[..., None], f, np.nan), used)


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
        archive: `x`, `f` and `used` of the best points seen if that was asked for, else None.
        gradient_evaluations: `(seeds,)`, the candidates whose gradients were taken, or None. Those
            of a run are also among `evaluations`, and those of a later polish are not.
        objective_calls: `(seeds,)`, the candidates for which the objectives were really called, if
            a problem on the host skips or memoizes any; else None.
        seeds: `(seeds,)`; None from `run`.
        compile_seconds: the time spent compiling; None from `run`. Results that shared a program
            have equal parts of it.
        run_seconds: likewise, the time spent running all seeds.
        problem: the problem's name.
        algorithm: the algorithm's name.
        maximize: one flag per objective.
        noisy: whether the problem is. Each value is then a single draw.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> result.f.shape, result.evaluations.tolist()
        ((2, 20, 2), [120, 120])
    """

    x: PyTree
    f: Numbers
    violation: Numbers
    evaluations: Numbers
    failures: Numbers
    problem: str = static()
    algorithm: str = static()
    maximize: tuple[bool, ...] = static()
    history: History | None = None
    archive: Archive | None = None
    gradient_evaluations: Numbers | None = None
    seeds: Numbers | None = None
    compile_seconds: float | None = None
    run_seconds: float | None = None
    _fingerprint: str | None = static(default=None)  # Of the problem that gave `f`.
    objective_calls: Numbers | None = None
    noisy: bool = static(default=False)

    def _individuals(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """The candidates, objectives and violation of the population and the archive."""
        rows = jax.tree.map(np.asarray, (self.x, self.f, self.violation))
        if self.archive is None:
            return rows
        kept = self.archive.x, self.archive.f, np.where(self.archive.used, 0, np.inf)
        axis = rows[2].ndim - 1
        return jax.tree.map(
            lambda *parts: np.concatenate(parts, axis, dtype=parts[0].dtype), rows, kept
        )

    def front(self, run: int | tuple[int, ...] = 0) -> Front:
        """A run's feasible, non-dominated individuals, one for each point, sorted by objectives.

        The archive is included. There are no rows if none is feasible.

        Args:
            run: the position among the seeds, not the seed.

        Returns:
            `(x, f)`, a row for each trade-off.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> x, f = result.front(1)
            >>> bool(mo.is_nondominated(f).all())
            True
        """
        runs = np.shape(self.f)[:-2]
        rows = self._individuals()
        if not runs:
            rows, runs = jax.tree.map(lambda array: array[None], rows), (1,)
        index = run if isinstance(run, tuple) else (run,)
        if len(index) != len(runs) or not all(
            -n <= i < n for i, n in zip(index, runs, strict=True)
        ):
            raise IndexError(f"there is no run {run} among runs of shape {runs}")
        x, f, violation = jax.tree.map(lambda array: array[index], rows)
        with numpy_results():
            best = np.flatnonzero(is_nondominated(f, mask=violation == 0, maximize=self.maximize))
        best = best[np.unique(f[best], axis=0, return_index=True)[1]]
        return Front(jax.tree.map(lambda array: array[best], x), f[best])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file that `load`, or plain `numpy.load`, reads. It is atomic.

        Args:
            path: the file, which is replaced if it exists.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> result.save("result.npz")
            >>> np.load("result.npz")["f"].shape
            (2, 20, 2)
        """
        about, arrays = pack(self)
        npz.write(path, RESULT_FORMAT, about, arrays, 1 if self.objective_calls is None else None)

    def to_csv(self, path: str | os.PathLike[str], *, front: bool = False) -> None:
        """Write a row for each individual: its seed, variables, objectives and violation.

        Args:
            path: the file, which is replaced if it exists.
            front: only the rows of each run's `front`.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> result.to_csv("result.csv")
            >>> mo.read_points("result.csv", columns=["f1", "f2"])[0].shape
            (40, 2)
        """
        write_csv(path, self._tables(front))

    def to_pandas(self, *, front: bool = False) -> "DataFrame":
        """The rows and columns of `to_csv`. It needs pandas.

        Args:
            front: only the rows of each run's `front`.

        Returns:
            A data frame.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> list(result.to_pandas().columns[-3:])
            ['f1', 'f2', 'violation']
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        tables = self._tables(front)
        columns = [
            np.concatenate([values for _, values in each]) for each in zip(*tables, strict=True)
        ]
        return pandas.DataFrame(dict(enumerate(columns))).set_axis(
            [n for n, _ in tables[0]], axis=1
        )

    def _tables(self, front: bool) -> list[list[tuple[str, np.ndarray]]]:
        runs = list(np.ndindex(np.shape(self.f)[:-2]))
        seeds = range(len(runs)) if self.seeds is None else np.ravel(self.seeds).tolist()
        tables = []
        for seed, run in zip(seeds, runs, strict=True):
            x, f, violation = jax.tree.map(
                lambda a, run=run: np.asarray(a)[run], (self.x, self.f, self.violation)
            )
            if front:
                x, f = self.front(run or 0)
                violation = np.zeros(len(f))
            tables.append(columns_of(seed=np.full(len(f), seed), x=x, f=f, violation=violation))
        return tables

    def _flat_runs(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The objectives and the violation along one axis of runs; None if they have no values."""
        if is_traced(self) or not isinstance(self.f, jax.Array | np.ndarray):
            return None
        *_, size, m = self.f.shape
        return np.asarray(self.f).reshape(-1, size, m), np.asarray(self.violation).reshape(-1, size)

    def _best(self, f: np.ndarray) -> list[str]:
        return [f"{value:.6g}" for value in np.where(self.maximize, f.max(axis=0), f.min(axis=0))]

    def _summary(self) -> list[str]:
        """A title, and then a fact on each line."""
        title = f"Result of {self.algorithm} on {self.problem}"
        if (runs := self._flat_runs()) is None:
            return [title]
        f, violation = runs
        (_, size, m), feasible = f.shape, violation == 0
        lines = [
            f"{title}: {len(f)} run{'s' * (len(f) != 1)} of {size} individuals, {m} objectives",
            f"evaluations: {_spread(self.evaluations)} a run",
        ]
        if self.objective_calls is not None:
            lines.append(f"calls of the objectives: {_spread(self.objective_calls)} a run")
        if self.gradient_evaluations is not None:
            lines.append(f"gradient evaluations: {_spread(self.gradient_evaluations)} a run")
        if np.any(self.failures):
            lines.append(f"failed (NaN or infinite): {_spread(self.failures)} a run")
        if feasible.any():
            lines.append(f"feasible individuals: {_spread(feasible.sum(axis=1))} a run")
            lines.append(f"best of each objective: {', '.join(self._best(f[feasible]))}")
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
        if self.noisy:
            lines += [
                "noisy: the values are single draws, and lucky ones are the likeliest to survive",
                "evaluate them again with problem.evaluate(result.x, key=key), for several keys",
            ]
        if self.run_seconds is not None:
            lines.append(f"compile {self.compile_seconds:.2f} s, run {self.run_seconds:.2f} s")
        return lines

    def __repr__(self) -> str:
        return "\n  ".join(self._summary())

    def _repr_html_(self) -> str | None:
        if (runs := self._flat_runs()) is None:
            return None
        title, *notes = self._summary()
        count, shown = len(runs[0]), self.maximize[:_SHOWN]
        seeds = range(count) if self.seeds is None else np.ravel(self.seeds)
        names = [f"{'largest' if up else 'least'} f{k}" for k, up in enumerate(shown, 1)]
        rows = [["run" if self.seeds is None else "seed", "feasible", *names]]
        for seed, f, violation in zip(seeds[:_SHOWN], *runs, strict=False):
            feasible = f[violation == 0]
            best = self._best(feasible)[:_SHOWN] if len(feasible) else [""] * len(shown)
            rows.append([str(seed), f"{len(feasible):,}", *best])
        if max(count, len(self.maximize)) > _SHOWN:
            notes.append(f"the table ends after {_SHOWN} runs and {_SHOWN} objectives")
        return html_table(title, rows, notes)


Results = Result | list[Result] | list[list[Result]]


def _spread(counts: Any) -> str:
    low, high = int(np.min(counts)), int(np.max(counts))
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A result as what JSON can hold, and named arrays."""
    labels = "problem", "algorithm", "maximize", "noisy", *_TIMES
    about = {name: getattr(result, name) for name in labels}
    names = _ARRAYS if result.objective_calls is None else (*_ARRAYS, "objective_calls")
    arrays, layout = npz.flatten({name: getattr(result, name) for name in names})
    return about | {"fingerprint": result._fingerprint, "layout": layout}, arrays


def unpack(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`."""
    parts = npz.unflatten(about["layout"], arrays)
    for name, kind in (("history", History), ("archive", Archive)):
        parts[name] = parts[name] and kind(**parts[name])
    if parts["f"].shape != (*parts["violation"].shape, len(about["maximize"])):
        raise KeyError("arrays of matching shapes")
    labels = {name: about[name] for name in ("problem", "algorithm", *_TIMES)}
    labels["noisy"] = bool(about.get("noisy"))
    return Result(
        **parts, **labels, maximize=tuple(about["maximize"]), _fingerprint=about["fingerprint"]
    )


def load(path: Source) -> Result | Any:
    """Read a file that `Result.save` wrote, or a checkpoint.

    Args:
        path: a path or an open file.

    Returns:
        The `Result`. A checkpoint gives its results so far, in the form in which `minimize` returns
        them.

    Raises:
        ValueError: if the file is damaged, foreign, or from a newer release.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> result.save("result.npz")
        >>> load("result.npz").algorithm
        'nsga3'
    """
    kind, about, arrays = npz.read(path, (RESULT_FORMAT, CHECKPOINT_FORMAT))
    if "unstarted" in about:
        raise ValueError(f"{name_of(path)} has no result yet; resume the call that has written it")

    def one(entry: Any) -> Any:
        if isinstance(entry, list):
            return [one(part) for part in entry]
        return unpack(entry, npz.under(entry["prefix"], arrays))

    try:
        return unpack(about, arrays) if kind == RESULT_FORMAT else one(about["results"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{name_of(path)} is damaged: it lacks {error}") from None
