"""An evolution strategy that estimates a gradient from random signs around its mean.

It works without bounds, in units of each variable's range. Its children are its mean, the two
points one step behind and ahead of that, and then the samples.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import materialise, vectorised
from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.pairs import reduce_pairs, sum_of_rows
from moeahv_jax._util import random
from moeahv_jax.operators._parts.scalarisation import Scalarisation
from moeahv_jax.operators.population import Population, extent, without_constraints

MEAN, BEHIND, AHEAD, FIRST_SAMPLE = range(4)

_FARTHEST_OPTIMUM = 0.1  # No step is longer than suits an optimum so far away in each variable.
_SHORTEST_STEP, _STEP_RATE, _PROGRESS_RATE = 1e-6, 0.4, 0.3
# The samples' distance from the mean in each variable: its limits, and its share of a step.
_LEAST_SIGMA, _MOST_SIGMA, _SIGMA_SHARE = 0.002, 0.1, 0.5


class Strategy(NamedTuple):
    mean: Array
    previous: Array  # The mean before the last step. After a restart it is the mean itself.
    step_size: Array  # The root mean square of a step.
    sigma: Array
    f: Array  # Of the previous mean. Infinite if that is not known.
    violation: Array  # Likewise.
    spread: Array  # Of the last samples' scalarised values.
    progress: Array  # The recent gain of a step.
    generations: Array


def _longest_step(samples: int, n_var: int) -> float:
    return _FARTHEST_OPTIMUM * min(math.sqrt(samples / n_var), 1)


def first_strategy(mean: Array, n_obj: int, samples: int) -> Strategy:
    size, zero = jnp.asarray(_longest_step(samples, len(mean)), float), jnp.zeros(())
    unknown = jnp.full(n_obj, jnp.inf, float)
    return Strategy(
        mean, mean, size, _SIGMA_SHARE * size, unknown, unknown[0], zero, zero, jnp.int32(0)
    )


def restarted(strategy: Strategy, mean: Array) -> Strategy:
    """The strategy at another place, with the step sizes that it has learnt."""
    return strategy._replace(mean=mean, previous=mean, violation=jnp.full((), jnp.inf, float))


def _signs(seed: Array, samples: int, n_var: int) -> Array:
    """They are drawn for the children and again for the step, so that no state holds them."""
    words = vectorised(random.bits(random.Stream(*seed), samples * -(-n_var // 32)))
    bits = words.reshape(samples, -1, 1) >> jnp.arange(32, dtype=jnp.uint32)[None, None]
    return vectorised(jnp.where(bits & 1, 1, -1).astype(float)).reshape(samples, -1)[:, :n_var]


def children(strategy: Strategy, seed: Array, samples: int) -> Array:
    mean, previous = strategy.mean, strategy.previous
    around = mean[None] + strategy.sigma * _signs(seed, samples, len(mean))
    return jnp.concatenate([jnp.stack([mean, previous, mean + (mean - previous)]), around])


def repetition_error(strategy: Strategy, rows: Population) -> tuple[Array, Array]:
    """Whether the previous mean has now been evaluated twice, and how far its values differ."""
    twice = jnp.isfinite(strategy.violation) & without_constraints(rows).feasible[BEHIND]
    return twice, jnp.where(twice, jnp.abs(rows.f[BEHIND] - strategy.f), 0)


def _centred(values: Array) -> Array:
    """The samples' values less their mean, which is exactly 0 if they are all the same."""
    offsets = values[FIRST_SAMPLE:] - values[FIRST_SAMPLE][None]
    return offsets - sum_of_rows(offsets)[None] / len(offsets)


def _norm(values: Array) -> Array:
    return jnp.sqrt(sum_of_rows(values.reshape(-1) ** 2))


def _penalised(goal: Scalarisation, rows: Population) -> Array:
    """Scaled objectives, with a penalty that varies twice as much among the samples as they do."""
    known, measured = without_constraints(rows).feasible, jnp.isfinite(rows.violation)
    worst = jnp.where(known.any(), extent(rows.f, known)[1], goal.ideal)
    scaled = goal.scaled(jnp.where(known[:, None], rows.f, worst[None]))
    most = jnp.where(measured, rows.violation, 0).max()
    violation = jnp.where(measured, rows.violation / jnp.where(most > 0, most, 1), 2)
    own, theirs = _norm(_centred(violation)), _norm(_centred(scaled)) / math.sqrt(len(worst))
    weight = jnp.where(own > 0, 2 * jnp.where(theirs > 0, theirs, 1) / jnp.maximum(own, 1e-6), 0)
    return materialise(scaled + weight * violation[:, None])


def stepped(
    strategy: Strategy, seed: Array, rows: Population, goal: Scalarisation, noise: Array
) -> Strategy:
    """The strategy after its children, the `rows`, were evaluated. `noise` is by objective."""
    samples, n_var = len(rows.f) - FIRST_SAMPLE, len(strategy.mean)
    scaled = _penalised(goal, rows)
    weights = goal.weights(scaled[MEAN], _centred(scaled) * (strategy.step_size / strategy.sigma))
    values = sum_of_rows(scaled.T * weights[:, None])
    slopes, error = _centred(values), _norm(weights * jnp.minimum(noise / goal.unit, 1e6))

    # The step grows if the least value along the last one lies ahead, and shrinks if behind.
    descent = values[BEHIND] - values[AHEAD]
    curvature = jnp.abs(values[BEHIND] + values[AHEAD] - 2 * values[MEAN])
    trend = descent / jnp.maximum(jnp.abs(descent) + curvature + error, 1e-30)
    has_moved = (strategy.mean != strategy.previous).any()
    size = strategy.step_size * jnp.exp(jnp.where(has_moved, _STEP_RATE * trend, 0))
    size = jnp.clip(size, _SHORTEST_STEP, _longest_step(samples, n_var))
    gain = jnp.where(has_moved, values[BEHIND] - values[MEAN], strategy.progress)

    # Samples that do not stand out from the noise, as on a plateau, move further out.
    spread = _norm(slopes) / math.sqrt(samples)
    wanted = jnp.where(spread <= 2 * error, _MOST_SIGMA, _SIGMA_SHARE * size)
    sigma = jnp.clip(wanted, 0.8 * strategy.sigma, 1.2 * strategy.sigma)

    shares = materialise(slopes * (size / jnp.maximum(_norm(slopes), 1e-15)))
    terms = shares, _signs(seed, samples, n_var)
    uphill = reduce_pairs(SUM, lambda row: row[0] * row[1], jnp.zeros(n_var), terms)
    known = without_constraints(rows).feasible[MEAN]
    return Strategy(
        mean=strategy.mean - uphill,
        previous=strategy.mean,
        step_size=size,
        sigma=jnp.clip(sigma, _LEAST_SIGMA, _MOST_SIGMA),
        f=jnp.where(known, rows.f[MEAN], jnp.inf),
        violation=jnp.where(known, rows.violation[MEAN], jnp.inf),
        spread=spread,
        progress=strategy.progress + _PROGRESS_RATE * (gain - strategy.progress),
        generations=strategy.generations + 1,
    )
