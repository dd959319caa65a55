"""The choice of an algorithm for a problem."""

from collections.abc import Sequence

from moeahv_jax._util.checks import MOST_VARIABLES, check_count
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.moea_hv_es import moea_hv_es
from moeahv_jax.algorithms.moea_hv_gradient import moea_hv_gradient
from moeahv_jax.algorithms.moea_hv_plus import moea_hv_plus
from moeahv_jax.io.atomic import PathLike
from moeahv_jax.problems.differentiability import has_slopes
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real, parts_of
from moeahv_jax.runner.arguments import check_type
from moeahv_jax.runner.checkpoint.settings import saved_algorithms

_MANY_VARIABLES = 50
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


def recommend(problem: Problem, evaluations: int | None = None) -> Algorithm:
    """Choose an algorithm for a problem. `minimize` uses this choice if you name no algorithm.

    The choice is `moea_hv_gradient` if every objective has gradients. Otherwise it is `moea_hv_es`
    if all variables are real, and either there are more than 50 or the problem is noisy. In all
    other cases it is `moea_hv_plus`. A later release may choose differently, so name the algorithm
    if you need to repeat a run.

    To find out whether a JAX problem has gradients, the function computes them at four random
    candidates. This is not counted in any budget. The functions of a host problem are never called.

    Args:
        problem: the problem to solve.
        evaluations: the budget of a run, if it is known. A small budget gets a small population,
            and so does a problem with over 100,000 variables.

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
    if has_slopes(problem):
        return moea_hv_gradient(_pop_size(problem, evaluations, 40))
    is_real = all(isinstance(part, Real) for part in parts_of(problem.space))
    if is_real and (problem.noisy or problem.n_var > _MANY_VARIABLES):
        return moea_hv_es(_pop_size(problem, evaluations, 40))
    return moea_hv_plus(_pop_size(problem, evaluations, min(max(3 * problem.n_var, 20), 100)))


def default_algorithms(
    problems: Sequence[Problem], evaluations: int | None, checkpoint: PathLike | None
) -> list[Algorithm]:
    """One for each problem. A checkpoint keeps its own, whatever the budget is now."""
    saved = [] if checkpoint is None else saved_algorithms(checkpoint)
    return saved if len(saved) == len(problems) else [recommend(p, evaluations) for p in problems]
