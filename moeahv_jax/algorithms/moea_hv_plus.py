"""MOEA-HV+."""

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._util import random
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.pytree import pytree, replace, saved_as, static
from moeahv_jax._util.random import Key
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators._parts.contribution import contributions_are_costly
from moeahv_jax.operators._parts.relaxed import relaxed_survival
from moeahv_jax.operators._parts.shares import AdaptiveShares, update_credit
from moeahv_jax.operators._parts.steps import (
    LOCAL,
    StepLengths,
    with_exchanges,
    with_jumps,
    with_steps,
)
from moeahv_jax.operators._parts.swaps import swap_survival
from moeahv_jax.operators._parts.variation import (
    POLYNOMIAL,
    SBX,
    Breeding,
    CrossoverLike,
    MutationLike,
    Variation,
    as_breeding,
    wider_and_rarer,
)
from moeahv_jax.operators.population import is_copy, merge, pick
from moeahv_jax.operators.selection import Mates
from moeahv_jax.problems.spaces import Real, Space


@pytree
class Setting:
    """The numbers that were tuned."""

    floors: tuple[Scalar, ...]  # The least shares of crossover, and of local, global, sparse steps.
    lengths: StepLengths
    credit_power: Scalar
    mutation_rate: Scalar  # The number of real variables that mutate in a child.
    jumps: Scalar  # The share of the children that jump, besides the copies.
    by_dominance: bool = static()  # Whether that decides tournaments of feasible individuals.


def setting_for(space: Space, n_obj: int, constrained: bool) -> Setting:
    """The setting for a kind of problem. Constraints split the space and need more exploration."""
    discrete = not isinstance(space, Real)
    if constrained:
        return Setting((0.2, 0.03, 0.11, 0.27), StepLengths(1.2, 1.0), 2.0, 0.4, 0.12, discrete)
    # The many corners of a front in many objectives are found only by steps that reach the bounds.
    lengths = StepLengths(0.6, 0.5 if n_obj <= 3 else 1.0)
    return Setting((0.5, 0.03, 0.06, 0.03), lengths, 3.0, 1 / 3, 0.0, discrete)


@pytree
class Memory:
    operator_credit: Array = saved_as("ways")  # Of crossover, and of each differential step.
    source_credit: Array = saved_as("sources")  # Of the population and the relaxed one, as parents.
    relaxed: op.Population | None = None


class MoeaHvPlus(LowLevelAlgorithm):
    breeding: Breeding
    exact: bool | None
    constrained: bool = True
    setting: Setting | None = None  # For an ablation.

    def without_constraints(self) -> Algorithm:
        return replace(self, constrained=False)

    def has_costly_step(self, n_obj: int) -> bool:
        return contributions_are_costly(n_obj)

    def start(self, key: Key, space: Space, population: op.Population) -> Memory:
        relaxed = population if self.constrained else None
        return Memory(jnp.array([0.7, 0.1, 0.1, 0.1]), jnp.array([0.5, 0.5]), relaxed)

    def _origins(self, state: State) -> tuple[Setting, Array, Array]:
        """The setting; and each child's operator, and whether its parents are relaxed ones."""
        n, memory, constrained = self.pop_size, state.memory, state.memory.relaxed is not None
        setting = self.setting or setting_for(state.space, state.f.shape[1], constrained)
        operators = AdaptiveShares(setting.floors, setting.credit_power, 0x6A09E667)
        sources = AdaptiveShares((0.15, 0.15), 1, 0xBB67AE85)
        by_family = sources.choose(memory.source_credit, state.steps, self.breeding.families(n)[1])
        source = jnp.resize((by_family > 0) & constrained, (n,))
        return setting, operators.choose(memory.operator_credit, state.steps, n), source

    def propose(self, key: Key, state: State) -> PyTree:
        mating, varying, stepping, exchanging, jumping = random.split(key, 5)
        (setting, operator_ids, source), space, n = self._origins(state), state.space, self.pop_size
        mates = Mates.of(state.population, state.memory.relaxed, setting.by_dominance)
        parents = mates.families(mating, source, *self.breeding.families(n))
        breeding = wider_and_rarer(self.breeding, space, setting.mutation_rate)
        x = jax.tree.map(lambda rows: rows[:n], breeding.cross(varying, space, mates.x, parents))
        if breeding.mutation is None:
            return x
        x = with_steps(stepping, space, x, mates, operator_ids, source, setting.lengths)
        x = breeding.mutate(varying, space, x)
        bases = pick(mates.x, jnp.resize(parents.ravel(), (n,)))
        x = with_exchanges(exchanging, space, x, bases, operator_ids == LOCAL)
        copies = is_copy(merge(mates.x, x))[-n:]
        return with_jumps(jumping, space, x, jnp.where(copies, 1, setting.jumps))

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Memory]:
        flags, rewards = swap_survival(key, everyone, self.pop_size, self.exact)
        return flags, self.learn(key, state, everyone, rewards)

    def learn(
        self,
        key: Key,
        state: State,
        everyone: op.Population,
        rewards: Array,
        own: Array | None = None,
    ) -> Memory:
        """The next memory. If only some children are its `own`, the others earn no credit."""
        (_, operator_ids, source), memory = self._origins(state), state.memory
        source_ids = source
        if own is not None:
            operator_ids, source_ids = (jnp.where(own, ids, -1) for ids in (operator_ids, source))
        if memory.relaxed is not None:
            relaxed, more = relaxed_survival(
                key, state.space, memory.relaxed, everyone, state.first_ranges, self.exact
            )
            rewards += source * more
            credit = update_credit(memory.source_credit, source_ids, rewards)
            credit = jnp.where(everyone.feasible.any(), credit, jnp.array([0.0, 1.0]))
            memory = replace(memory, source_credit=credit, relaxed=relaxed)
        credit = update_credit(memory.operator_credit, operator_ids, rewards)
        return replace(memory, operator_credit=credit)


def moea_hv_plus(
    pop_size: int = 100,
    *,
    exact: bool | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""MOEA-HV+, which we recommend for any space when there are no gradients.

    Whole fronts survive as long as they fit. Points are then removed from the next front $F$ by
    their exact hypervolume contribution, one at a time:

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    Only children that could raise the hypervolume compete, and they enter in small groups. Children
    come from crossover and from three kinds of differential steps, whose shares adapt to their
    success. If a child would duplicate an individual, one of its variables is drawn again or a run
    of its bits is flipped.

    With constraints, the algorithm explores more, and it keeps a second population that ignores the
    constraints. That population's share of the children also adapts to their success. `init` treats
    a problem as constrained if it receives a violation.

    Args:
        pop_size: the population size, which is also the number of children in a generation.
        exact: whether hypervolume contributions are exact or estimated. `operators.hv_survival`
            describes the default.
        crossover: a crossover operator, a function `crossover(key, a, b, space)`, or None for no
            crossover.
        mutation: a mutation operator or function. None also turns off the differential steps and
            the redrawing of variables. On a `Real` space, a polynomial mutation without a `prob` is
            applied with half its index and at a lower rate.
        variation: a function `variation(key, a, b, space)` that makes a child of two parents. It
            replaces all the kinds of children that are described above.

    Returns:
        An `Algorithm`.

    Examples:
        >>> moea_hv_plus(50).name
        'moea_hv_plus'

    References:
        It is this library's own algorithm. Its survival is that of `moea_hv` and `sms_emoa`, and
        its steps are those of `operators.differential`.
    """
    breeding = as_breeding(crossover, mutation, variation)
    return MoeaHvPlus(name="moea_hv_plus", pop_size=pop_size, breeding=breeding, exact=exact)
