"""HypE."""

from moeahv_jax import operators as op
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, CrossoverLike, MutationLike, Variation


def hype(
    pop_size: int = 100,
    *,
    samples: int = 10_000,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""HypE, which rates an individual by the hypervolume that is expected to be lost with it.

    Suppose that $k$ of $n$ individuals are to be removed. Let $V_i(a)$ be the volume that is
    dominated by $a$ and exactly $i - 1$ others. The expected share of $a$ in the loss is

    $$
    F(a) = \sum_{i=1}^{k} \frac{V_i(a)}{i} \prod_{j=1}^{i-1} \frac{k - j}{n - j}
    $$

    Args:
        pop_size: the population size, which is also the number of children in a generation.
        samples: the number of random points from which the fitness is estimated in three or more
            objectives. They are drawn once for the tournaments and once for all removals. In two
            objectives the fitness is exact. The limit is 1e8.
        crossover: a crossover operator, a function `crossover(key, a, b, space)`, or None for no
            crossover.
        mutation: a mutation operator, a function `mutation(key, x, space)`, or None for no
            mutation.
        variation: a function `variation(key, a, b, space)` that makes a child of two parents. It
            replaces both crossover and mutation.

    Returns:
        An `Algorithm`.

    Examples:
        >>> hype(50).name
        'hype'

    References:
        Bader and Zitzler (2011), "HypE: an algorithm for fast hypervolume-based many-objective
        optimization", doi:10.1162/EVCO_a_00009. As cited by the MOEA-HV paper.
    """
    return genetic_algorithm(
        pop_size,
        selection=op.tournament(by=op.hype_survival(samples)),
        crossover=crossover,
        mutation=mutation,
        variation=variation,
        survival=op.hype_survival(samples),
        name="hype",
    )
