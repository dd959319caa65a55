"""The survival operators. Each keeps whole fronts, and has its own way to thin the last."""

import functools

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.control import update_if
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._backend.primitives import flagged_first
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import positions
from moeahv_jax._backend.sorting import count_ahead
from moeahv_jax._geometry.dominance import front_by_pairs, rank_of_set
from moeahv_jax._geometry.greedy import Layout
from moeahv_jax._util.arrays import PyTree, Scalar, Values
from moeahv_jax._util.checks import check_choice, check_count, check_positive, check_within
from moeahv_jax.operators.base import Survival
from moeahv_jax.operators.contribution import (
    contributions_are_costly,
    drop_least_contributor,
    survival_rank,
    thin_by_contribution,
)
from moeahv_jax.operators.far_points import demote_far_points
from moeahv_jax.operators.fitness import INDICATORS, penalties, remove_least_fit
from moeahv_jax.operators.fronts import (
    Split,
    admit_in_groups,
    crowding,
    leading_fronts,
    split,
    thin_by_crowding,
)
from moeahv_jax.operators.hype_fitness import mating_fitness, remove_least_shared
from moeahv_jax.operators.niching import (
    as_directions,
    associate,
    associate_with_lattice,
    check_directions,
    fill_niches,
    normalise,
    prefer_directions,
)
from moeahv_jax.operators.population import REFERENCE, Population, extent, merge, rescale_robustly

Survivors = tuple[Array, PyTree]

_MOST_SAMPLES, _MOST_COMPARED = 10**8, 1024


class CrowdingSurvival(Survival):
    def _flags(self, key: Key, everyone: Population, count: int, memory: PyTree) -> Survivors:
        return thin_by_crowding(everyone.f, split(everyone, count)), memory

    def _costs(self, key: Key, population: Population) -> tuple[Array, ...]:
        fronts = rank_of_set(population.f, population.feasible)
        return fronts, -crowding(population.f, fronts)


def crowding_survival() -> Survival:
    r"""NSGA-II's survival, which removes the most crowded individuals of the last front.

    The crowding distance is the sum, over the objectives, of the gap between an individual's two
    neighbours, divided by the range of the front. It is computed once, and not after each removal:

    $$
    d(p) = \sum_{j=1}^{m}
    \frac{f_j^{\text{next}}(p) - f_j^{\text{previous}}(p)}{\max f_j - \min f_j}
    $$

    Returns:
        A `Survival`.

    Examples:
        >>> import jax
        >>> f = [[0, 4], [1, 3], [1.1, 2.9], [4, 0], [5, 5]]
        >>> crowding_survival()(jax.random.key(0), Population(None, f), 3).tolist()
        [0, 2, 3]

    References:
        Deb, Pratap, Agarwal and Meyarivan (2002), "A fast and elitist multiobjective genetic
        algorithm: NSGA-II", doi:10.1109/4235.996017. As cited by the MOEA-HV paper.
    """
    return CrowdingSurvival(name="crowding_survival")


class HvSurvival(Survival):
    reference: Scalar
    exact: bool | None
    groups: int
    dominance_sort: bool

    def has_costly_step(self, n_obj: int) -> bool:
        return contributions_are_costly(n_obj)

    def _flags(self, key: Key, everyone: Population, count: int, memory: PyTree) -> Survivors:
        thin = functools.partial(
            thin_by_contribution, key, exact=self.exact, reference=self.reference
        )
        if self.groups > 1 and len(everyone.f) > count:
            thin = functools.partial(thin, layout=Layout.SORTED)
            return admit_in_groups(thin, everyone, count, self.groups), memory
        fronts = split(everyone, count, by_dominance=self.dominance_sort)
        if len(everyone.f) == count + 1:
            return drop_least_contributor(
                key, everyone.f, fronts, self.exact, self.reference
            ), memory
        return thin(
            everyone.f, fronts, layout=Layout.FRONT if self.dominance_sort else Layout.ANY
        ), memory

    def _costs(self, key: Key, population: Population) -> tuple[Array, ...]:
        return (survival_rank(key, population, len(population.f), self.exact, self.reference),)


