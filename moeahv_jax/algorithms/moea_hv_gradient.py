"""MOEA-HV with gradients: a trajectory of descent for each individual.

A trajectory goes on from each of its steps whether or not that survives, as an optimiser does.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.control import materialise
from moeahv_jax._backend.pairs import sum_of_rows
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import positions
from moeahv_jax._backend.sorting import count_below
from moeahv_jax._geometry.volume import volume_of_set
from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.optimizers import RowOptimizer, check_optimizer
from moeahv_jax._util.pytree import replace, static
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.algorithms.base import Algorithm, JudgingAlgorithm, State, Verdict
from moeahv_jax.algorithms.moea_hv_plus import MoeaHvPlus, moea_hv_plus
from moeahv_jax.indicators.estimate import hv_estimate
from moeahv_jax.operators.contribution import is_exact
from moeahv_jax.operators.population import (
    Population,
    extent,
    pick,
    span_of,
    where_rows,
    without_demotions,
)
from moeahv_jax.operators.swaps import swap_survival
from moeahv_jax.operators.variation import AdaptiveShares, update_credit
from moeahv_jax.problems.spaces import Real, Space, parts_of
from moeahv_jax.problems.spaces.units import (
    moved_in_units,
    room_in_units,
    slopes_in_units,
    to_units,
)

# The step of the variable that moves most: at first, at least, and at most.
_FIRST_SIZE, _LEAST_SIZE, _LARGEST_SIZE = 0.01, 1e-6, 0.1
# Its factors when the slope still falls at the end of a step, and when it rises.
_GROWTH, _DECAY = 1.15, 0.87
_CONVERGED, _JUMP_SPREAD, _SENSITIVITY_RATE = 1e-3, 0.15, 0.1
_PENALTY = 2.0  # The length of the violation's gradient, beside that of the objectives.


class Trajectories(NamedTuple):
    x: PyTree
    f: Array
    violation: Array
    direction: Array  # Its largest entry is 1, or it is 0 until the first gradient is known.
    size: Array  # 0 where there is no slope.
    optimizer_state: Any


def start_trajectories(space: Space, optimizer: RowOptimizer, at: Population) -> Trajectories:
    """Trajectories that know no gradient yet."""
    rows = to_units(space, at.x)
    size = jnp.full(len(rows), _FIRST_SIZE, rows.dtype)
    return Trajectories(*at, jnp.zeros_like(rows), size, optimizer.init(rows))


def gradient_steps(space: Space, paths: Trajectories) -> Array:
    """A step goes half of the way to a bound that it would pass, where slopes often vanish."""
    steps = paths.size[:, None] * paths.direction
    within = jnp.clip(steps, *room_in_units(space, paths.x))
    return jnp.where(within == steps, steps, within / 2)


def long_jumps(key: Key, space: Space, x: PyTree, sensitivity: Array) -> Array:
    """A long step in one variable, which is drawn in proportion to its sensitivity."""
    choosing, drawing = random.split(key)
    (low, high), shares = room_in_units(space, x), jnp.cumsum(sensitivity)
    chosen = count_below(shares, random.uniform(choosing, len(low)) * shares[-1])
    steps = _JUMP_SPREAD * ndtri(random.uniform(drawing, len(low)))[:, None]
    mirrored = 2 * jnp.clip(steps, low, high) - steps
    return jnp.where(chosen[:, None] == jnp.arange(len(shares))[None], mirrored, 0)


def _lengths(rows: Array) -> Array:
    return jnp.sqrt((rows**2).sum(axis=1, keepdims=True))


def by_largest(rows: Array) -> Array:
    """Rows whose largest magnitude is 1, unless they are 0."""
    largest = jnp.abs(rows).max(axis=-1, keepdims=True)
    return rows / jnp.where(largest > 0, largest, 1)


def finite_slopes(space: Space, at: Population, jacobian: PyTree) -> Array:
    """The Jacobians in units, with 0 for each slope that is not finite."""
    slopes = slopes_in_units(space, at.x, jacobian)
    return jnp.where(jnp.isfinite(slopes) & jnp.isfinite(at.violation)[:, None, None], slopes, 0)


def update_sensitivity(sensitivity: Array, slopes: Array) -> Array:
    """A running mean of each variable's slope, as a share of the steepest."""
    shares = sum_of_rows(by_largest(jnp.abs(slopes)).reshape(-1, len(sensitivity))) / len(slopes)
    return sensitivity + _SENSITIVITY_RATE * (shares - sensitivity)


