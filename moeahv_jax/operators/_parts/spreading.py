"""Children that spread a population of many variables over its front, and keep it converged."""

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import vectorised
from moeahv_jax._backend.indexing import take
from moeahv_jax._util import random
from moeahv_jax._util.random import Key
from moeahv_jax.operators._parts.variation import POLYNOMIAL, SBX, Breeding
from moeahv_jax.operators.population import Population, pick
from moeahv_jax.operators.selection import Mates
from moeahv_jax.problems.spaces import Space
from moeahv_jax.problems.spaces.units import to_units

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
    parents, leader, u, v, coin, along_line, across_gaps, operator_ids = vectorised(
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
