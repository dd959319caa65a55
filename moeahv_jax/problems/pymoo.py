"""pymoo's problems as ours. pymoo itself is not imported."""

from typing import Any, Protocol

import numpy as np

from moeahv_jax._util.checks import check_within
from moeahv_jax.problems.functions import Function
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Binary, Choice, Integer, Real, Space, SpaceLike


class PymooProblem(Protocol):
    n_obj: int

    def evaluate(self, *arguments: Any, **options: Any) -> Any: ...


def _variable(variable: Any) -> Space:
    if hasattr(variable, "options"):
        return Choice(len(variable.options))
    if variable.vtype is bool:
        return Choice(2)
    return (Integer if variable.vtype is int else Real)(*variable.bounds)


def _space(problem: Any) -> Any:
    if getattr(problem, "vars", None):
        return {name: _variable(variable) for name, variable in problem.vars.items()}
    if problem.vtype in (bool, np.bool_):
        return Binary(problem.n_var)
    if problem.xl is None or problem.xu is None:
        raise ValueError("the pymoo problem has no bounds; set its xl and xu, or pass space=")
    whole = problem.vtype is not None and np.issubdtype(problem.vtype, np.integer)
    return (Integer if whole else Real)(problem.xl, problem.xu)


def _value(variable: Any, ours: Any) -> Any:
    return variable.options[ours] if hasattr(variable, "options") else variable.vtype(ours)


class _Simulation:
    """The pymoo problem gets all candidates of a step at once."""

    def __init__(self, problem: Any, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.constrained = getattr(problem, "n_constr", 1) > 0

    def __call__(self, x: Any) -> Any:
        if variables := getattr(self.problem, "vars", None):
            rows = zip(*(x[name] for name in variables), strict=True)
            x = np.array(
                [
                    dict(zip(variables, map(_value, variables.values(), row), strict=True))
                    for row in rows
                ]
            )
        out = self.problem.evaluate(x, return_values_of=list("FGH"), return_as_dictionary=True)
        f, g, h = (out.get(name, np.zeros((len(x), 0))) for name in "FGH")
        return (f, [g, np.abs(h) - self.tolerance]) if self.constrained else f


def from_pymoo(
    problem: PymooProblem,
    *,
    space: SpaceLike | None = None,
    version: str | None = None,
    equality_tolerance: float = 1e-4,
    repair: Function | None = None,
    memoize: bool = False,
) -> Problem:
    """Wrap a pymoo problem, including its constraints, as a problem that runs on the host.

    Real, integer, binary and mixed variables are recognised. With mixed variables, a candidate is a
    dict in which a choice is given as the index of its option.

    Args:
        problem: an instance of `pymoo.core.problem.Problem`, with two or more objectives.
        space: a space for variables that the pymoo problem does not describe, such as a
            `Permutation`.
        version: your own label for what the problem computes, as in `Problem`.
        equality_tolerance: how far from 0 the equalities may be. The default is the same as in
            pymoo.
        repair: a plain Python function that repairs one candidate, as in `Problem`.
        memoize: whether equal discrete candidates are evaluated only once, as in `Problem`.

    Returns:
        A `Problem`.

    Examples:
        >>> from pymoo.problems import get_problem
        >>> from_pymoo(get_problem("zdt1", n_var=2)).evaluate([0.25, 0]).tolist()
        [0.25, 0.5]
    """
    if isinstance(problem, type) or not all(
        hasattr(problem, a) for a in ("evaluate", "n_obj", "xl")
    ):
        raise TypeError(f"expected an instance of a pymoo problem, got {problem!r}")
    if problem.n_obj < 2:
        raise ValueError(f"the pymoo problem has {problem.n_obj} objective; it takes two or more")
    simulation = _Simulation(problem, check_within("equality_tolerance", equality_tolerance, 0))
    return Problem(
        simulation,
        _space(problem) if space is None else space,
        name=type(problem).__name__,
        n_obj=int(problem.n_obj),
        host=True,
        vectorized=True,
        has_constraints=simulation.constrained,
        repair=repair,
        memoize=memoize,
        version=version,
    )