def _hops(paths: Trajectories, operator_ids: Array) -> Array:
    """A converged trajectory follows a jump even to a worse place, and descends from there."""
    return (operator_ids == JUMP) & (paths.size < _CONVERGED)


def move_trajectories(
    space: Space,
    optimizer: RowOptimizer,
    paths: Trajectories,
    children: Population,
    operator_ids: Array,
    moved: Array,
) -> Trajectories:
    """The trajectories, of which some have moved. One starts anew at a child of another origin."""
    stepped, hopped = operator_ids == GRADIENT, _hops(paths, operator_ids)
    fresh = start_trajectories(space, optimizer, children)
    fresh = fresh._replace(size=jnp.where(hopped | (paths.size == 0), fresh.size, paths.size))
    arrived = where_rows(stepped, Trajectories(*children, *paths[3:]), fresh)
    # A step that has failed is tried at half its size, and in the end given up.
    can_retry = (paths.size > _LEAST_SIZE) & (paths.direction != 0).any(axis=1)
    stayed = paths._replace(size=jnp.where(stepped, can_retry * paths.size / 2, paths.size))
    return where_rows(moved, arrived, stayed)


def weighted_sums(
    key: Key, paths: Population, population: Population, ranges: Array, exact: bool | None
) -> tuple[Array, Array]:
    """Each trajectory's weighted sum, and its weights. The population's extent is the unit."""
    known = jnp.isfinite(population.violation)
    low, high = extent(
        population.f, jnp.where(population.feasible.any(), population.feasible, known)
    )
    span = span_of(low, high, jnp.where(jnp.isfinite(ranges), ranges, 1))[None]
    f = jnp.where(jnp.isfinite(paths.violation)[:, None], paths.f - low[None], 0) / span
    weights = objective_weights(key, f, paths.feasible, exact)
    return (weights * f).sum(axis=1), weights / span


def weighted_gradients(weights: Array, slopes: Array, violation: Array) -> Array:
    """The gradients of the weighted sums. Those of infeasible rows also lower the violation."""
    m = weights.shape[1]
    gradients = functools.reduce(jnp.add, (weights[:, k, None] * slopes[:, k] for k in range(m)))
    if slopes.shape[1] > m:
        away = by_largest(slopes[:, m]) * (violation > 0)[:, None]
        wanted = _PENALTY * jnp.where(_lengths(gradients) > 0, _lengths(gradients), 1)
        gradients += away * wanted / jnp.maximum(_lengths(away), 1)
    return gradients


def update_directions(
    space: Space, optimizer: RowOptimizer, paths: Trajectories, values: Array, gradients: Array
) -> Trajectories:
    """Trajectories that have just arrived, with their next directions and sizes."""
    low, high = room_in_units(space, paths.x)
    gradients = jnp.where(jnp.where(gradients > 0, low, high) == 0, 0, gradients)
    updates, state = optimizer.update(
        gradients, paths.optimizer_state, to_units(space, paths.x), values
    )
    slope = (gradients * paths.direction).sum(axis=1)
    factor = jnp.select([slope < 0, slope > 0], [_GROWTH, _DECAY], 1)
    size = jnp.clip(paths.size * factor, _LEAST_SIZE, _LARGEST_SIZE) * (gradients != 0).any(axis=1)
    direction = by_largest(jnp.where(jnp.isfinite(updates), updates, 0))
    return paths._replace(direction=direction, size=size, optimizer_state=state)


_REFERENCE = 3.0  # It is far, so that the rows at the ends of the front go on extending it.
_SHARPNESS = 4.0
_RAYS_A_ROW = 32


