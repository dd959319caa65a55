"""IBEA, the indicator-based evolutionary algorithm."""

from moeahv_jax import operators as op
from moeahv_jax._util.arrays import Scalar
from moeahv_jax._util.checks import check_choice
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, CrossoverLike, MutationLike, Variation


def ibea(
    pop_size: int = 100,
    kappa: Scalar = 0.03,
    *,
    indicator: str = "hypervolume",
    survival: str = "fitness",
    dominance_sort: bool = False,
    exact: bool | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""IBEA, which bases both tournaments and survival on a pairwise quality indicator.

    The fitness of an individual is

    $$
    F(a) = -\sum_{b \ne a} \exp\left(-\frac{I(b, a)}{c \, \kappa}\right)
    $$

    See `operators.fitness_survival` for the definitions of $I$ and $c$.

    Args:
        pop_size: the population size, which is also the number of children in a generation.
        kappa: the scaling factor of the fitness. With a smaller value, an individual's fitness
            depends more on its closest rival alone.
        indicator: the pairwise indicator, `"hypervolume"` or `"epsilon"`.
        survival: `"fitness"` removes the individual with the least fitness, and `"contribution"`
            removes the one with the least exact hypervolume contribution.
        dominance_sort: whether to sort into fronts first. Tournaments then use the fitness only
            within a front. Survival keeps the fronts that fit whole, and scales, rates and removes
            individuals only within the first front that does not fit.
        exact: whether hypervolume contributions are exact or estimated. `operators.hv_survival`
            describes the default.
        crossover: a crossover operator, a function `crossover(key, a, b, space)`, or None for no
            crossover.
        mutation: a mutation operator, a function `mutation(key, x, space)`, or None for no
            mutation.
        variation: a function `variation(key, a, b, space)` that makes a child of two parents. It
            replaces both crossover and mutation.

    Returns:
        An `Algorithm`.

    Examples:
        >>> ibea(50).name
        'ibea'

    References:
        Zitzler and Künzli (2004), "Indicator-based selection in multiobjective search", Parallel
        Problem Solving from Nature. As cited by the MOEA-HV paper.
    """
    survivals = {
        "contribution": op.hv_survival(exact=exact, dominance_sort=dominance_sort),
        "fitness": op.fitness_survival(kappa, indicator=indicator, dominance_sort=dominance_sort),
    }
    return genetic_algorithm(
        pop_size,
        selection=op.tournament(by=survivals["fitness"]),
        crossover=crossover,
        mutation=mutation,
        variation=variation,
        survival=survivals[check_choice("survival", survival, survivals)],
        name="ibea",
    )
