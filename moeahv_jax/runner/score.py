"""The quality of finished runs."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from moeahv_jax._geometry.gaps import squared, squared_excess
from moeahv_jax._util.arrays import Numbers, Values
from moeahv_jax._util.signs import flip
from moeahv_jax._util.stacks import on_host
from moeahv_jax.indicators._dispatch.apply import apply, numpy_results
from moeahv_jax.indicators._dispatch.inputs import Kernel
from moeahv_jax.metrics import Metrics, measuring_bytes, measuring_seconds, metrics_for
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.suites.dtlz import FRONT_POINTS
from moeahv_jax.result import Result
from moeahv_jax.runner.arguments import check_type


class Score(NamedTuple):
    """One value for each run. The distances are None where the true front is not known."""

    hv: Numbers
    igd: Numbers | None
    igd_plus: Numbers | None


def _score(f: Array, feasible: Array, measure: Metrics) -> Score:
    measure = jax.tree.map(lambda leaf: leaf.astype(f.dtype), measure)
    distances = (measure.distance(gap, f, feasible) for gap in (squared, squared_excess))
    return Score(measure.volume(f, feasible), *distances)


def score(problem: Problem, result: Result, ref: Values | float | None = None) -> Score:
    """HV, IGD and IGD+ of each run's feasible, non-dominated individuals.

    Args:
        problem: the problem that was run.
        result: its runs.
        ref: the reference point, in the user's signs. Without it, the problem must have a true
            front, and HV is the dominated share of a box: from the lesser of 0 and the front's
            minimum, to a tenth past the front's maximum. Distances are never scaled.
            HV is estimated where it could need over a million boxes: for 100 individuals, from
            eight objectives on.

    Returns:
        `(hv, igd, igd_plus)`, each with a value for each run. The distances are None where the true
        front is not known.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> mo.score(problem, result).igd.shape
        (2,)
    """
    problem = check_type(problem, Problem)._with_n_obj(np.shape(result.f)[-1])
    if np.shape(result.f)[-1] != problem.n_obj:
        raise ValueError(f"the result's f has shape {np.shape(result.f)}, unlike that of {problem}")
    problem = problem._settled(result.f, result.objective_names, None)
    measure, f = metrics_for(problem, ref), flip(np.asarray(result.f, float), problem.maximize)
    rows = len(measure.front)
    # Fronts of one size share a program.
    measure = jax.tree.map(np.asarray, measure.padded(max(rows, FRONT_POINTS) if rows else 0))
    kernel = Kernel(
        _score,
        lambda n, m, _: measuring_seconds(n, m, len(measure.front)),
        lambda n, m, _: measuring_bytes(n, m, len(measure.front)),
    )
    with numpy_results():
        values = apply(
            kernel, f, mask=np.asarray(result.violation) == 0, maximize=False, shared=(measure,)
        )
    values = on_host(values)
    return values if problem.has_front else Score(values.hv, None, None)