def hv_survival(
    reference: Scalar = REFERENCE,
    *,
    exact: bool | None = None,
    groups: int = 1,
    dominance_sort: bool = True,
) -> Survival:
    r"""Survival that removes the least hypervolume contributors of the last front $F$, in turn.

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    Args:
        reference: the value of the reference point in every objective, after that front has been
            scaled to [0, 1].
        exact: whether contributions are exact or estimated. By default they are exact with up to
            three objectives, and with four objectives if at most 400 individuals compete.
        groups: the number of groups in which the rows after the first `count` enter the
            competition. More groups are slower, and closer to a steady-state algorithm.
        dominance_sort: whether to sort into fronts first. If False, all feasible individuals are
            treated as the last front.

    Returns:
        A `Survival`.

    Examples:
        >>> import jax
        >>> f = [[0, 4], [1, 1], [3, 0.9], [4, 0]]
        >>> hv_survival()(jax.random.key(0), Population(None, f), 3).tolist()
        [0, 1, 3]

    References:
        Beume, Naujoks and Emmerich (2007), "SMS-EMOA: multiobjective selection based on dominated
        hypervolume", doi:10.1016/j.ejor.2006.08.008. As cited by the MOEA-HV paper.
    """
    if check_count("groups", groups, 1) > 1 and not dominance_sort:
        raise ValueError("survival in groups needs dominance_sort=True")
    return HvSurvival(
        name="hv_survival",
        reference=check_within("reference", reference, 1.001),
        exact=None if exact is None else bool(exact),
        groups=int(groups),
        dominance_sort=bool(dominance_sort),
    )


def _spread_rows(key: Key, among: Array, count: int) -> Array:
    """Distinct rows, evenly from some that are flagged, and other rows if those are too few."""
    n, step = len(among), jnp.maximum(count_of(among) / count, 1)
    drawn = ((jnp.arange(count) + random.uniform(key, 1)) * step).astype(jnp.int32)
    return take(flagged_first(among), jnp.minimum(drawn, n - 1))


class FitnessSurvival(Survival):
    kappa: Scalar
    indicator: str
    dominance_sort: bool

    def _flags(self, key: Key, everyone: Population, count: int, memory: PyTree) -> Survivors:
        kept, last_front, excess = split(everyone, count, by_dominance=self.dominance_sort)
        f, indicator = rescale_robustly(everyone.f, last_front), INDICATORS[self.indicator]
        return kept | remove_least_fit(f, last_front, excess, indicator, self.kappa), memory

    def _costs(self, key: Key, population: Population) -> tuple[Array, ...]:
        f, feasible = population.f, population.feasible
        scaled, sample = rescale_robustly(f, feasible), None
        if self.dominance_sort and len(f) > _MOST_COMPARED:
            sample = _spread_rows(key, feasible, _MOST_COMPARED)
        penalty = penalties(scaled, feasible, INDICATORS[self.indicator], self.kappa, sample)[0]
        if not self.dominance_sort:
            return (penalty,)
        # By fitness alone, two to three times as many runs lose much of DTLZ4's or DTLZ7's front.
        return leading_fronts(f, feasible, len(f))[0], penalty


def fitness_survival(
    kappa: Scalar = 0.03, *, indicator: str = "hypervolume", dominance_sort: bool = False
) -> Survival:
    r"""IBEA's survival, which repeatedly removes the least fit individual and updates the others.

    The objectives are scaled to [0, 1]. With the indicator $I$, and with $c$ as the largest $|I|$,
    the fitness is

    $$
    F(a) = -\sum_{b \ne a} \exp\left(-\frac{I(b, a)}{c \, \kappa}\right)
    $$

    Args:
        kappa: the scaling factor of the fitness. With a smaller value, an individual's fitness
            depends more on its closest rival alone.
        indicator: `"hypervolume"` is the volume that `a` dominates and `b` does not, with
            reference point 2, or `HV(a) - HV(b)` where `b` weakly dominates `a`. `"epsilon"` is
            `max(b - a)`.
        dominance_sort: whether to keep whole fronts first, and to scale, rate and remove only
            within the last one. In a tournament, the fitness then only breaks ties, and in a
            population of more than 1,024 it is summed over 1,024 of the individuals.

    Returns:
        A `Survival`.

    Examples:
        >>> fitness_survival(0.05, indicator="epsilon")
        fitness_survival(kappa=0.05, indicator='epsilon', dominance_sort=False)

    References:
        Zitzler and Künzli (2004), "Indicator-based selection in multiobjective search", Parallel
        Problem Solving from Nature. As cited by the MOEA-HV paper.
    """
    return FitnessSurvival(
        name="fitness_survival",
        kappa=check_positive("kappa", kappa),
        indicator=check_choice("indicator", indicator, INDICATORS),
        dominance_sort=bool(dominance_sort),
    )


class HypeSurvival(Survival):
    samples: int

    def has_costly_step(self, n_obj: int) -> bool:
        return n_obj > 2  # It then draws its samples.

    def _flags(self, key: Key, everyone: Population, count: int, memory: PyTree) -> Survivors:
        kept, last_front, excess = split(everyone, count)
        f = rescale_robustly(everyone.f, last_front)
        return kept | remove_least_shared(key, f, last_front, excess, self.samples), memory

    def _costs(self, key: Key, population: Population) -> tuple[Array, ...]:
        feasible = population.feasible
        return (
            -mating_fitness(key, rescale_robustly(population.f, feasible), feasible, self.samples),
        )


