"""Evaluated candidates, and the one place that decides what has failed."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moeahv_jax._backend.barriers import materialise
from moeahv_jax._backend.common import MIN, SUM
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.loops import update_if
from moeahv_jax._backend.pairs import count_of, reduce_pairs
from moeahv_jax._backend.sorting import count_ahead, sorts_population
from moeahv_jax._util import random
from moeahv_jax._util.arrays import PyTree, as_array
from moeahv_jax._util.checks import MOST_OBJECTIVES, check_count
from moeahv_jax.problems.problem import SKIPPED

# The reference point, in every objective, for objectives that `rescale` has brought to [0, 1].
REFERENCE = 2.0


class Population(NamedTuple):
    """Candidates with their minimised objectives and constraint violation.

    Attributes:
        x: a stack of `n` candidates.
        f: `(n, m)`.
        violation: `(n,)`; 0 for a feasible candidate, and infinite for one whose evaluation failed.
            Left out, all are feasible.

    Examples:
        >>> import jax.numpy as jnp
        >>> population = Population(jnp.arange(3), jnp.eye(3), jnp.array([0, 0.5, 0]))
        >>> population.feasible.tolist()
        [True, False, True]
    """

    x: PyTree
    f: PyTree
    violation: PyTree = None

    @property
    def feasible(self) -> Array:
        """`(n,)` flags."""
        return self.violation == 0

    def take(self, rows: Array) -> "Population":
        """Some of the individuals.

        Args:
            rows: their numbers, from 0 to `n - 1`.

        Returns:
            A `Population`.

        Examples:
            >>> import jax.numpy as jnp
            >>> population = Population(jnp.arange(3), jnp.eye(3), jnp.array([0, 0.5, 0]))
            >>> population.take(jnp.array([2, 0])).x.tolist()
            [2, 0]
        """
        return pick(self, rows)


def as_population(x: Any, f: Any, violation: Any) -> Population:
    """A user's values as arrays of the right shapes, since `jit` would take lists for pytrees."""
    f = as_array("f", f)
    if f.ndim != 2 or f.shape[1] < 2:
        raise ValueError(f"f must have shape (n, m) with m >= 2, got {f.shape}")
    check_count("the number of objectives", f.shape[1], 2, MOST_OBJECTIVES)
    violation = np.zeros(len(f)) if violation is None else as_array("violation", violation)
    if violation.shape != (len(f),):
        raise ValueError(f"violation must have shape ({len(f)},), got {violation.shape}")
    return Population(x, f, violation)


def evaluated(x: Any, f: Array, violation: Array) -> Population:
    """A population in which candidates with a value that is not finite have failed."""
    f, violation = materialise((jnp.asarray(f).astype(float), jnp.asarray(violation).astype(float)))
    sound = functools.reduce(jnp.logical_and, map(jnp.isfinite, f.T), ~jnp.isnan(violation))
    return Population(x, f, jnp.where(sound, jnp.maximum(violation, 0), jnp.inf))


def without_constraints(population: Population) -> Population:
    """All are feasible but those that failed, were skipped, or are demoted copies."""
    unknown = (population.violation >= SKIPPED) | (population.f[:, 0] == SKIPPED)
    return population._replace(violation=jnp.where(unknown, population.violation, 0))


def demote_copies(population: Population) -> Population:
    """The population as survival should see it: a copy of a candidate beats only failures."""
    n = len(population.violation)
    # Two hashes stand in for the variables. Zeros add nothing, so neither does padding.
    hashes = [jnp.zeros(n, jnp.uint32)] * 2
    for k, part in enumerate(jax.tree.leaves(population.x)):
        words = part.reshape(n, -1)
        if jnp.issubdtype(words.dtype, jnp.floating):
            words = lax.bitcast_convert_type(words, jnp.uint32).reshape(n, -1)
        hashes = [h + random.row_hashes(words, 2 * k + j) for j, h in enumerate(hashes)]
    # The earlier row is the original, and of two that differ in outcome both stay.
    copy = count_ahead(jnp.arange(n, dtype=jnp.int32), *hashes, population.violation) > 0
    last = jnp.maximum(population.violation, jnp.finfo(population.f.dtype).max)
    return population._replace(violation=jnp.where(copy, last, population.violation))


def merge(*parts: Any) -> Any:
    """Populations, or other pytrees of rows, one after the other."""
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


def pick(rows: Any, index: Array) -> Any:
    """The rows at `index` of a population or another pytree of rows."""
    return jax.tree.map(lambda array: take(array, index), rows)


def extent(f: Array, among: Array) -> tuple[Array, Array]:
    """The least and the largest value of each objective among some rows."""
    ends = jnp.asarray(jnp.inf, f.dtype), jnp.asarray(-jnp.inf, f.dtype)
    # Reducing both at once is one kernel to compile, and each alone is three.
    return lax.reduce(
        tuple(jnp.where(among[:, None], f, end) for end in ends),
        ends,
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])),
        (0,),
    )


def _around(values: Array, others: Array) -> tuple[Array, Array, Array]:
    """For each value: the next higher other, and how many are up to it, and above its tenth."""
    if sorts_population(len(values)):
        ascending = jnp.append(jnp.sort(others), jnp.inf)
        below, tenth = (
            jnp.searchsorted(factor * ascending, values, side="right") for factor in (1, 10)
        )
        return take(ascending, below), below, below - tenth

    # The terms share no comparison, since a GPU's compiler would store it for all pairs.
    def terms(other: Array) -> tuple[Array, Array, Array]:
        return jnp.where(other > values, other, jnp.inf), other <= values, 10 * other <= values

    none = jnp.zeros(len(values), jnp.int32)
    start = jnp.full_like(values, jnp.inf), none, none
    after, below, tenth = reduce_pairs((MIN, SUM, SUM), terms, start, others)
    return after, below, below - tenth


def _without_gap(values: Array, among: Array) -> Array:
    """Values from 0 to 1. Those beyond a wide gap, such as penalties, are squeezed in at the top.

    The gap is ten times the range below it. That holds half of the rows, and a quarter of them lie
    in its upper nine tenths, which tells it from a crowd at a bound.
    """
    count = count_of(among)
    after, below, spread = _around(values, jnp.where(among, values, jnp.inf))
    ends = (
        among
        & (after > 11 * values)
        & (after <= 1)
        & (2 * below >= count)
        & (4 * spread >= count)
        & (spread > 2)
    )
    top = jnp.where(ends, values, 1).min()
    squeezed = 1 - 0.05 * jnp.log(values) / jnp.log(top)
    return jnp.where(top == 1, values, jnp.where(values <= top, 0.95 * values / top, squeezed))


def rescale(f: Array, among: Array) -> Array:
    """Objectives scaled so that some rows span [0, 1]. Other rows and constant objectives are 0."""
    low, high = extent(f, among)
    span = jnp.where(high > low, high - low, 1)
    return materialise(jnp.where(among[:, None], (f - low[None]) / span[None], 0))


def rescale_robustly(f: Array, among: Array) -> Array:
    """`rescale`, in which outliers keep their order and do not crush the other rows together."""
    scaled = rescale(f, among)
    crushed = (2 * ((scaled < 1 / 11) & among[:, None]).sum(axis=0) >= count_of(among)).any()

    def spread_out(scaled: Array) -> Array:
        return jax.vmap(_without_gap, (1, None), 1)(scaled, among)

    return materialise(update_if(crushed, spread_out, scaled, cheap=True))
