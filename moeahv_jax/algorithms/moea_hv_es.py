"""MOEA-HV-ES, and the children that spread its population over the front."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.control import fusion_barrier, materialise, select
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import sum_of_rows
from moeahv_jax._backend.random import Key
from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.algorithms import evolution_strategy as es
from moeahv_jax.algorithms.base import Algorithm, JudgingAlgorithm, State, Verdict
from moeahv_jax.algorithms.evolution_strategy import Scalarisation
from moeahv_jax.operators.contribution import contributions_are_costly
from moeahv_jax.operators.population import Population, pick, without_demotions
from moeahv_jax.operators.selection import Mates
from moeahv_jax.operators.swaps import swap_survival
from moeahv_jax.operators.variation import POLYNOMIAL, SBX, AdaptiveShares, Breeding, update_credit
from moeahv_jax.problems.spaces import Space, check_real
from moeahv_jax.problems.spaces.units import folded, from_units, to_units, unfolded

# Crossover and mutation; a step by the difference of two neighbours; a step along the line to
# another individual; and that step in only the variables in which the two differ most.
OPERATORS = CROSSED, LOCAL, LINE, LARGEST_GAPS = range(4)


def spreading_children(
    key: Key, space: Space, population: Population, means: Array, operator_ids: Array
) -> Array:
    """Children in units of the ranges. Half of the steps towards an individual start at a mean."""
    basing, pairing, drawing, breeding, leading, scaling = random.split(key, 6)
    n, mates = len(operator_ids), Mates.of(population, None, by_dominance=False)
    source = jnp.zeros(n, bool)
    base, other = mates.chosen(basing, source), mates.anyone(drawing, source)
    parents = jnp.stack([base, other, *mates.near(pairing, jnp.tile(base, 2)).reshape(2, n)])
    u, v, coin = random.uniform(scaling, 3 * n).reshape(3, n, 1)
    # Cauchy's long tails let some steps cross the local optima that lie between them and a bound.
    along_line = jnp.where(v < 0.5, 1.5 * u - 0.5, jnp.tan(jnp.pi * (u - 0.5)))
    across_gaps, leader = jnp.tan(jnp.pi * u / 2), random.below(leading, n, len(means))
    # XLA would otherwise draw these anew for each variable.
    parents, leader, u, v, coin, along_line, across_gaps, operator_ids = fusion_barrier(
        (parents, leader, u, v, coin, along_line, across_gaps, operator_ids[:, None])
    )
    families = parents[:2, : -(-n // 2)]
    crossed = Breeding(SBX, POLYNOMIAL).breed(breeding, space, population.x, families, n)
    base, other, first, second = (to_units(space, pick(population.x, rows)) for rows in parents)
    start = jnp.where(coin < 0.5, take(means, leader), base)
    gaps = other - start
    is_large = jnp.abs(gaps) >= (0.2 + 0.8 * v) * jnp.abs(gaps).max(axis=1, keepdims=True)
    share = jnp.where(operator_ids == LINE, along_line, jnp.where(is_large, across_gaps, 0))
    moved = jnp.where(operator_ids == LOCAL, base + u * (first - second), start + share * gaps)
    return jnp.where(operator_ids == CROSSED, to_units(space, crossed), moved)


# In generations: a strategy's turn, and how long the inner one keeps a direction.
_TURN, _SAME_DIRECTION = 4, 48
_LEAST_PRIORITY = 0.02  # Of a strategy that makes no progress, where the best has 1.
_SHARES = AdaptiveShares((0.1,) * len(OPERATORS), 2, 0x6A09E667)
_NOISE_RATE = 0.1
# In units of the noise: what an individual loses with each generation, what a sample loses in
# survival, and the lead for which a strategy moves to an individual.
_AGEING, _SAMPLES_HANDICAP, _CLEAR_LEAD = 0.05, 4, 5


class Memory(NamedTuple):
    strategies: es.Strategy  # One for each end of the front, and then the inner one.
    waited: Array  # The generations since each one's last step.
    active: Array
    direction: Array  # Of the inner one.
    seed: Array  # Of the next samples.
    noise: Array  # The mean difference of two evaluations of one candidate.
    ages: Array
    operator_credit: Array


def _replaced(strategies: es.Strategy, number: Array, one: es.Strategy) -> es.Strategy:
    return jax.tree.map(lambda all_, new: all_.at[number].set(new), strategies, one)


def _next_turn(key: Key, memory: Memory) -> Memory:
    """A strategy's priority is its squared progress times its wait. Untried ones go first."""
    strategies, m = memory.strategies, len(memory.direction)
    progress = jnp.maximum(strategies.progress, 0)
    priority = (progress / jnp.maximum(progress.max(), 1e-30)) ** 2 + _LEAST_PRIORITY
    urgency = jnp.where(strategies.generations == 0, jnp.inf, priority * (memory.waited + 1))
    drawn = 0.1 - jnp.log(random.uniform(key, m))
    is_due = (memory.active == m) & (strategies.generations[m] % _SAME_DIRECTION == 0)
    return memory._replace(
        active=jnp.argmax(materialise(urgency)).astype(jnp.int32),
        direction=jnp.where(is_due, drawn * (m / sum_of_rows(drawn)), memory.direction),
    )


