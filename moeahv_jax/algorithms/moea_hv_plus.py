"""MOEA-HV+."""

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._backend.scans import positions
from moeahv_jax._util import random
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.pytree import pytree, replace, saved_as
from moeahv_jax._util.random import Key
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators._parts import shares
from moeahv_jax.operators._parts.contribution import contributions_are_costly
from moeahv_jax.operators._parts.steps import (
    CROSSED,
    converged_share,
    jump,
    with_mutants,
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
)
from moeahv_jax.operators.mutation import usual_rate
from moeahv_jax.operators.population import demote_copies, merge, without_constraints
from moeahv_jax.operators.selection import Mates
from moeahv_jax.problems.spaces import Real, Space

# Midpoints find a wide valley early, and later only narrow the population. Among the islands that
# constraints leave, it does not widen again, so there it has none, and twice the jumps.
_MIDPOINTS_HALVED_AT = 20
# The reward of a child that survives while it is infeasible.
_NEARER_TO_FEASIBLE = 0.3
_OPERATOR_STRIDE, _SOURCE_STRIDE = 0x6A09E667, 0xBB67AE85


@pytree
class Memory:
    operator_credit: Array = saved_as("ways")  # Of crossover, and of each differential step.
    source_credit: Array = saved_as("sources")  # Of the population and the relaxed one, as parents.
    relaxed: op.Population | None = None  # It survives as if there were no constraints.


class MoeaHvPlus(LowLevelAlgorithm):
    """Its shares are leaves, so that an ablation is one program."""

    breeding: Breeding
    exact: bool | None
    constrained: bool = True
    local: Scalar = 0.25
    least_crossed: Scalar = 0.25
    least_stepped: Scalar = 0.05
    least_of_a_source: Scalar = 0.15
    midpoints: Scalar = 0.15
    jumps: Scalar = 0.1
    pressure: Scalar = 1.0

    def without_constraints(self) -> Algorithm:
        return replace(self, constrained=False)

    def has_costly_step(self, n_obj: int) -> bool:
        return contributions_are_costly(n_obj)

    def start(self, key: Key, space: Space, population: op.Population) -> Memory:
        relaxed = population if self.constrained else None
        return Memory(jnp.array([0.7, 0.1, 0.1, 0.1]), jnp.array([0.5, 0.5]), relaxed)

    def _from_relaxed(self, state: State) -> Array:
        """For each child, whether its parents are of the relaxed population."""
        n, credit, least = self.pop_size, state.memory.source_credit, self.least_of_a_source
        share = jnp.clip(credit[1] / credit.sum(), least, 1 - least)
        places = shares.evenly_spread(self.breeding.families(n)[1], state.steps, _SOURCE_STRIDE)
        return jnp.resize((places < share) & (state.memory.relaxed is not None), (n,))

    def _operator_ids(self, state: State) -> Array:
        """For each child, the operator that makes it."""
        floors = jnp.array([self.least_crossed, *[self.least_stepped] * 3])
        places = shares.evenly_spread(self.pop_size, state.steps, _OPERATOR_STRIDE)
        if state.memory.relaxed is None:
            places /= 1 - self.midpoints / (1 + state.steps / _MIDPOINTS_HALVED_AT)
        return shares.operator_ids_at(
            places, shares.shares_of(state.memory.operator_credit, floors)
        )

    def _mutate_relaxed_steps(self, key: Key, state: State, x: PyTree) -> PyTree:
        """Steps cannot move a variable that has converged, perhaps in a local optimum."""
        space, relaxed, mutation = state.space, state.memory.relaxed, self.breeding.mutation
        if relaxed is None or mutation is None or not isinstance(space, Real):
            return x
        stepped = self._from_relaxed(state) & (self._operator_ids(state) != CROSSED)
        chances = jnp.where(stepped, converged_share(space, relaxed.x), 0)
        return with_mutants(key, space, x, mutation, chances)

    def propose(self, key: Key, state: State) -> PyTree:
        mating, varying, stepping, jumping = random.split(key, 4)
        space, source, relaxed = state.space, self._from_relaxed(state), state.memory.relaxed
        mates = Mates.of(state.population, relaxed, self.pressure)
        count, families = self.breeding.families(self.pop_size)
        parents = mates.families(mating, source[:families], count, self.local)
        x = self.breeding.breed(varying, space, mates.x, parents, self.pop_size)
        if self.breeding.mutation is None:
            return x
        constrained = relaxed is not None
        x = with_steps(stepping, space, x, mates, self._operator_ids(state), source, constrained)
        x = self._mutate_relaxed_steps(random.derive(key, 4), state, x)
        return jump(jumping, space, x, (1 + constrained) * self.jumps * usual_rate(space))

    def _survive_relaxed(
        self, key: Key, state: State, everyone: op.Population
    ) -> tuple[op.Population, Array]:
        """The next relaxed population, and the rewards of the children that came from it."""
        n = self.pop_size
        rivals = merge(state.memory.relaxed, jax.tree.map(lambda rows: rows[n:], everyone))
        free = without_constraints(rivals)
        free = demote_copies(free) if state.space._discrete else free
        kept, lead = swap_survival(key, free, size=n, exact=self.exact)
        rewards = (kept[n:] & self._from_relaxed(state)) * jnp.sqrt(lead)
        return rivals.take(positions(kept, n)), rewards

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Memory]:
        n, memory = self.pop_size, state.memory
        flags, lead = swap_survival(key, everyone, size=n, exact=self.exact)
        rewards = flags[n:] * jnp.where(everyone.feasible[n:], jnp.sqrt(lead), _NEARER_TO_FEASIBLE)
        if memory.relaxed is not None:
            relaxed, more = self._survive_relaxed(key, state, everyone)
            rewards += more
            credit = shares.update_credit(memory.source_credit, self._from_relaxed(state), rewards)
            credit = jnp.where(everyone.feasible.any(), credit, jnp.array([0.0, 1.0]))
            memory = replace(memory, source_credit=credit, relaxed=relaxed)
        credit = shares.update_credit(memory.operator_credit, self._operator_ids(state), rewards)
        return flags, replace(memory, operator_credit=credit)


def moea_hv_plus(
    pop_size: int = 100,
    *,
    exact: bool | None = None,
    crossover: CrossoverLike = SBX,
    mutation: MutationLike = POLYNOMIAL,
    variation: Variation | None = None,
) -> Algorithm:
    r"""MOEA-HV+, the algorithm we recommend when hypervolume is the goal.

    From the front $F$ that does not fit, it removes one point at a time:

    $$
    \underset{p \in F}{\operatorname{argmin}} \;
    \operatorname{HV}(F) - \operatorname{HV}(F \setminus \{p\})
    $$

    Survival is by exact greedy hypervolume contribution, among the children that could raise the
    hypervolume, a few at a time. Children come from crossover and from three kinds of differential
    steps, in shares that follow their success. Early on some are midpoints of two individuals, and
    a tenth have one variable drawn afresh or a run of bits flipped. With constraints it explores
    more, and a second population ignores them, and its share of the children follows their
    success. `init` counts a problem as constrained if it gets a violation.

    Args:
        pop_size: the number of individuals, and of children in a generation.
        exact: whether contributions are exact or estimated, as in `operators.hv_survival`.
        crossover: as in `genetic_algorithm`.
        mutation: likewise. With None, there are no steps or fresh variables either.
        variation: your own `variation(key, a, b, space)`, from two parents to one child. It takes
            the place of all the kinds of children above.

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
