"""Algorithms by name, and the choice of one for a problem."""

from collections.abc import Callable

from moeahv_jax._util.checks import MOST_VARIABLES, check_count, check_type
from moeahv_jax._util.names import algorithm_name
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.fv_moea import fv_moea
from moeahv_jax.algorithms.gde3 import gde3
from moeahv_jax.algorithms.hype import hype
from moeahv_jax.algorithms.ibea import ibea
from moeahv_jax.algorithms.mo_cma_es import mo_cma_es
from moeahv_jax.algorithms.moea_hv import moea_hv
from moeahv_jax.algorithms.moea_hv_es import moea_hv_es
from moeahv_jax.algorithms.moea_hv_gradient import moea_hv_gradient
from moeahv_jax.algorithms.moea_hv_plus import moea_hv_plus
from moeahv_jax.algorithms.moead import moead
from moeahv_jax.algorithms.nsga2 import nsga2
from moeahv_jax.algorithms.nsga3 import nsga3
from moeahv_jax.algorithms.smpso import smpso
from moeahv_jax.algorithms.sms_emoa import sms_emoa
from moeahv_jax.algorithms.surrogate.algorithm import moea_hv_surrogate, why_not_searchable
from moeahv_jax.problems.differentiability import has_slopes
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real, parts_of

ALGORITHMS: dict[str, Callable[..., Algorithm]] = {
    factory.__name__: factory
    for factory in (
        moea_hv,
        moea_hv_plus,
        moea_hv_es,
        moea_hv_gradient,
        moea_hv_surrogate,
        ibea,
        nsga3,
        nsga2,
        sms_emoa,
        hype,
        mo_cma_es,
        moead,
        smpso,
        gde3,
        fv_moea,
    )
}


def factory_of(name: str) -> Callable[..., Algorithm]:
    """The function that makes the named algorithm. Case and hyphens do not matter."""
    return ALGORITHMS[algorithm_name(name)]


_MANY_VARIABLES, _FEW_EVALUATIONS = 50, 300
_LEAST_SIZE, _USUAL_SIZE = 10, 100


# The variables of a whole population at which a run with gradients takes about 2 GB.
_MOST_ENTRIES = 10**7


def _pop_size(problem: Problem, evaluations: int | None, generations: int) -> int:
    """The usual size, or a smaller one that fits the memory and lasts so many generations."""
    fitting = max(_MOST_ENTRIES // problem.n_var, _LEAST_SIZE)
    most = min(fitting, 2 * MOST_VARIABLES // problem.n_var, _USUAL_SIZE)
    if evaluations is None:
        return most
    least = min(_LEAST_SIZE, max(evaluations // 2, 2))
    return min(max(evaluations // generations, least), most)


def _suits_surrogate(problem: Problem) -> bool:
    """It would go on proposing what a repair undoes."""
    return problem.repair is None and why_not_searchable(problem.space) is None


def recommend(problem: Problem, evaluations: int | None = None) -> Algorithm:
    """Choose an algorithm for a problem. `minimize` uses this choice if you name no algorithm.

    On a budget of up to 300 evaluations, the choice is `moea_hv_surrogate`, if that takes the space
    and the problem has no `repair`. With an executor, it proposes batches of 5.

    Beyond that, it is `moea_hv_gradient` if every objective has gradients. Else it is `moea_hv_es`
    if all variables are real, and either there are more than 50 or the problem is noisy. In all
    other cases it is `moea_hv_plus`. A later release may choose differently, so name the algorithm
    if you need to repeat a run.

    To find out whether a JAX problem has gradients, the function computes them at four random
    candidates. This is not counted in any budget. The functions of a host problem are never called.

    Args:
        problem: the problem to solve.
        evaluations: the budget of a run, if it is known. The population of 100 shrinks, to as few
            as 10, so that a run lasts 40 generations; for `moea_hv_plus` that is three for each
            variable, from 20 to 100. It also shrinks for over 100,000 variables.

    Returns:
        An `Algorithm`.

    Examples:
        >>> import moeahv_jax as mo
        >>> algorithm = mo.recommend(mo.get_problem("zdt1"), 2000)
        >>> algorithm.name, algorithm.pop_size
        ('moea_hv_gradient', 50)
        >>> mo.recommend(mo.get_problem("zdt5")).name
        'moea_hv_plus'
    """
    check_type(problem, Problem)
    if evaluations is not None:
        evaluations = check_count("evaluations", evaluations, 0)
        if evaluations <= _FEW_EVALUATIONS and _suits_surrogate(problem):
            size = _pop_size(problem, evaluations, _FEW_EVALUATIONS)
            in_parallel = problem.executor is not None and size == _LEAST_SIZE
            return moea_hv_surrogate(size, batch=_LEAST_SIZE // 2 if in_parallel else 1)
    if has_slopes(problem):
        return moea_hv_gradient(_pop_size(problem, evaluations, 40))
    is_real = all(isinstance(part, Real) for part in parts_of(problem.space))
    if is_real and (problem.noisy or problem.n_var > _MANY_VARIABLES):
        return moea_hv_es(_pop_size(problem, evaluations, 40))
    return moea_hv_plus(_pop_size(problem, evaluations, min(max(3 * problem.n_var, 20), 100)))
