"""What a strategy minimises: a weighted sum for an end of the front, or a Chebyshev function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import materialise
from moeahv_jax._backend.pairs import count_of, sum_of_rows
from moeahv_jax.operators._parts.chebyshev import multipliers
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