def objective_weights(key: Key, f: Array, among: Array, exact: bool | None) -> Array:
    """`(n, m)` weights that sum to 1 in each row, for objectives that span about [0, 1].

    A row that adds hypervolume has the proportions of its gradient. Any other row favours the
    objectives in which it is best. With equal weights, all those would meet in the middle.
    """
    n, m = f.shape
    f, ref = materialise(f), jnp.full(m, _REFERENCE, f.dtype)

    def volume(f: Array) -> Array:
        if is_exact(n, m, exact):
            return volume_of_set(f, ref, among, tied=True)
        own = random.as_jax_key(key)
        return hv_estimate(own, f, ref, samples=max(64, _RAYS_A_ROW * n), mask=among).value

    gains, otherwise = -jax.grad(volume)(f), jnp.exp(-_SHARPNESS * f.clip(-1, _REFERENCE))
    weights = jnp.where((gains > 0).any(axis=1, keepdims=True), gains.clip(0), otherwise)
    return weights / functools.reduce(jnp.add, list(weights.T))[:, None]


if TYPE_CHECKING:
    from optax import GradientTransformation as Optax

GRADIENT, VARIATION, JUMP = range(3)
_SHARES = AdaptiveShares((0.08, 0.05, 0.1), 2, 0x3C6EF373)
# A gradient step succeeds easily even in a poor valley, so variation's successes count for more.
_VARIATIONS_WEIGHT = 2


class Memory(NamedTuple):
    variation: PyTree
    paths: Trajectories
    operator_credit: Array
    sensitivity: Array  # Of the objectives to each real variable.


class Notes(NamedTuple):
    variation: PyTree
    operator_ids: Array
    operator_credit: Array
    moved: Array  # The trajectories that go to their children.
    sums: Array
    weights: Array


class MoeaHvGradient(JudgingAlgorithm):
    """The child in each row continues that row's trajectory, or is one of MOEA-HV+."""

    variation: MoeaHvPlus
    optimizer: Any = static(default=None)

    needs_jacobian = True

    def check(self, space: Space) -> None:
        if not any(isinstance(part, Real) for part in parts_of(space)):
            raise ValueError(
                "moea_hv_gradient follows gradients, so it needs a Real space or Weights, or a "
                "dict with one; moea_hv_plus takes any space"
            )

    def without_constraints(self) -> Algorithm:
        return replace(self, variation=self.variation.without_constraints())

    def start(self, key: Key, space: Space, population: op.Population) -> Memory:
        paths = start_trajectories(space, RowOptimizer(self.optimizer), population)
        return Memory(
            variation=self.variation.start(key, space, population),
            paths=paths,
            operator_credit=jnp.array([0.9, 0.05, 0.05]),
            sensitivity=jnp.full_like(paths.direction[0], 1e-6),
        )

    def _users_work(self, key: Key, state: State, children: op.Population, jacobian: PyTree) -> Any:
        """The optimiser alone, which is traced much sooner than the step around it."""
        paths = state.memory.paths
        rows, optimizer = paths.direction, RowOptimizer(self.optimizer)
        return optimizer.init(rows), optimizer.update(rows, paths.optimizer_state, rows, paths.size)

    def _operator_ids(self, state: State) -> Array:
        """A trajectory without a slope leaves its row to variation."""
        ids = _SHARES.choose(state.memory.operator_credit, state.steps, self.pop_size)
        return jnp.where(state.memory.paths.size > 0, ids, VARIATION)

    def propose(self, key: Key, state: State) -> PyTree:
        varying, jumping = random.split(key)
        space, memory, ids = state.space, state.memory, self._operator_ids(state)
        jumps = long_jumps(jumping, space, memory.paths.x, memory.sensitivity)
        steps = where_rows(ids == JUMP, jumps, gradient_steps(space, memory.paths))
        bred = self.variation.propose(varying, state._replace(memory=memory.variation))
        return where_rows(ids == VARIATION, bred, moved_in_units(space, memory.paths.x, steps))

    def _judge(self, space: Space) -> Algorithm:
        return replace(self, optimizer=None)

    def _memory_for_choice(self, state: State) -> Memory:
        memory = state.memory
        variation = self.variation._memory_for_choice(state._replace(memory=memory.variation))
        paths = memory.paths._replace(x=None, direction=None, optimizer_state=None)
        return memory._replace(variation=variation, paths=paths, sensitivity=None)

    def _choose(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, Notes]:
        thinning, weighting = random.split(key)
        n, memory, ids = self.pop_size, state.memory, self._operator_ids(state)
        flags, rewards = swap_survival(thinning, everyone, n, exact := self.variation.exact)
        own = state._replace(memory=memory.variation)
        variation = self.variation.learn(thinning, own, everyone, rewards, ids == VARIATION)
        rewards *= jnp.where(ids == VARIATION, _VARIATIONS_WEIGHT, 1)
        credit = update_credit(memory.operator_credit, ids, rewards)

        rows, everyone = positions(flags, n), without_demotions(everyone._replace(x=None))
        children, paths = rows_of(everyone, slice(n, None)), memory.paths
        moved = jnp.isfinite(children.violation) & (
            (ids == GRADIENT) | _hops(paths, ids) | flags[n:]
        )
        places = where_rows(moved, children, Population(*paths[:3]))
        sums = weighted_sums(weighting, places, everyone.take(rows), state.first_ranges, exact)
        return rows, Notes(variation, ids, credit, moved, *sums)

    def _next_memory(
        self, key: Key, state: State, everyone: op.Population, verdict: Verdict, jacobian: PyTree
    ) -> Memory:
        n, space, memory, notes = self.pop_size, state.space, state.memory, verdict.notes
        own = (
            state._replace(memory=memory.variation),
            everyone,
            verdict._replace(notes=notes.variation),
        )
        children = rows_of(without_demotions(everyone), slice(n, None))
        optimizer, slopes = RowOptimizer(self.optimizer), finite_slopes(space, children, jacobian)
        paths = move_trajectories(
            space, optimizer, memory.paths, children, notes.operator_ids, notes.moved
        )
        gradients = weighted_gradients(notes.weights, slopes, paths.violation)
        updated = update_directions(space, optimizer, paths, notes.sums, gradients)
        return Memory(
            variation=self.variation._next_memory(key, *own, None),
            paths=pick(where_rows(notes.moved, updated, paths), cast(Array, verdict.rows) % n),
            operator_credit=notes.operator_credit,
            sensitivity=update_sensitivity(memory.sensitivity, slopes),
        )


