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
from moeahv_jax.operators._parts.variation import (
    POLYNOMIAL,
    SBX,
    CrossoverLike,
    MutationLike,
    Variation,
)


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
    r"""MOEA-HV: IBEA with a dominance sort and exact hypervolume survival, then NSGA-III.

    In the first stage, whole fronts survive while they fit. From the next front $F$, one point at a
    time is removed:

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    The paper runs it for 100 + 500 generations.

    Args:
        pop_size: the number of individuals, and of children in a generation.
        kappa: the paper's k, the scale of IBEA's fitness.
        ibea_generations: the length of the first stage. A run's `generations` counts both.
        survival: the first stage removes the least hypervolume `"contribution"`, or the least
            IBEA `"fitness"`.
        indicator: `"hypervolume"` or `"epsilon"`, as in `ibea`.
        pressure: the share of the first stage's tournaments that go by front and then by fitness.
            The others go by violation alone. 1 is nearest to the paper, but one run in five then
            loses a piece of DTLZ7's front.
        directions: as in `nsga3`.
        exact: whether contributions are exact or estimated, as in `ibea`.
        crossover: as in `genetic_algorithm`.
        mutation: likewise.
        variation: your own `variation(key, a, b, space)` in the place of both.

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
