"""The outcome of runs."""

import math
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from moeahv_jax._util.arrays import Numbers, PyTree, is_traced
from moeahv_jax._util.objective_names import Names, by_name, check_position_is_clear
from moeahv_jax._util.pytree import pytree, replace, static
from moeahv_jax._util.stacks import concatenate, rows_of
from moeahv_jax.indicators._dispatch.apply import called_once
from moeahv_jax.indicators.choice import Preference, choose
from moeahv_jax.indicators.dominance import is_nondominated
from moeahv_jax.io import npz
from moeahv_jax.io.csv_export import write_csv
from moeahv_jax.result.packing import ARRAYS, pack
from moeahv_jax.result.parts import Archive, Evaluated, Front, History, Individual
from moeahv_jax.result.summary import as_html, as_text
from moeahv_jax.result.tables import data_frame, tables_of

if TYPE_CHECKING:
    from pandas import DataFrame

RunIndex = int | tuple[int, ...] | None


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
        history: HV and IGD after each generation with `history=True`, and otherwise None.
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
        parts = {name: getattr(self, name) for name in ARRAYS}
        parts = jax.tree.map(numpy.asarray, parts) if is_traced(index) else parts
        taken = replace(self, **rows_of(parts, numpy.unravel_index(positions, runs)))
        if taken.evaluated is None or is_traced(taken):
            return taken
        made = np.s_[:,] * positions.ndim + (slice(np.max(taken.evaluations)),)
        return replace(taken, evaluated=rows_of(taken.evaluated, made))

    def _individuals(self, run: RunIndex) -> Evaluated:
        """The population and the archive of a run, or those of all runs, along one axis."""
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

        parts = [Evaluated(self.x, self.f, self.violation, self.aux)]
        if (kept := self.archive) is not None:
            parts.append(Evaluated(kept.x, kept.f, np.where(kept.used, 0, np.inf), kept.aux))
        return concatenate([jax.tree.map(along_one_axis, part, parts[0]) for part in parts])

    def front(self, run: RunIndex = 0) -> Front:
        """Return a run's feasible, non-dominated individuals, sorted by their objectives.

        The archive is included, and individuals with equal objectives appear once. The front is
        empty if no individual is feasible.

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
            a dict by name, and `aux`.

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
        return Individual(x, f).described(aux, self.objective_names)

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
        write_csv(path, tables_of(self, front, evaluated))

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
        return data_frame(tables_of(self, front, evaluated))

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)


Results = Result | list[Result] | list[list[Result]]