def _with_best_start(space: Space, population: op.Population, memory: Memory) -> Memory:
    """The active strategy moves to the population's best for it, if that is clearly better."""
    goal = Scalarisation.of(memory.active, memory.direction, population)
    strategy, least = rows_of(memory.strategies, memory.active), population.violation.min()
    values = jnp.where(population.violation == least, goal.values(population.f), jnp.inf)
    best, margin = jnp.argmin(values), _CLEAR_LEAD * (memory.noise / goal.unit).max()
    is_better = values[best] < goal.values(strategy.f[None])[0] - strategy.spread - margin
    there = unfolded(space, to_units(space, pick(population.x, best[None])))[0]
    moves = jnp.where(strategy.violation == least, is_better, least < strategy.violation)
    strategy = select(moves, es.restart_strategy(strategy, there), strategy)
    return memory._replace(strategies=_replaced(memory.strategies, memory.active, strategy))


class MoeaHvEs(JudgingAlgorithm):
    """The children of the active strategy come first, and then those that spread."""

    exact: bool | None
    strategy_size: int | None = None  # A judge has no space to tell it the strategy's children.

    handles_padding = False

    def check(self, space: Space) -> None:
        check_real(space, "moea_hv_es estimates gradients")

    def has_costly_step(self, n_obj: int) -> bool:
        return contributions_are_costly(n_obj)

    def _sizes(self, space: Space) -> tuple[int, int]:
        """The strategy's samples, and all its children. It needs two samples to have any."""
        room = 4 * self.pop_size // 5 - es.FIRST_SAMPLE
        samples = min(room, 4 * space.n_var)
        return (samples, es.FIRST_SAMPLE + samples) if samples >= 2 else (0, 0)

    def _operator_ids(self, state: State) -> Array:
        count = self.pop_size - self._sizes(state.space)[1]
        return _SHARES.choose(state.memory.operator_credit, state.steps, count)

    def start(self, key: Key, space: Space, population: op.Population) -> Memory:
        n, m = population.f.shape
        centroid = unfolded(space, sum_of_rows(to_units(space, population.x))[None] / n)[0]
        first = es.first_strategy(centroid, m, self._sizes(space)[0])
        return Memory(
            strategies=jax.tree.map(lambda one: jnp.repeat(one[None], m + 1, axis=0), first),
            waited=jnp.zeros(m + 1),
            active=jnp.int32(m),
            direction=jnp.ones(m),
            seed=random.bits(key, 2),
            noise=jnp.zeros(m),
            ages=jnp.zeros(n),
            operator_credit=jnp.full(len(OPERATORS), 1 / len(OPERATORS), float),
        )

    def propose(self, key: Key, state: State) -> PyTree:
        space, memory = state.space, state.memory
        means, samples = folded(space, memory.strategies.mean), self._sizes(space)[0]
        rows = spreading_children(key, space, state.population, means, self._operator_ids(state))
        if samples:
            own = es.children(rows_of(memory.strategies, memory.active), memory.seed, samples)
            rows = jnp.concatenate([folded(space, own), rows])
        return from_units(space, rows)

    def _judge(self, space: Space) -> Algorithm:
        return replace(self, strategy_size=self._sizes(space)[1])

    def _memory_for_choice(self, state: State) -> tuple[Array, Array]:
        return state.memory.ages, state.memory.noise

    def _choose(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Array]:
        # Under noise, lucky values would stay for good, and samples are far from their mean.
        n, (ages, noise) = self.pop_size, state.memory
        ages, place = jnp.pad(ages + 1, (0, n)), jnp.arange(-n, n)
        is_sample = (place >= es.FIRST_SAMPLE) & (place < cast(int, self.strategy_size))
        handicap = (_AGEING * ages + _SAMPLES_HANDICAP * is_sample)[:, None] * noise[None]
        judged = everyone._replace(f=materialise(everyone.f + handicap))
        return swap_survival(random.split(key, 3)[0], judged, self.pop_size, self.exact)

    def _next_memory(
        self, key: Key, state: State, everyone: op.Population, verdict: Verdict, jacobian: PyTree
    ) -> Memory:
        _, turning, sampling = random.split(key, 3)
        n, memory, (samples, count) = self.pop_size, state.memory, self._sizes(state.space)
        rows, rewards = cast(Array, verdict.rows), verdict.notes
        ages, everyone = jnp.pad(memory.ages + 1, (0, n)), without_demotions(everyone)
        credit = update_credit(memory.operator_credit, self._operator_ids(state), rewards[count:])
        memory = memory._replace(ages=pick(ages, rows), operator_credit=credit)
        if not samples:
            return memory

        population, own = everyone.take(rows), rows_of(everyone, slice(n, n + count))
        strategy = rows_of(memory.strategies, memory.active)
        is_repeated, error = es.repetition_error(strategy, own)
        noise = memory.noise + _NOISE_RATE * is_repeated * (error - memory.noise)
        goal = Scalarisation.of(memory.active, memory.direction, population)
        strategy = es.step_strategy(strategy, memory.seed, own, goal, noise)
        memory = memory._replace(
            strategies=_replaced(memory.strategies, memory.active, strategy),
            waited=(memory.waited + 1).at[memory.active].set(0),
            seed=random.bits(sampling, 2),
            noise=noise,
        )
        next_turn = _with_best_start(state.space, population, _next_turn(turning, memory))
        return select((state.steps + 1) % _TURN == 0, next_turn, memory)


