"""MOEA-HV."""

from typing import Any

from jax import Array

from moeahv_jax._util.arrays import Scalar, Values, is_traced
from moeahv_jax._util.checks import LARGEST_COUNT, check_count, check_within
from moeahv_jax._util.pytree import replace
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.chain import chain
from moeahv_jax.algorithms.ibea import ibea
from moeahv_jax.algorithms.nsga3 import nsga3
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, CrossoverLike, MutationLike, Variation


def moea_hv(
    pop_size: int = 100,
    kappa: float | Array = 0.03,
    ibea_generations: int | Array = 100,
    survival: str = "contribution",
    indicator: str = "hypervolume",
    *,
    pressure: Scalar = 0.4,
    directions: Values | None = None,
    exact: bool | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""MOEA-HV: IBEA with a dominance sort and exact hypervolume survival, followed by NSGA-III.

    In the first stage, whole fronts survive as long as they fit. Points are then removed from the
    next front $F$, one at a time:

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    The paper runs the first stage for 100 generations and the second for 500.

    Args:
        pop_size: the population size, which is also the number of children in a generation.
        kappa: the scaling factor of IBEA's fitness, which the paper calls k.
        ibea_generations: the length of the first stage. A run's `generations` includes both stages.
        survival: `"contribution"` makes the first stage remove the least hypervolume contributor,
            and `"fitness"` the individual with the least IBEA fitness.
        indicator: IBEA's pairwise indicator, `"hypervolume"` or `"epsilon"`.
        pressure: the share of the first stage's tournaments that are decided by front and then by
            fitness. The others are decided by violation alone. A value of 1 is closest to the
            paper, but one run in five then loses a piece of DTLZ7's front.
        directions: the reference directions of the second stage, as in `nsga3`.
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
        >>> moea_hv(pop_size=60).name
        'moea_hv'

    References:
        "Hypervolume-Based Multi-Objective Evolutionary Algorithm"
        (一种基于超体积指标的多目标进化算法), in Chinese.

        Zitzler and Künzli (2004), "Indicator-based selection in multiobjective search", Parallel
        Problem Solving from Nature. As cited by the MOEA-HV paper.

        Deb and Jain (2014), "An evolutionary many-objective optimization algorithm using
        reference-point-based nondominated sorting approach, part I", doi:10.1109/TEVC.2013.2281535.
        As cited by the MOEA-HV paper.
    """
    if not is_traced(ibea_generations):
        check_count("ibea_generations", ibea_generations, 0, LARGEST_COUNT)
    breeding: dict[str, Any] = {
        "crossover": crossover,
        "mutation": mutation,
        "variation": variation,
    }
    first = ibea(
        pop_size,
        kappa,
        indicator=indicator,
        survival=survival,
        dominance_sort=True,
        exact=exact,
        **breeding,
    )
    pressure = check_within("pressure", pressure, 0, 1)
    first = replace(first, selection=replace(first.selection, prob=pressure))  # type: ignore[attr-defined]
    second = nsga3(pop_size, directions=directions, **breeding)
    return replace(chain(first, second, switch_at=ibea_generations), name="moea_hv")
