"""MOEA-HV+."""

import functools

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

    def _plan(self, state: State) -> tuple[Array, Array]:
        """The operator of each child, and whether its parents are of the relaxed population."""
        n, memory = self.pop_size, state.memory
        sources, relaxed = memory.source_credit, memory.relaxed
        families = self.breeding.families(n)[1]
        share = jnp.clip(
            sources[1] / sources.sum(), self.least_of_a_source, 1 - self.least_of_a_source
        )
        source = shares.evenly_spread(families, state.steps, _SOURCE_STRIDE) < share
        source = jnp.resize(source & (relaxed is not None), (n,))
        floors = jnp.array([self.least_crossed, *[self.least_stepped] * 3])
        places = shares.evenly_spread(n, state.steps, _OPERATOR_STRIDE)
        if relaxed is None:
            places /= 1 - self.midpoints / (1 + state.steps / _MIDPOINTS_HALVED_AT)
        return shares.operator_ids_at(
            places, shares.shares_of(memory.operator_credit, floors)
        ), source

    def propose(self, key: Key, state: State) -> PyTree:
        mating, varying, stepping, jumping = random.split(key, 4)
        (operator_ids, source), space = self._plan(state), state.space
        mates = Mates.of(state.population, state.memory.relaxed, self.pressure)
        count, families = self.breeding.families(self.pop_size)
        parents = mates.families(mating, source[:families], count, self.local)
        x = self.breeding.breed(varying, space, mates.x, parents, self.pop_size)
        if self.breeding.mutation is None:
            return x
        relaxed = state.memory.relaxed
        x = with_steps(stepping, space, x, mates, operator_ids, source, relaxed is not None)
        if relaxed is not None and isinstance(space, Real):
            # Steps cannot move a variable that has converged, perhaps in a local optimum.
            chances = jnp.where(
                source & (operator_ids != CROSSED), converged_share(space, relaxed.x), 0
            )
            x = with_mutants(random.derive(key, 4), space, x, self.breeding.mutation, chances)
        return jump(jumping, space, x, (1 + (relaxed is not None)) * self.jumps * usual_rate(space))

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Memory]:
        n, (operator_ids, source), memory = self.pop_size, self._plan(state), state.memory
        survival = functools.partial(swap_survival, key, size=n, exact=self.exact)
        flags, lead = survival(everyone)
        rewards = flags[n:] * jnp.where(everyone.feasible[n:], jnp.sqrt(lead), _NEARER_TO_FEASIBLE)
        if memory.relaxed is not None:
            rivals = merge(memory.relaxed, jax.tree.map(lambda rows: rows[n:], everyone))
            free = without_constraints(rivals)
            kept, lead = survival(demote_copies(free) if state.space._discrete else free)
            rewards += (kept[n:] & source) * jnp.sqrt(lead)
            sources = shares.update_credit(memory.source_credit, source, rewards)
            sources = jnp.where(everyone.feasible.any(), sources, jnp.array([0.0, 1.0]))
            memory = Memory(memory.operator_credit, sources, rivals.take(positions(kept, n)))
        credit = shares.update_credit(memory.operator_credit, operator_ids, rewards)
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
