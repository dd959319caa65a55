"""MOEA-HV+, with its differential steps and jumps, and its relaxed population."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.control import fusion_barrier
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import positions
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.pytree import pytree, replace, saved_as, static
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.algorithms.base import Algorithm, JudgingAlgorithm, State, Verdict
from moeahv_jax.operators.contribution import contributions_are_costly
from moeahv_jax.operators.crossover import some_variables
from moeahv_jax.operators.far_points import with_demotions
from moeahv_jax.operators.population import (
    hashed,
    hashes_of,
    is_copy,
    merge,
    pick,
    without_constraints,
)
from moeahv_jax.operators.selection import Mates
from moeahv_jax.operators.swaps import swap_survival
from moeahv_jax.operators.variation import (
    POLYNOMIAL,
    SBX,
    AdaptiveShares,
    Breeding,
    CrossoverLike,
    MutationLike,
    Variation,
    as_breeding,
    update_credit,
    widen_mutation,
)
from moeahv_jax.problems.spaces import Binary, Bounded, Mixed, Real, Space

# The operators that make a child. A step is by the difference of two neighbours, of any two
# individuals, or of any two in a few variables only.
CROSSED, LOCAL, GLOBAL, SPARSE = range(4)

_LONGEST_BURST, _SPARSE_SHARE = 8, 0.2


class StepLengths(NamedTuple):
    longest: Scalar  # Of the global steps, as a multiple of a difference.
    # The part of the way to a bound that a step makes if it would pass that. With all of it, steps
    # gather on the bounds, which finds an optimum there, and traps runs on WFG9.
    to_bound: Scalar


def _by_row(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def with_exchanges(key: Key, space: Space, x: Any, parents: Any, flags: Array) -> Any:
    """Flagged children get a parent's bits, in which a set and a clear one change places.

    That is the local step of bits: it keeps a count or a load about as it is.
    """
    if isinstance(space, Mixed):
        return {
            k: with_exchanges(s, part, x[k], parents[k], flags) for k, part, s in space.keyed(key)
        }
    if not isinstance(space, Binary):
        return x
    draws, place = space._shares(key, len(x)), jnp.arange(space.n_var)[None]
    first, second = (
        jnp.where(among, draws, 0).argmax(axis=1)[:, None]
        for among in (parents, ~parents & (place < space.size))
    )
    return jnp.where(flags[:, None], parents ^ (place == first) ^ (place == second), x)


def with_steps(
    key: Key,
    space: Space,
    x: Any,
    mates: Mates,
    operator_ids: Array,
    source: Array,
    lengths: StepLengths,
) -> Any:
    """The children, whose real variables make a step unless their operator is `CROSSED`."""
    basing, pairing, drawing, scaling, crossing = random.split(key, 5)
    n, base = len(operator_ids), mates.chosen(basing, source)
    near = mates.near(pairing, jnp.tile(base, 2)).reshape(2, n)
    first, second, third = mates.anyone(drawing, jnp.tile(source, 3)).reshape(3, n)
    u, local, sparse = random.uniform(scaling, n), operator_ids == LOCAL, operator_ids == SPARSE
    start = jnp.where(sparse, third, base)
    ends = jnp.where(local[None], near, jnp.stack([first, second]))
    # A whole difference leads from one local optimum to another. Half of it draws a population
    # together, and more than all of it carries one past its own extent, over infeasible gaps.
    scale = jnp.where(local, u, jnp.where(sparse, 1, 0.4 + (lengths.longest - 0.4) * u))
    # XLA would otherwise choose the rows anew for each of their variables.
    rows = fusion_barrier((base, start, ends, scale, sparse, operator_ids == CROSSED))
    base, start, ends, scale, sparse, crossed = rows

    def stepped(key: Key, space: Space, x: Any, parents: Any) -> Any:
        if isinstance(space, Mixed):
            return {k: stepped(own, part, x[k], parents[k]) for k, part, own in space.keyed(key)}
        if not isinstance(space, Real):
            return x
        difference = jnp.subtract(*(space._to_scale(take(parents, end)) for end in ends))
        origin, step = take(parents, start), _by_row(scale, x) * difference
        low, high = (limit - space._to_scale(origin) for limit in space._scaled_limits())
        within = jnp.clip(step, low, high)
        moved = space._moved(origin, jnp.where(within == step, step, lengths.to_bound * within))
        taken = ~_by_row(sparse, x) | some_variables(key, space, n, _SPARSE_SHARE)
        return jnp.where(_by_row(crossed, x), x, jnp.where(taken, moved, take(parents, base)))

    return stepped(crossing, space, x, mates.x)


def with_jumps(key: Key, space: Space, x: Any, chances: Array, whole: Any = None) -> Any:
    """Each row, with its chance, has a variable drawn afresh, or a run of bits flipped.

    The parts of a space of `whole` variables share that chance by their sizes.
    """
    whole = space.size if whole is None else whole
    if isinstance(space, Mixed):
        return {k: with_jumps(own, part, x[k], chances, whole) for k, part, own in space.keyed(key)}
    if not isinstance(space, Binary | Bounded):
        return x
    choosing, placing, drawing = random.split(key, 3)
    rows, place = len(x), jnp.arange(space.n_var)[None]
    chosen = (random.uniform(choosing, rows) * whole < chances * space.size)[:, None]
    start = random.below(placing, rows, space.size)[:, None]
    if isinstance(space, Binary):
        end = jnp.minimum(
            start + 1 + random.below(drawing, rows, _LONGEST_BURST)[:, None], space.size
        )
        return x ^ (chosen & (place >= start) & (place < end))
    return jnp.where((chosen & (place == start)).reshape(x.shape), space.sample(drawing, rows), x)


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
    # It survives as if there were no constraints, and so crosses them.
    relaxed: op.Population | None = None


class Notes(NamedTuple):
    operator_credit: Array
    source_credit: Array
    relaxed_rows: Array | None  # Of the relaxed population and the children, those that stay in it.


class MoeaHvPlus(JudgingAlgorithm):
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
        breeding = widen_mutation(self.breeding, space, setting.mutation_rate)
        x = jax.tree.map(lambda rows: rows[:n], breeding.cross(varying, space, mates.x, parents))
        if breeding.mutation is None:
            return x
        x = with_steps(stepping, space, x, mates, operator_ids, source, setting.lengths)
        x = breeding.mutate(varying, space, x)
        bases = pick(mates.x, jnp.resize(parents.ravel(), (n,)))
        x = with_exchanges(exchanging, space, x, bases, operator_ids == LOCAL)
        copies = is_copy(hashes_of(merge(mates.x, x)))[-n:]
        return with_jumps(jumping, space, x, jnp.where(copies, 1, setting.jumps))

    def _memory_for_choice(self, state: State) -> Memory:
        relaxed = state.memory.relaxed
        return replace(state.memory, relaxed=relaxed and hashed(state.space, relaxed))

    def _choose(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Notes]:
        flags, rewards = swap_survival(key, everyone, self.pop_size, self.exact)
        return flags, self.learn(key, state, everyone, rewards)

    def _with_children(self, relaxed: op.Population, everyone: op.Population) -> op.Population:
        return merge(relaxed, rows_of(everyone, slice(self.pop_size, None)))

    def learn(
        self,
        key: Key,
        state: State,
        everyone: op.Population,
        rewards: Array,
        own: Array | None = None,
    ) -> Notes:
        """What follows from survival. If only some children are its `own`, only they earn."""
        (_, operator_ids, source), memory, n = self._origins(state), state.memory, self.pop_size
        source_ids, source_credit, relaxed_rows = source, memory.source_credit, None
        if own is not None:
            operator_ids, source_ids = (jnp.where(own, ids, -1) for ids in (operator_ids, source))
        if memory.relaxed is not None:
            free = without_constraints(self._with_children(memory.relaxed, everyone))
            free = with_demotions(free, n, state.first_ranges)
            kept, more = swap_survival(key, free, n, self.exact)
            rewards, relaxed_rows = rewards + source * more, positions(kept, n)
            credit = update_credit(source_credit, source_ids, rewards)
            source_credit = jnp.where(everyone.feasible.any(), credit, jnp.array([0.0, 1.0]))
        credit = update_credit(memory.operator_credit, operator_ids, rewards)
        return Notes(credit, source_credit, relaxed_rows)

    def _next_memory(
        self, key: Key, state: State, everyone: op.Population, verdict: Verdict, jacobian: PyTree
    ) -> Memory:
        (operator_credit, source_credit, rows), relaxed = verdict.notes, state.memory.relaxed
        relaxed = relaxed and self._with_children(relaxed, everyone).take(rows)
        return Memory(operator_credit, source_credit, relaxed)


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
