"""MO-CMA-ES: each individual has a (1+1)-CMA strategy, on a Cholesky factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from moeahv_jax._backend import random
from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.control import materialise
from moeahv_jax._backend.pairs import reduce_pairs
from moeahv_jax._backend.random import Key, as_matrix
from moeahv_jax._backend.scans import positions, scan_rows
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators.contribution import contributions_are_costly, survival_rank
from moeahv_jax.operators.population import Population, merge, pick, rescale
from moeahv_jax.problems.spaces import Mixed, Space, check_real

_TARGET_SUCCESS = 2 / 11
_STALL_SUCCESS = 0.44
_FIRST_STEP_SIZE = 0.6


class Strategies(NamedTuple):
    """One search distribution a row, in units of each variable's range."""

    step_size: Array  # (n,)
    success: Array  # (n,) the smoothed rate of success
    path: Array  # (n, d) the evolution path
    factor: Array  # (n, d, d); entry [i, k] is column k of the lower Cholesky factor

    def deviations(self) -> Array:
        """The standard deviation of each row's steps in each variable."""
        columns = self.factor.swapaxes(0, 1)
        squares = reduce_pairs(SUM, lambda c: c * c, 0 * self.path, columns, unroll=False)
        return self.step_size[:, None] * jnp.sqrt(squares)

    def shape(self, normal: Array) -> Array:
        """Standard normal rows, given each row's covariance."""
        columns = self.factor.swapaxes(0, 1), normal.T
        return reduce_pairs(SUM, lambda c: c[0] * c[1][:, None], 0 * normal, columns, unroll=False)


def first_strategies(n: int, d: int) -> Strategies:
    """Round distributions, 60% of the range wide."""
    rates = jnp.full(n, _FIRST_STEP_SIZE, float), jnp.full(n, _TARGET_SUCCESS, float)
    return Strategies(*rates, jnp.zeros((n, d)), jnp.tile(jnp.eye(d), (n, 1, 1)))


def adapt_step_size(strategies: Strategies, succeeded: Array, d: Array) -> Strategies:
    """Widen the search while more than 2 in 11 steps succeed, and narrow it otherwise."""
    rate = _TARGET_SUCCESS / (2 + _TARGET_SUCCESS)
    success = (1 - rate) * strategies.success + rate * succeeded
    change = jnp.exp((success - _TARGET_SUCCESS) / ((1 + d / 2) * (1 - _TARGET_SUCCESS)))
    return strategies._replace(
        success=success, step_size=jnp.clip(strategies.step_size * change, 1e-20, 1e6)
    )


def cholesky_update(factor: Array, vector: Array) -> Array:
    """The factors of L L' + v v', by one rotation for each column."""
    index = jnp.arange(vector.shape[1])

    def rotate(v: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = entry
        a, b = column[:, k, None], v[:, k, None]
        length = jnp.hypot(a, b)
        cos, sin = jnp.where(length > 0, a / length, 1), jnp.where(length > 0, b / length, 0)
        return jnp.where(index[None] > k, cos * v - sin * column, 0), cos * column + sin * v

    return scan_rows(rotate, vector, (index, factor.swapaxes(0, 1)))[1].swapaxes(0, 1)


def adapt_covariance(strategies: Strategies, steps: Array, d: Array) -> Strategies:
    """Stretch each distribution along its path. That stalls while most steps succeed."""
    path_rate, rate = 2 / (d + 2), 2 / (d * d + 6)
    gain = path_rate * (2 - path_rate)
    moving = (strategies.success < _STALL_SUCCESS)[:, None]
    path = (1 - path_rate) * strategies.path + jnp.where(moving, jnp.sqrt(gain) * steps, 0)
    decay = jnp.sqrt(1 - rate + jnp.where(moving, 0, rate * gain))[..., None]
    factor = cholesky_update(decay * strategies.factor, jnp.sqrt(rate) * path)
    return strategies._replace(path=path, factor=factor)


_PENALTY = 1e-6
_MOST_ENTRIES = 10**8


class Memory(NamedTuple):
    strategies: Strategies
    outside: Array  # How far each individual lies beyond the box; the population holds it clipped.
    steps: Array  # The next mutations, drawn ahead since `tell` sees only clipped children.


def _draw(key: Key, space: Any, strategies: Strategies) -> Array:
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
        strategies = first_strategies(self.pop_size, space.n_var)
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

        of_parents = adapt_step_size(state.memory.strategies, place[n:] < place[:n], d)
        of_children = adapt_covariance(of_parents, state.memory.steps, d)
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