def moea_hv_es(pop_size: int = 100, *, exact: bool | None = None) -> Algorithm:
    r"""MOEA-HV-ES, a gradient-free algorithm for many real variables or the weights of a network.

    Evolution strategies find the front, and survival by exact hypervolume contribution spreads the
    population over it. There is one strategy for each end of the front, and one for its interior.
    They take turns, and a strategy that makes more progress gets more turns, so the budget need not
    be known in advance.

    The active strategy makes up to four fifths of the children, by perturbing its mean $\mu$ with
    vectors $z_i$ of random signs. With their scalarised values $s_i$ and its step size $r$, it then
    moves:

    $$
    \mu \leftarrow \mu - r \sum_i \frac{s_i - \bar s}{\lVert s - \bar s \rVert} \, z_i
    $$

    The other children lie on lines between means and individuals, or come from crossover. The time
    and the memory of a generation grow linearly with the number of variables. The algorithm
    measures noise by evaluating its previous mean again, and gradually discounts individuals that
    were lucky. The space may be `Real`, `Weights` or a dict of those.

    Args:
        pop_size: the population size, which is also the number of children in a generation. The
            strategies need at least 7.
        exact: whether hypervolume contributions are exact or estimated. `operators.hv_survival`
            describes the default.

    Returns:
        An `Algorithm`.

    Examples:
        >>> moea_hv_es(50)
        moea_hv_es(pop_size=50)

    References:
        It is this library's own algorithm. Its survival is that of `moea_hv_plus`. Its estimate of
        a gradient is like that of OpenAI's evolution strategy: Salimans and others (2017),
        arXiv:1703.03864, as cited by evosax.
    """
    return MoeaHvEs(name="moea_hv_es", pop_size=pop_size, exact=exact)
