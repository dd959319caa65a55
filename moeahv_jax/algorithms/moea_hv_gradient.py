"""MOEA-HV with gradients."""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._backend.scans import positions
from moeahv_jax._util import random
from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.optimizers import RowOptimizer, check_optimizer
from moeahv_jax._util.pytree import replace, static
from moeahv_jax._util.random import Key
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.algorithms.moea_hv_plus import MoeaHvPlus, moea_hv_plus
from moeahv_jax.operators._parts import descent
from moeahv_jax.operators._parts.shares import AdaptiveShares, update_credit
from moeahv_jax.operators._parts.swaps import swap_survival
from moeahv_jax.operators.population import pick, where_rows, without_demotions
from moeahv_jax.problems.spaces import Real, Space, parts_of
from moeahv_jax.problems.spaces.units import moved_in_units

if TYPE_CHECKING:
    from optax import GradientTransformation as Optax

GRADIENT, VARIATION, JUMP = range(3)
_SHARES = AdaptiveShares((0.08, 0.05, 0.1), 2, 0x3C6EF373)
# A gradient step succeeds easily even in a poor valley, so variation's successes count for more.
_VARIATIONS_WEIGHT = 2


class Memory(NamedTuple):
    variation: PyTree
    paths: descent.Trajectories
    operator_credit: Array
    sensitivity: Array  # Of the objectives to each real variable.


class MoeaHvGradient(LowLevelAlgorithm):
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
        paths = descent.begun(space, RowOptimizer(self.optimizer), population)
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
        jumps = descent.jumps(jumping, space, memory.paths.x, memory.sensitivity)
        steps = where_rows(ids == JUMP, jumps, descent.gradient_steps(space, memory.paths))
        bred = self.variation.propose(varying, state._replace(memory=memory.variation))
        return where_rows(ids == VARIATION, bred, moved_in_units(space, memory.paths.x, steps))

    def survive(  # type: ignore[override]
        self, key: Key, state: State, everyone: op.Population, jacobian: PyTree
    ) -> tuple[Array, Memory]:
        thinning, weighting = random.split(key)
        n, space, memory, ids = self.pop_size, state.space, state.memory, self._operator_ids(state)
        flags, rewards = swap_survival(thinning, everyone, n, self.variation.exact)
        own = state._replace(memory=memory.variation)
        variation = self.variation.learn(thinning, own, everyone, rewards, ids == VARIATION)

        rows, everyone = positions(flags, n), without_demotions(everyone)
        children, optimizer = rows_of(everyone, slice(n, None)), RowOptimizer(self.optimizer)
        slopes = descent.finite_slopes(space, children, jacobian)
        paths, moved = descent.followed(
            space, optimizer, memory.paths, children, ids == GRADIENT, ids == JUMP, flags[n:]
        )
        sums = descent.weighted_sums(
            weighting, paths, slopes, everyone.take(rows), state.first_ranges, self.variation.exact
        )
        paths = where_rows(moved, descent.turned(space, optimizer, paths, *sums), paths)
        rewards *= jnp.where(ids == VARIATION, _VARIATIONS_WEIGHT, 1)
        return rows, Memory(
            variation=variation,
            paths=pick(paths, rows % n),
            operator_credit=update_credit(memory.operator_credit, ids, rewards),
            sensitivity=descent.update_sensitivity(memory.sensitivity, slopes),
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