def moea_hv_gradient(
    pop_size: int = 100, optimizer: "Optax | None" = None, *, exact: bool | None = None
) -> Algorithm:
    r"""MOEA-HV with gradients, for objectives that JAX can differentiate.

    Each individual has its own optimiser trajectory. A trajectory descends a weighted sum of the
    objectives, whose weights are the derivatives of the hypervolume of all trajectories:

    $$
    g_i = -\sum_{j=1}^{m} \frac{\partial \operatorname{HV}}{\partial f_j(x_i)} \, \nabla f_j(x_i)
    $$

    A child is either the next step of a trajectory, a long jump in one variable, or a child made as
    in `moea_hv_plus`. The share of each kind adapts to its success in survival, which is by exact
    hypervolume contribution. The algorithm therefore still works when gradients are misleading,
    zero or NaN.

    It needs no reference point, learning rate or scaling. The space may be `Real`, `Weights`, or a
    dict that contains one of those. Discrete parts are changed only by crossover and mutation.
    Every child is evaluated with its gradients, which counts as one evaluation and is also counted
    in `gradient_evaluations`. `tell` needs `jacobian=`.

    Args:
        pop_size: the population size, which is also the number of children in a generation. A
            trajectory makes at most one step in a generation, so a small budget needs a small
            population.
        optimizer: a first-order optax optimiser. The default is Adam with a short memory. It sets
            only the direction of each step, so its learning rate has no effect. The step length
            grows while the objective is still falling at the end of a step, and shrinks when it is
            rising.
        exact: whether hypervolume contributions are exact or estimated. `operators.hv_survival`
            describes the default.

    Returns:
        An `Algorithm`.

    Examples:
        >>> moea_hv_gradient(20).needs_jacobian
        True

    References:
        It is this library's own algorithm. The gradient is that of `hv_ascent`.
    """
    return MoeaHvGradient(
        name="moea_hv_gradient",
        pop_size=pop_size,
        variation=cast(MoeaHvPlus, moea_hv_plus(pop_size, exact=exact)),
        optimizer=check_optimizer(optimizer),
    )
