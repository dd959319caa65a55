"""MO-CMA-ES."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from moeahv_jax._backend.barriers import materialise
from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.draws import as_matrix
from moeahv_jax._backend.pairs import reduce_pairs
from moeahv_jax._backend.scans import positions
from moeahv_jax._util import random
from moeahv_jax._util.random import Key
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators._parts import covariance
from moeahv_jax.operators._parts.contribution import contributions_are_costly, survival_rank
from moeahv_jax.operators.population import Population, merge, pick, rescale
from moeahv_jax.problems.spaces import Mixed, Space, check_real

_PENALTY = 1e-6
_MOST_ENTRIES = 10**8


class Memory(NamedTuple):
    strategies: covariance.Strategies
    outside: Array  # How far each individual lies beyond the box; the population holds it clipped.
    steps: Array  # The next mutations, drawn ahead since `tell` sees only clipped children.


def _draw(key: Key, space: Any, strategies: covariance.Strategies) -> Array:
    n, d = strategies.path.shape
    normal = as_matrix(ndtri(random.uniform(key, n * d)), n)
    return strategies.shape(jnp.where((space.upper > space.lower).reshape(1, d), normal, 0))


def _mutants(state: State) -> tuple[Array, Array]:
    """The children clipped to the box, and how far beyond it they lie in units of its sides."""
    space: Any = state.space
    strategies, outside, steps = state.memory
    lower, upper = (bound.reshape(1, -1) for bound in space._scaled_limits())
    span = space._scaled_widths().reshape(1, -1)
    free = space._to_scale(state.x).reshape(steps.shape) + span * (
        outside + strategies.step_size[:, None] * steps
    )
    clipped = jnp.clip(free, lower, upper)
    return space._from_scale(clipped.reshape(state.x.shape)), (free - clipped) / jnp.where(
        span > 0, span, 1
    )


class MoCmaEs(LowLevelAlgorithm):
    exact: bool | None

    def check(self, space: Space) -> None:
        check_real(space, "mo_cma_es adapts a normal distribution")
        if isinstance(space, Mixed):
            raise ValueError("mo_cma_es takes no dict of spaces; moea_hv_es and moea_hv_plus do")
        if self.pop_size * space.n_var**2 > _MOST_ENTRIES:
            raise ValueError(
                "mo_cma_es keeps a matrix for each individual, so pop_size * n_var**2 is "
                f"limited to {_MOST_ENTRIES:,}; got {self.pop_size} and {space.n_var}. "
                "moea_hv_es is for many variables"
            )

    def has_costly_step(self, n_obj: int) -> bool:
        return contributions_are_costly(n_obj)

    def start(self, key: Key, space: Space, population: Population) -> Memory:
        strategies = covariance.first_strategies(self.pop_size, space.n_var)
        return Memory(strategies, jnp.zeros_like(strategies.path), _draw(key, space, strategies))

    def propose(self, key: Key, state: State) -> Array:
        return _mutants(state)[0]

    def survive(self, key: Key, state: State, everyone: Population) -> tuple[Array, Memory]:
        ranking, drawing = random.split(key)
        n, d = self.pop_size, jnp.asarray(state.space.size, float)
        outside = merge(state.memory.outside, _mutants(state)[1])
        penalty = _PENALTY * reduce_pairs(SUM, lambda c: c * c, jnp.zeros(2 * n), outside.T)
        penalised = everyone._replace(
            f=materialise(rescale(everyone.f, everyone.feasible) + penalty[:, None])
        )
        place = survival_rank(ranking, penalised, n, self.exact)

        of_parents = covariance.adapt_step_size(state.memory.strategies, place[n:] < place[:n], d)
        of_children = covariance.adapt_covariance(of_parents, state.memory.steps, d)
        rows = positions(place < n, n)
        strategies, outside = pick((merge(of_parents, of_children), outside), rows)
        # Beyond the box the objectives are flat, and no fixed penalty suits every scale. Within one
        # deviation of it, an individual keeps having children inside.
        outside = jnp.clip(outside, -strategies.deviations(), strategies.deviations())
        return rows, Memory(strategies, outside, _draw(drawing, state.space, strategies))


def mo_cma_es(pop_size: int = 100, *, exact: bool | None = None) -> Algorithm:
    r"""MO-CMA-ES, in which each individual adapts its own normal distribution.

    It learns rotated and ill-conditioned problems, on which crossover stalls. The space must be a
    single `Real` or `Weights`.

    Every parent has one child. Parents and children are ranked by front and then by hypervolume
    contribution, and the better half survives. A child that outranks its parent counts as a
    success. A child outside the bounds is evaluated at the nearest point inside them, and is ranked
    with a small penalty.

    With $d$ variables, the step size $\sigma$ follows the smoothed success rate $s$:

    $$
    x' \sim \mathcal{N}(x, \sigma^2 C), \quad
    \sigma \leftarrow \sigma \exp\left(\frac{s - 2/11}{(1 + d/2)(1 - 2/11)}\right)
    $$

    Args:
        pop_size: the population size, which is also the number of children in a generation.
        exact: whether hypervolume contributions are exact or estimated. `operators.hv_survival`
            describes the default.

    Returns:
        An `Algorithm`.

    Examples:
        >>> mo_cma_es(20)
        mo_cma_es(pop_size=20)

    References:
        Igel, Hansen and Roth (2007), "Covariance matrix adaptation for multi-objective
        optimization", doi:10.1162/evco.2007.15.1.1. As cited by the MOEA-HV paper.
    """
    return MoCmaEs(name="mo_cma_es", pop_size=pop_size, exact=exact)
