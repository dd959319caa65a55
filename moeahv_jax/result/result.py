"""The outcome of runs, with its text and its files."""

import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from moeahv_jax._util.arrays import Numbers, PyTree, is_traced
from moeahv_jax._util.objectives import Names, by_name, check_position_is_clear, labels_of
from moeahv_jax._util.pytree import pytree, replace, static
from moeahv_jax._util.stacks import concatenate, rows_of
from moeahv_jax.indicators._call import called_once
from moeahv_jax.indicators.choice import Preference, choose
from moeahv_jax.indicators.dominance import is_nondominated
from moeahv_jax.io import npz
from moeahv_jax.io.export import columns_of, html_table, write_csv
from moeahv_jax.io.files import Source, name_of
from moeahv_jax.io.npz import CHECKPOINT_FORMAT, RESULT_FORMAT
from moeahv_jax.problems.evaluation import in_plain_containers
from moeahv_jax.problems.spaces.mixed import Variables
from moeahv_jax.result.parts import (
    Archive,
    Evaluated,
    Front,
    History,
    Individual,
    Table,
    data_frame,
    plain,
    with_labels,
)

if TYPE_CHECKING:
    from pandas import DataFrame

RunIndex = int | tuple[int, ...] | None
_TIMES = "compile_seconds", "run_seconds"
_LABELS = "problem", "algorithm", "maximize", "noisy", "objective_names", "final_draws", *_TIMES
_COUNTS = "evaluations", "failures", "gradient_evaluations", "objective_calls"
_ARRAYS = "x", "f", "violation", "aux", "history", "archive", "evaluated", "seeds", *_COUNTS


