"""NSGA-III."""

from moeahv_jax import operators as op
from moeahv_jax._util.arrays import Values
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, CrossoverLike, MutationLike, Variation


def nsga3(
    pop_size: int = 100,
    *,
    directions: Values | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""NSGA-III, which keeps whole fronts and then fills the least used reference directions.

    Each normalised point $f$ is associated with the direction $w$ whose line is nearest:

    $$
    d(f, w) = \left\| f - \frac{w \cdot f}{w \cdot w} \, w \right\|
    $$

    Args:
        pop_size: the population size, which is also the number of children in a generation.
        directions: reference directions of shape `(k, m)`, as in `operators.niching_survival`.
        crossover: a crossover operator, a function `crossover(key, a, b, space)`, or None for no
            crossover.
        mutation: a mutation operator, a function `mutation(key, x, space)`, or None for no
            mutation.
        variation: a function `variation(key, a, b, space)` that makes a child of two parents. It
            replaces both crossover and mutation.

    Returns:
        An `Algorithm`.

    Examples:
        >>> nsga3(50).name
        'nsga3'

    References:
        Deb and Jain (2014), "An evolutionary many-objective optimization algorithm using
        reference-point-based nondominated sorting approach, part I", doi:10.1109/TEVC.2013.2281535.
        As cited by the MOEA-HV paper.
    """
    return genetic_algorithm(
        pop_size,
        selection=op.tournament(by="violation"),
        crossover=crossover,
        mutation=mutation,
        variation=variation,
        survival=op.niching_survival(directions),
        name="nsga3",
    )
