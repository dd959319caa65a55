"""IBEA's fitness (Zitzler and Kuenzli), and survival by it.

F(a) = -sum over b != a of exp(-I(b, a) / (c * kappa)). This module works with the *penalty*
log(-F), which orders individuals in reverse and does not overflow for any kappa.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.common import MAX, MIN, SUM
from moeahv_jax._backend.control import while_loop
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import reduce_pairs
from moeahv_jax._geometry.dominance import no_worse
from moeahv_jax._util.arrays import Scalar
from moeahv_jax.operators.population import REFERENCE, pick

Indicator = Callable[[Sequence[Array], Sequence[Array]], Array]


def _box(corner: Sequence[Array]) -> Array:
    # In units of the whole box, so that many objectives do not overflow; c divides the unit out.
    return functools.reduce(jnp.multiply, [1 - value / REFERENCE for value in corner])


def hypervolume_indicator(b: Sequence[Array], a: Sequence[Array]) -> Array:
    """I(b, a): HV(a) - HV(b) where b weakly dominates a, else HV({a, b}) - HV(b)."""
    shared = _box([jnp.maximum(p, q) for p, q in zip(b, a, strict=True)])
    return _box(a) - jnp.where(no_worse(b, a), _box(b), shared)


def epsilon_indicator(b: Sequence[Array], a: Sequence[Array]) -> Array:
    """I(b, a): the largest amount by which b is worse than a."""
    return functools.reduce(jnp.maximum, [p - q for p, q in zip(b, a, strict=True)])


INDICATORS: dict[str, Indicator] = {
    "hypervolume": hypervolume_indicator,
    "epsilon": epsilon_indicator,
}


def penalties(
    f: Array, among: Array, indicator: Indicator, kappa: Scalar, sample: Array | None = None
) -> tuple[Array, Array]:
    """The penalty of each of some rows of scaled objectives (else -inf), and c * kappa.

    It is against all the others, or only against a `sample` of the rows.
    """
    columns, index = list(f.T), jnp.arange(len(f), dtype=jnp.int32)
    rows = (columns, jnp.where(among, index, -1))
    rows = rows if sample is None else pick(rows, sample)

    def against(row: tuple[list[Array], Array], otherwise: float) -> Array:
        return jnp.where((row[1] >= 0) & (row[1] != index), indicator(row[0], columns), otherwise)

    zeros = jnp.zeros(len(f), f.dtype)
    least, most = reduce_pairs(
        (MIN, MAX), lambda row: (against(row, 1), against(row, 0)), (zeros + 1, zeros), rows
    )
    c = jnp.where(among, jnp.maximum(most, -least), 0).max()
    scale = (jnp.where(c > 0, c, 1) * kappa).astype(f.dtype)
    total = reduce_pairs(
        SUM, lambda row: jnp.exp((least - against(row, jnp.inf)) / scale), zeros, rows
    )
    return jnp.where(among, jnp.log(total) - least / scale, -jnp.inf), scale


def remove_least_fit(
    f: Array, among: Array, excess: Array, indicator: Indicator, kappa: Scalar
) -> Array:
    """Who is left after removing the least fit and updating the others, `excess` times.

    Taking a large term out of a sum leaves only rounding error of the small ones. So the updated
    penalties serve as upper bounds, and the worst is summed afresh before it is removed. The first
    ones get the same slack, so that the order of their sums decides no tie.
    """
    columns, index = list(f.T), jnp.arange(len(f), dtype=jnp.int32)
    start, scale = penalties(f, among, indicator, kappa)
    slack = 16 * jnp.finfo(f.dtype).eps

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        alive, bounds, left = state
        suspect = jnp.argmax(bounds)
        point, others = list(take(f, suspect)), alive & (index != suspect)
        terms = jnp.where(others, -indicator(columns, point) / scale, -jnp.inf)
        exact = terms.max() + jnp.log(jnp.exp(terms - terms.max()).sum())
        bounds = jnp.where(index == suspect, exact, bounds)
        goes = (left > 0) & (jnp.argmax(bounds) == suspect)
        # The sums of copies differ by rounding alone, so the first goes in the suspect's place.
        copies = alive & no_worse(columns, point) & no_worse(point, columns)
        others = alive & (index != jnp.argmax(copies | (index == suspect)))
        share = jnp.exp(jnp.minimum(-indicator(point, columns) / scale - bounds, 0))
        lowered = bounds + jnp.log(jnp.minimum(1 - share + slack * (1 + jnp.abs(bounds)), 1))
        bounds = jnp.where(goes, jnp.where(others, lowered, -jnp.inf), bounds)
        return jnp.where(goes, others, alive), bounds, left - goes

    start = jnp.where(among, start + slack * (1 + jnp.abs(start)), start)
    return while_loop(lambda state: state[2] > 0, step, (among, start, excess))[0]
