"""IBEA, the indicator-based evolutionary algorithm."""

from moeahv_jax import operators as op
from moeahv_jax._util.arrays import Scalar
from moeahv_jax._util.checks import check_choice
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators._parts.variation import (
    POLYNOMIAL,
    SBX,
    CrossoverLike,
    MutationLike,
    Variation,
)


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
    r"""IBEA: tournaments and survival by a pairwise indicator.

    The fitness of an individual is

    $$
    F(a) = -\sum_{b \ne a} \exp\left(-\frac{I(b, a)}{c \, \kappa}\right)
    $$

    `operators.fitness_survival` states $I$ and $c$.

    Args:
        pop_size: the number of individuals, and of children in a generation.
        kappa: the smaller it is, the more only an individual's closest rival counts.
        indicator: `"hypervolume"` or `"epsilon"`.
        survival: the worst has the least `"fitness"`, or the least exact hypervolume
            `"contribution"`.
        dominance_sort: let the front decide first. Tournaments use the fitness within a front.
            Survival keeps the fronts that fit, drops those behind the first that does not, and
            scales, rates and removes within that one alone.
        exact: whether contributions are exact or estimated, as in `operators.hv_survival`.
        crossover: as in `genetic_algorithm`.
        mutation: likewise.
        variation: your own `variation(key, a, b, space)` in the place of both.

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
