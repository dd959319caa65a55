"""FV-MOEA."""

from moeahv_jax import operators as op
from moeahv_jax._util.checks import check_count
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators._parts.variation import (
    POLYNOMIAL,
    SBX,
    CrossoverLike,
    MutationLike,
    Variation,
)


def fv_moea(
    pop_size: int = 100,
    *,
    batch_size: int | None = None,
    exact: bool | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""FV-MOEA: SMS-EMOA with a batch of children a step.

    After each batch, points of the last front $F$ go one at a time:

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    Its authors' point is to update only the contributions that a removal touches; here many that
    cannot touch each other go at once, with the same outcome.

    Args:
        pop_size: the number of individuals.
        batch_size: a divisor of `pop_size`. The default is the largest up to a fifth of it.
        exact: whether contributions are exact or estimated, as in `operators.hv_survival`.
        crossover: as in `genetic_algorithm`.
        mutation: likewise.
        variation: your own `variation(key, a, b, space)` in the place of both.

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
