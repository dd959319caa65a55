"""HypE."""

from moeahv_jax import operators as op
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators._parts.variation import (
    POLYNOMIAL,
    SBX,
    CrossoverLike,
    MutationLike,
    Variation,
)


def hype(
    pop_size: int = 100,
    *,
    samples: int = 10_000,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""HypE: selection by the hypervolume that an individual can expect to lose.

    Of $n$ individuals, $k$ are to go. With $V_i(a)$ for the volume that $a$ and exactly $i - 1$
    others dominate, its expected share of the loss is

    $$
    F(a) = \sum_{i=1}^{k} \frac{V_i(a)}{i} \prod_{j=1}^{i-1} \frac{k - j}{n - j}
    $$

    Args:
        pop_size: the number of individuals, and of children in a generation.
        samples: with three or more objectives, the fitness is estimated from this many points,
            drawn once for the tournaments and once for all removals. With two it is exact.
        crossover: as in `genetic_algorithm`.
        mutation: likewise.
        variation: your own `variation(key, a, b, space)` in the place of both.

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