@pytree
class Result:
    """The final populations of one or more runs.

    In a result of `minimize`, every array has a leading axis with one entry for each seed.
    `result[i]` is the result of the run at index `i`, and it does not have that axis. A slice, a
    list of indices or a boolean mask selects several runs and keeps the axis.

    Attributes:
        x: the candidates, of shape `(seeds, pop_size, ...)`.
        f: their objectives, of shape `(seeds, pop_size, m)`. Maximised objectives are not negated.
        violation: their constraint violation, of shape `(seeds, pop_size)`. It is 0 for a feasible
            candidate, and infinite if the evaluation failed.
        evaluations: the number of candidates that each run evaluated.
        failures: the number of those evaluations that gave NaN or an infinity.
        history: with `history=True`, the `hv`, `igd`, `igd_plus` and `evaluations` after each
            generation, of shape `(seeds, generations + 1)`. Otherwise it is None.
        archive: the best points seen with `archive=`, and otherwise None. It has `x`, `f`, `used`
            and `aux`.
        gradient_evaluations: the number of candidates whose gradients each run computed, or None.
            Gradients during a run are also counted in `evaluations`, but those of a later
            `hv_ascent` or `hv_newton` are not.
        objective_calls: the number of candidates for which each run really called the objectives,
            if a host problem skips or memoizes evaluations, or a noisy one has made fresh draws.
            Otherwise it is None.
        seeds: the seed of each run. It is None in a result of `run`.
        compile_seconds: the time spent compiling. Results that shared a program get equal parts of
            it. It is None in a result of `run`.
        run_seconds: the time spent running all seeds, which is shared in the same way.
        problem: the problem's name.
        algorithm: the algorithm's name.
        maximize: a boolean for each objective, which is True if it is maximised.
        noisy: whether the problem is noisy.
        final_draws: the number of fresh draws of a noisy problem that each value is the mean of. It
            is 0 for runs that have not ended, whose values are the lucky ones that survived.
        objective_names: the keys of the problem's dict of objectives, or None.
        aux: the other outputs of a problem with `has_aux`, of shape `(seeds, pop_size, ...)`.
            Otherwise it is None.
        evaluated: every evaluation with `record=True`, and otherwise None. It has `x`, `f`,
            `violation` and `aux`, each of shape `(seeds, evaluations, ...)`.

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
    objective_names: Names | None = static(default=None)
    aux: PyTree = None
    evaluated: Evaluated | None = None
    final_draws: int = static(default=0)
    _keys_were_sorted: bool = static(default=False)  # Whether the names may be in JAX's order.
    _variables: Variables = static(default=())

    @property
    def objectives(self) -> dict[str, Numbers]:
        """`f` as a dict of `(seeds, pop_size)` arrays, by the objectives' names or f1, f2, ..."""
        return by_name(self.f, self.objective_names)

    def __getitem__(self, index: Any) -> "Result":
        if not (runs := np.shape(self.f)[:-2]):
            raise TypeError("this is the result of a single run, so it has no runs to choose from")
        if isinstance(index, str):
            raise TypeError(f"an index selects runs; an objective is result.objectives[{index!r}]")
        numpy: Any = jax.numpy if is_traced(index) else np
        try:
            positions = numpy.arange(math.prod(runs)).reshape(runs)[index]
        except IndexError as error:
            raise IndexError(f"there is no run {index} among runs of shape {runs}") from error
        if not positions.size:
            raise IndexError(f"the index {index} selects none of the runs of shape {runs}")
        parts = {name: getattr(self, name) for name in _ARRAYS}
        parts = jax.tree.map(numpy.asarray, parts) if is_traced(index) else parts
        taken = replace(self, **rows_of(parts, numpy.unravel_index(positions, runs)))
        if taken.evaluated is None or is_traced(taken):
            return taken
        made = np.s_[:,] * positions.ndim + (slice(np.max(taken.evaluations)),)
        return replace(taken, evaluated=rows_of(taken.evaluated, made))

    def _kept(self) -> list[tuple[Evaluated, Any]]:
        """The parts that a front is taken from, each with flags of its rows in use."""
        population = Evaluated(self.x, self.f, self.violation, self.aux)
        parts: list[Any] = [(population, np.ones(np.shape(self.violation), bool))]
        if (kept := self.archive) is not None:
            feasible = np.zeros(kept.used.shape)
            parts.append((Evaluated(kept.x, kept.f, feasible, kept.aux), kept.used))
        # With fresh draws, the record's values would be the lucky ones.
        if (record := self.evaluated) is not None and not self.final_draws:
            numbers = np.broadcast_to(np.arange(record.f.shape[-2]), record.violation.shape)
            parts.append((record, numbers < self.evaluations[..., None]))
        return parts

    def _individuals(self, run: RunIndex) -> Evaluated:
        """All that is kept of a run, or of all runs, along one axis."""
        if is_traced(self):
            raise TypeError(
                "the size of a front depends on its values, so under jit, vmap or grad use "
                "mo.score, or pass result.f and mask=result.violation == 0 to mo.is_nondominated "
                "or mo.hypervolume"
            )
        runs = np.shape(self.f)[:-2]
        index = run if isinstance(run, tuple) else (run,)
        if run is not None and not (
            len(index) == len(runs or (1,))
            and all(-n <= i < n for i, n in zip(index, runs or (1,), strict=True))  # type: ignore[operator]
        ):
            raise IndexError(f"there is no run {run} among runs of shape {runs or (1,)}")

        def along_one_axis(array: Any, like: Any) -> np.ndarray:
            array, axes = np.asarray(array), len(runs) + 1
            if runs and run is not None:
                array, axes = array[index], 1
            rows = math.prod(array.shape[:axes])
            return array.reshape(rows, *array.shape[axes:]).astype(like.dtype, copy=False)

        parts = self._kept()
        each = [jax.tree.map(along_one_axis, part, parts[0]) for part in parts]
        return concatenate([rows if used.all() else rows_of(rows, used) for rows, used in each])

    def front(self, run: RunIndex = 0) -> Front:
        """Return a run's feasible, non-dominated individuals, sorted by their objectives.

        It is the front of all that was kept: the population, the archive and the record. The record
        of a noisy problem is left out, unless `final_draws` was 0. Individuals with equal
        objectives appear once. The front is empty if no individual is feasible.

        Args:
            run: the index of the run, which need not be its seed. None gives the combined front of
                all runs.

        Returns:
            The pair `(x, f)`, with a row for each individual. It also has the attributes
            `objectives`, which is a dict by name, and `aux`.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> x, f = result.front(1)
            >>> bool(mo.is_nondominated(f).all())
            True
        """
        x, f, violation, aux = self._individuals(run)
        with called_once():
            best = np.flatnonzero(is_nondominated(f, mask=violation == 0, maximize=self.maximize))
        best = best[np.unique(f[best], axis=0, return_index=True)[1]]
        return Front(rows_of(x, best), f[best]).described(rows_of(aux, best), self.objective_names)

    def choose(
        self,
        weights: Preference | None = None,
        target: Preference | None = None,
        *,
        run: RunIndex = 0,
    ) -> Individual:
        """Choose one individual from a run's front, as `mo.choose` does. The default is the knee.

        Args:
            weights: the importance of each objective, as numbers or as a dict by name.
            target: the desired values in the objectives' own units, as numbers or as a dict by
                name.
            run: the index of the run. None chooses from the combined front of all runs.

        Returns:
            The pair `(x, f)` of that individual. It also has the attributes `objectives`, which is
            a dict by name, and `aux`. A dict `x` is in the order of the space, and holds plain
            numbers and the labels of options.

        Raises:
            ValueError: if no individual is feasible.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> x, f = result.choose(weights=[3, 1])
            >>> x.shape, f.shape
            ((30,), (2,))
        """
        for role, given in (("weights", weights), ("target", target)):
            check_position_is_clear(role, given, self.objective_names, self._keys_were_sorted)
        front = self.front(run)
        if not len(front.f):
            where = "any run" if run is None else f"run {run}"
            raise ValueError(f"there is no feasible individual in {where}, so none to choose")
        row = choose(front.objectives, weights, target, self.maximize)
        x, f, aux = rows_of((*front, front.aux), row)
        x = plain(with_labels(x, self._variables))
        return Individual(x, f).described(plain(aux), self.objective_names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result atomically to an .npz file, which `load` or `numpy.load` can read.

        Args:
            path: the file, which is replaced if it exists, unless it is a checkpoint.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> result.save("result.npz")
            >>> np.load("result.npz")["f"].shape
            (2, 20, 2)
        """
        npz.check_no_checkpoint(path)
        npz.write(path, npz.RESULT_FORMAT, *pack(self))

    def to_csv(
        self, path: str | os.PathLike[str], *, front: bool = False, evaluated: bool = False
    ) -> None:
        """Write a CSV row for each individual: its seed, variables, objectives, violation and aux.

        Args:
            path: the file, which is replaced if it exists, unless it is a checkpoint.
            front: whether to include only each run's front.
            evaluated: whether to include every evaluation instead. This needs a run with
                `record=True`.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> result.to_csv("result.csv")
            >>> mo.read_points("result.csv", columns=["f1", "f2"])[0].shape
            (40, 2)
        """
        npz.check_no_checkpoint(path)
        write_csv(path, _tables_of(self, front, evaluated))

    def to_pandas(self, *, front: bool = False, evaluated: bool = False) -> "DataFrame":
        """Return the table that `to_csv` writes as a data frame. This needs pandas.

        Args:
            front: whether to include only each run's front.
            evaluated: whether to include every evaluation instead. This needs a run with
                `record=True`.

        Returns:
            A data frame.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = mo.get_problem("zdt1")
            >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
            >>> list(result.to_pandas().columns[-3:])
            ['f1', 'f2', 'violation']
        """
        return data_frame(_tables_of(self, front, evaluated))

    def __repr__(self) -> str:
        return _as_text(self)

    def _repr_html_(self) -> str | None:
        return _as_html(self)


Results = Result | list["Results"] | dict[Any, "Results"]


def each_result(results: Results) -> list[Result]:
    """The results within lists and dicts, in their order."""
    if isinstance(results, Result):
        return [results]
    parts = results.values() if isinstance(results, dict) else results
    return [result for part in parts for result in each_result(part)]


_SHOWN = 10


def _spread(counts: Any) -> str:
    low, high = int(np.min(counts)), int(np.max(counts))
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _flat_runs(result: Result) -> tuple[np.ndarray, np.ndarray] | None:
    """The objectives and the violation along one axis of runs; None if they have no values."""
    if is_traced(result) or not isinstance(result.f, jax.Array | np.ndarray):
        return None
    *_, size, m = result.f.shape
    return np.asarray(result.f).reshape(-1, size, m), np.asarray(result.violation).reshape(-1, size)


def _best(result: Result, f: np.ndarray) -> list[str]:
    return [f"{value:.6g}" for value in np.where(result.maximize, f.max(axis=0), f.min(axis=0))]


def _summary(result: Result) -> list[str]:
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


def _as_text(result: Result) -> str:
    """What `print` shows."""
    return "\n  ".join(_summary(result))


def _as_html(result: Result) -> str | None:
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


def _rows_by_run(result: Result, front: bool, evaluated: bool) -> Iterator[Evaluated]:
    if front and evaluated:
        raise ValueError("give either front=True or evaluated=True, not both")
    if evaluated and result.evaluated is None:
        raise ValueError("the result has no record of its evaluations; run with record=True")
    population = jax.device_get(Evaluated(result.x, result.f, result.violation, result.aux))
    for run in np.ndindex(np.shape(result.f)[:-2]):
        if front:
            best = result.front(run or 0)
            yield Evaluated(best.x, best.f, np.zeros(len(best.f)), best.aux)
        elif evaluated:
            yield rows_of(result.evaluated, (*run, slice(result.evaluations[run])))
        else:
            yield rows_of(population, run)


def _tables_of(result: Result, front: bool, evaluated: bool) -> list[Table]:
    """A table for each run."""
    tables, seeds = [], None if result.seeds is None else np.ravel(result.seeds).tolist()
    for k, (x, f, violation, aux) in enumerate(_rows_by_run(result, front, evaluated)):
        x = jax.tree.map(lambda part: part, with_labels(x, result._variables))  # It sorts the keys.
        before = columns_of(seed=np.full(len(f), k if seeds is None else seeds[k]), x=x)
        after = columns_of(violation=violation, aux=in_plain_containers(aux))
        objectives = by_name(f, result.objective_names)
        prefix = "f." if any(name in objectives for name, _ in before + after) else ""
        tables.append([*before, *((prefix + n, c) for n, c in objectives.items()), *after])
    return tables


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A result as what JSON can hold, and named arrays."""
    parts = {name: getattr(result, name) for name in _ARRAYS}
    parts["aux"] = in_plain_containers(result.aux)
    for name in ("archive", "evaluated"):
        if (part := parts[name]) is not None:
            parts[name] = part._asdict() | {"aux": in_plain_containers(part.aux)}
    arrays, layout = npz.flatten(parts)
    about = {name: getattr(result, name) for name in _LABELS}
    about["keys_were_sorted"] = result._keys_were_sorted
    about["variables"] = result._variables
    return about | {"problem_hash": result._fingerprint, "layout": layout}, arrays


def unpack(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`. What an earlier format lacks is None."""
    parts, m = npz.unflatten(about["layout"], arrays), len(about["maximize"])
    names = tuple(about.get("objective_names") or ()) or None
    if parts["f"].shape != (*parts["violation"].shape, m) or len(names or range(m)) != m:
        raise KeyError("arrays of matching shapes")
    for name, kind in (("history", History), ("evaluated", Evaluated)):
        parts[name] = parts.get(name) and kind(**parts[name])
    if archive := parts["archive"]:
        aux = archive.pop("aux", None)
        parts["archive"] = Archive(**archive).described(aux, names)
    return Result(
        **parts,
        **{name: about[name] for name in ("problem", "algorithm", *_TIMES)},
        noisy=bool(about.get("noisy")),
        final_draws=about.get("final_draws", 0),
        _keys_were_sorted=about.get("keys_were_sorted", False),
        _variables=tuple((tuple(p), own and tuple(own)) for p, own in about.get("variables", ())),
        maximize=tuple(about["maximize"]),
        objective_names=names,
        _fingerprint=about.get("problem_hash"),  # Before version 4, it was made in another way.
    )


def unpack_nested(entry: Any, arrays: dict[str, np.ndarray]) -> Results:
    """The results in a checkpoint."""
    if isinstance(entry, list):
        return [unpack_nested(part, arrays) for part in entry]
    if "labelled" in entry:
        return {label: unpack_nested(part, arrays) for label, part in entry["labelled"]}
    return unpack(entry, npz.under(entry["prefix"], arrays))


def load(path: Source) -> Result | Any:
    """Read a file that `Result.save` wrote, or a checkpoint.

    Args:
        path: a path or an open file.

    Returns:
        The `Result`. A checkpoint gives its results so far, nested as `minimize` would return them.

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
    try:
        if kind == RESULT_FORMAT:
            return unpack(about, arrays)
        return unpack_nested(about["results"], arrays)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{name_of(path)} is damaged: it lacks {error}") from None
