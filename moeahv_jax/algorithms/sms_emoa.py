"""SMS-EMOA."""

from moeahv_jax import operators as op
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.genetic import genetic_algorithm
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, CrossoverLike, MutationLike, Variation


def sms_emoa(
    pop_size: int = 100,
    *,
    exact: bool | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""SMS-EMOA, a steady-state algorithm that makes one child at a time.

    After each child, the least hypervolume contributor of the last front $F$ is removed:

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    That front is first scaled to [0, 1], and the reference point is 2. `ask` returns one candidate,
    and a generation consists of `pop_size` such steps.

    Args:
        pop_size: the population size.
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
        >>> sms_emoa(50).batch_size
        1

    References:
        Beume, Naujoks and Emmerich (2007), "SMS-EMOA: multiobjective selection based on dominated
        hypervolume", doi:10.1016/j.ejor.2006.08.008. As cited by the MOEA-HV paper.
    """
    return genetic_algorithm(
        pop_size,
        selection=op.tournament(by="violation"),
        crossover=crossover,
        mutation=mutation,
        variation=variation,
        survival=op.hv_survival(exact=exact),
        batch_size=1,
        name="sms_emoa",
    )
