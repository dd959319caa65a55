"""NSGA-II."""

from moeahv_jax import operators as op
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, CrossoverLike, MutationLike, Variation


def nsga2(
    pop_size: int = 100,
    *,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""NSGA-II, which prefers a better front and then a larger crowding distance.

    The crowding distance is the sum of the gaps between a point's neighbours on its front:

    $$
    d(p) = \sum_{j=1}^{m}
    \frac{f_j^{\text{next}}(p) - f_j^{\text{previous}}(p)}{\max f_j - \min f_j}
    $$

    Args:
        pop_size: the population size, which is also the number of children in a generation.
        crossover: a crossover operator, a function `crossover(key, a, b, space)`, or None for no
            crossover.
        mutation: a mutation operator, a function `mutation(key, x, space)`, or None for no
            mutation.
        variation: a function `variation(key, a, b, space)` that makes a child of two parents. It
            replaces both crossover and mutation.

    Returns:
        An `Algorithm`.

    Examples:
        >>> nsga2(50).name
        'nsga2'

    References:
        Deb, Pratap, Agarwal and Meyarivan (2002), "A fast and elitist multiobjective genetic
        algorithm: NSGA-II", doi:10.1109/4235.996017. As cited by the MOEA-HV paper.
    """
    return genetic_algorithm(
        pop_size,
        selection=op.tournament(by=op.crowding_survival()),
        crossover=crossover,
        mutation=mutation,
        variation=variation,
        survival=op.crowding_survival(),
        name="nsga2",
    )
