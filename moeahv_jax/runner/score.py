"""The quality of finished runs."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from moeahv_jax._geometry.gaps import squared, squared_excess
from moeahv_jax._util.arrays import Numbers
from moeahv_jax._util.objective_names import in_order
from moeahv_jax._util.signs import flip
from moeahv_jax.indicators._dispatch.apply import apply, called_once
from moeahv_jax.indicators._dispatch.inputs import Kernel
from moeahv_jax.metrics import Metrics, Reference, measuring_bytes, measuring_seconds, metrics_for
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


def score(problem: Problem, result: Result, ref: Reference | None = None) -> Score:
    """Compute HV, IGD and IGD+ for the feasible, non-dominated individuals of each run.

    HV is estimated if it could need more than a million boxes. For 100 individuals, that happens
    from eight objectives on. The distances are never scaled.

    Args:
        problem: the problem that was run.
        result: the result of the runs.
        ref: the reference point, as numbers or as a dict by name. Do not negate its maximised
            objectives. If it is left out, the problem must have a known front, and HV is the
            dominated fraction of a box. That box starts at 0, or at the front's minimum if that is
            lower, and ends a tenth beyond the front's maximum.

    Returns:
        The tuple `(hv, igd, igd_plus)`, in which each entry has a float64 for each run. The
        distances are None if the true front is not known.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> mo.score(problem, result).igd.shape
        (2,)
    """
    problem = check_type(problem, Problem)._with_n_obj(np.shape(result.f)[-1])
    if np.shape(result.f)[-1] != problem.n_obj:
        raise ValueError(
            f"the result's f has shape {np.shape(result.f)}, which does not fit {problem}"
        )
    problem = problem._settled(result.f, result.objective_names, None)
    f = in_order(np.asarray(result.f, float), result.objective_names, problem.objective_names)
    measure, f = metrics_for(problem, ref), flip(f, problem.maximize)
    rows = len(measure.front)
    # Fronts of one size share a program.
    measure = jax.tree.map(np.asarray, measure.padded(max(rows, FRONT_POINTS) if rows else 0))
    kernel = Kernel(
        _score,
        lambda n, m, _: measuring_seconds(n, m, len(measure.front)),
        lambda n, m, _: measuring_bytes(n, m, len(measure.front)),
    )
    with called_once(), jax.enable_x64(True):
        values = apply(
            kernel, f, mask=np.asarray(result.violation) == 0, maximize=False, shared=(measure,)
        )
    return values if problem.has_front else Score(values.hv, None, None)
