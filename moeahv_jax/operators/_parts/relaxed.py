"""A second population that survives as if there were no constraints, and so crosses them."""

import jax
from jax import Array

from moeahv_jax._backend.scans import positions
from moeahv_jax._util.random import Key
from moeahv_jax.operators._parts.far_points import with_demotions
from moeahv_jax.operators._parts.swaps import swap_survival
from moeahv_jax.operators.population import Population, merge, without_constraints
from moeahv_jax.problems.spaces import Space


def relaxed_survival(
    key: Key,
    space: Space,
    relaxed: Population,
    everyone: Population,
    ranges: Array,
    exact: bool | None,
) -> tuple[Population, Array]:
    """The next relaxed population, from the children in `everyone`; and each child's reward."""
    n = len(relaxed.f)
    rivals = merge(relaxed, jax.tree.map(lambda rows: rows[n:], everyone))
    free = with_demotions(space, without_constraints(rivals), n, ranges)
    kept, rewards = swap_survival(key, free, n, exact)
    return rivals.take(positions(kept, n)), rewards