def hype_survival(samples: int = 10_000) -> Survival:
    r"""HypE's survival, which repeatedly removes the individual with the least expected loss.

    When k individuals are still to be removed from the last front, the expected loss of hypervolume
    is the mean over all choices of the other k - 1. The objectives are scaled to [0, 1], and the
    reference point is 1.2. In a tournament, k is the size of the whole population.

    $$
    F(a) = \sum_{i=1}^{k} \frac{V_i(a)}{i} \prod_{j=1}^{i-1} \frac{k - j}{n - j}
    $$

    Here $V_i(a)$ is the volume that is dominated by $a$ and exactly $i - 1$ others of the $n$
    individuals.

    Args:
        samples: the number of random points from which the loss is estimated in three or more
            objectives. They are drawn once for all removals. In two objectives the loss is exact.

    Returns:
        A `Survival`.

    Examples:
        >>> hype_survival(1000)
        hype_survival(samples=1000)

    References:
        Bader and Zitzler (2011), "HypE: an algorithm for fast hypervolume-based many-objective
        optimization", doi:10.1162/EVCO_a_00009. As cited by the MOEA-HV paper.
    """
    return HypeSurvival(
        name="hype_survival", samples=check_count("samples", samples, 1, _MOST_SAMPLES)
    )


class NichingSurvival(Survival):
    directions: Array | None

    def _start(self, population: Population) -> Array:
        """The ideal point: the best feasible value seen of each objective."""
        check_directions(self.directions, population.f.shape[1])
        return extent(population.f, population.feasible)[0]

    def _flags(self, key: Key, everyone: Population, count: int, memory: PyTree) -> Survivors:
        ideal = jnp.minimum(memory, extent(everyone.f, everyone.feasible)[0])
        fronts = split(everyone, count)
        among = (fronts.kept | fronts.last_front) & everyone.feasible
        points, extremes = normalise(everyone.f, among, ideal)
        if self.directions is None:
            return fill_niches(key, fronts, *associate_with_lattice(points, count)), ideal
        directions = jnp.asarray(self.directions, float)
        fronts = prefer_directions(fronts, points, extremes, directions)
        return fill_niches(key, fronts, *associate(points, directions), len(directions)), ideal


def niching_survival(directions: Values | None = None) -> Survival:
    r"""NSGA-III's survival, which fills the least used reference directions from the last front.

    Each normalised point $f$ is associated with the direction $w$ whose line is nearest:

    $$
    d(f, w) = \left\| f - \frac{w \cdot f}{w \cdot w} \, w \right\|
    $$

    Within an algorithm, the operator remembers the ideal point from one generation to the next.

    Args:
        directions: reference directions of shape `(k, m)`, in normalised objective space. The
            default is the largest Das-Dennis lattice with no more points than there are survivors,
            such as 91 directions for 100 individuals and three objectives. A lattice without an
            interior point gets a second layer. If your directions cover only part of the front, the
            survivors spread over that part, except for the `m` extreme points that are needed to
            normalise. The limit is 1e7 directions.

    Returns:
        A `Survival`.

    Examples:
        >>> niching_survival([[1, 0], [1, 1], [0, 1]])
        niching_survival(directions=<array (3, 2)>)

    References:
        Deb and Jain (2014), "An evolutionary many-objective optimization algorithm using
        reference-point-based nondominated sorting approach, part I", doi:10.1109/TEVC.2013.2281535.
        As cited by the MOEA-HV paper.
    """
    return NichingSurvival(name="niching_survival", directions=as_directions(directions))


def archive_rows(
    key: Key, archive: Population, new: Population, parents: Population, ranges: Array
) -> tuple[Array, Array]:
    """The rows of an archive and of new individuals that it keeps, and which places are in use.

    It keeps the feasible, non-dominated, distinct points, and of too many the top contributors. Far
    points are judged against the `parents`, as in survival.
    """
    size, everyone = len(archive.f), merge(archive, new)
    near = demote_far_points(merge(parents, everyone), len(parents.f), ranges).feasible
    best = front_by_pairs(everyone.f, near[len(parents.f) :])
    index = jnp.arange(len(best), dtype=jnp.int32)
    best &= count_ahead(jnp.where(best, index, len(best)), *everyone.f.T) == 0
    crowd = Split(jnp.zeros_like(best), best, count_of(best) - size)
    best = update_if(
        crowd.excess > 0, lambda _: thin_by_contribution(key, everyone.f, crowd, None), best
    )
    return positions(best, size), jnp.arange(size) < count_of(best)


def best_rows(population: Population, size: int) -> Array:
    """The best `size` by feasibility, front and crowding."""
    return positions(thin_by_crowding(population.f, split(population, size)), size)
