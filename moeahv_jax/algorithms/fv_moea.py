"""FV-MOEA."""

from moeahv_jax import operators as op
from moeahv_jax._util.checks import check_count
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, CrossoverLike, MutationLike, Variation


def fv_moea(
    pop_size: int = 100,
    *,
    batch_size: int | None = None,
    exact: bool | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""FV-MOEA, a variant of SMS-EMOA that makes a batch of children in each step.

    After each batch, points are removed from the last front $F$ one at a time:

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    The published method updates only the contributions that a removal affects. This implementation
    removes many points at once if they cannot affect each other, which gives the same survivors.

    Args:
        pop_size: the population size.
        batch_size: the number of children in a step, which must divide `pop_size`. The default is
            the largest divisor that is at most a fifth of it.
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
        >>> fv_moea(100).batch_size
        20

    References:
        Jiang, Zhang, Ong and others (2015), "A simple and fast hypervolume indicator-based
        multiobjective evolutionary algorithm", doi:10.1109/TCYB.2014.2367526. As cited by the
        MOEA-HV paper.
    """
    if batch_size is None:
        fifth = min(check_count("pop_size", pop_size, 2), 10**6) // 5
        batch_size = next((size for size in range(fifth, 1, -1) if pop_size % size == 0), 1)
    return genetic_algorithm(
        pop_size,
        selection=op.tournament(by="violation"),
        crossover=crossover,
        mutation=mutation,
        variation=variation,
        survival=op.hv_survival(exact=exact),
        batch_size=batch_size,
        name="fv_moea",
    )
