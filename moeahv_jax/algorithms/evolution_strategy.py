"""An evolution strategy that estimates a gradient from random signs around its mean.

It works without bounds, in units of each variable's range. Its children are its mean, the two
points one step behind and ahead of that, and then the samples.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.control import fusion_barrier, materialise, repeat
from moeahv_jax._backend.pairs import count_of, reduce_pairs, sum_of_rows
from moeahv_jax.operators.population import Population, extent, without_constraints

# The weight of the objective that an end gives up, where the others have 1.
_LOW_WEIGHT = 0.3
# The weight of the mean in the Chebyshev function, which keeps it off weakly dominated points.
_AUGMENTATION = 0.05
_LEAST_GAPS = 1e-25  # Below this, a unit might underflow, so the objective counts as constant.
_LARGEST = 1e6  # Of scaled objectives, whose squares must not overflow.


class Scalarisation(NamedTuple):
    """Number `k < m` is for the end of the front at which objective `k` is worst."""

    number: Array
    ideal: Array
    unit: Array  # Of each objective. For number `m`, it is the direction from the ideal point.

    @classmethod
    def of(cls, number: Array, direction: Array, population: Population) -> "Scalarisation":
        """A unit is the distance from the population's best value to its mean."""
        known = without_constraints(population).feasible
        ideal = jnp.where(known.any(), extent(population.f, known)[0], 0)
        gaps = sum_of_rows(jnp.where(known[:, None], population.f - ideal[None], 0))
        unit = jnp.where(gaps > _LEAST_GAPS, gaps / jnp.maximum(count_of(known), 1), 1)
        return cls(number, ideal, unit * jnp.where(number < len(ideal), 1, direction))

    def scaled(self, f: Array) -> Array:
        return materialise(jnp.clip((f - self.ideal[None]) / self.unit[None], -_LARGEST, _LARGEST))

    def _end_weights(self) -> Array:
        m = len(self.unit)
        return jnp.where(jnp.arange(m) == self.number, _LOW_WEIGHT, 1) / (m - 1 + _LOW_WEIGHT)

    def values(self, f: Array) -> Array:
        """The scalar value of each row of objectives."""
        scaled = self.scaled(f).T
        inner = scaled.max(axis=0) + _AUGMENTATION * sum_of_rows(scaled) / len(scaled)
        end = sum_of_rows(scaled * self._end_weights()[:, None])
        return materialise(jnp.where(self.number < len(scaled), end, inner))

    def weights(self, scaled: Array, slopes: Array) -> Array:
        """The weights of the scaled objectives in a step, from their values and linear model."""
        return jnp.where(
            self.number < len(scaled), self._end_weights(), multipliers(scaled, slopes)
        )


_MOST_ROUNDS, _TINY = 40, 1e-30


def multipliers(values: Array, slopes: Array) -> Array:
    """The `w` whose step `a = -slopes @ w`, at length 1, minimises `max(values + a @ slopes)`.

    These weights maximise the dual, `w @ values - |slopes @ w|`, on the simplex. Each round moves
    the best amount of weight from one function to another.
    """
    m, gram = len(values), sum_of_rows(slopes[:, :, None] * slopes[:, None])

    def exchange(_: Array, w: Array) -> Array:
        pull = sum_of_rows(gram * w[:, None])
        squared = jnp.maximum(sum_of_rows(w * pull), _TINY)
        gains = values - pull / jnp.sqrt(squared)
        taker, giver = jnp.argmax(gains), jnp.argmin(jnp.where(w > 0, gains, jnp.inf))
        # Along the move, the squared length is a * ((amount + b)**2 + least).
        a = jnp.maximum(gram[taker, taker] + gram[giver, giver] - 2 * gram[taker, giver], _TINY)
        b, rise = (pull[taker] - pull[giver]) / a, values[taker] - values[giver]
        least, slack = jnp.maximum(squared / a - b * b, 0), a - rise * rise
        best = rise * jnp.sqrt(least / jnp.maximum(slack, _TINY)) - b
        amount = jnp.clip(jnp.where(slack > _TINY, best, jnp.sign(rise)), 0, w[giver])
        return w + amount * (1.0 * (jnp.arange(m) == taker) - (jnp.arange(m) == giver))

    return repeat(min(3 * (m - 1) ** 2, _MOST_ROUNDS), exchange, jnp.full_like(values, 1 / m))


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


def restart_strategy(strategy: Strategy, mean: Array) -> Strategy:
    """The strategy at another place, with the step sizes that it has learnt."""
    return strategy._replace(mean=mean, previous=mean, violation=jnp.full((), jnp.inf, float))


def _signs(seed: Array, samples: int, n_var: int) -> Array:
    """They are drawn for the children and again for the step, so that no state holds them."""
    words = fusion_barrier(random.bits(random.Stream(*seed), samples * -(-n_var // 32)))
    bits = words.reshape(samples, -1, 1) >> jnp.arange(32, dtype=jnp.uint32)[None, None]
    return fusion_barrier(jnp.where(bits & 1, 1, -1).astype(float)).reshape(samples, -1)[:, :n_var]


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


def step_strategy(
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
