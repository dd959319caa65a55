"""Which children could raise a population's hypervolume by taking one individual's place.

Late in a run few can. Telling which costs about one pass of greedy removal, and saves many.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.common import ARGMIN, MIN, SUM
from moeahv_jax._backend.control import materialise
from moeahv_jax._backend.indexing import add_at, take
from moeahv_jax._backend.pairs import count_of, count_pairs, reduce_pairs
from moeahv_jax._backend.random import Key
from moeahv_jax._geometry import volume3d
from moeahv_jax._geometry.dominance import no_worse
from moeahv_jax._geometry.greedy import Layout
from moeahv_jax._geometry.grid import Boxes, Grid, make_grid
from moeahv_jax._geometry.quadrant import lowest_below
from moeahv_jax._util.arrays import Scalar
from moeahv_jax._util.lattice import most_divisions
from moeahv_jax.operators.contribution import scaled_for_volumes, thin_by_contribution
from moeahv_jax.operators.fronts import admit_in_groups
from moeahv_jax.operators.population import Population

_NEAREST_REFERENCE = 0.15
# With more objectives than this, a near reference point can make a front lose corners.
_MOST_FOR_NEAR_REFERENCE = 7
# The reward of a child that survives while it is infeasible.
_NEARER_TO_FEASIBLE = 0.3


class SwapGains(NamedTuple):
    """What each child would gain against the feasible individuals of the population."""

    promising: Array  # Whether it is worth a place in survival.
    lead: Array  # How much worse it could be in every scaled objective, and stay non-dominated.


def _boxes(grid: Grid) -> tuple[Boxes, Boxes, Array]:
    """What no row dominates; what one alone does; and the row that each of those belongs to."""
    if len(grid.ranks) == 3:
        own, owner, neighbours = volume3d.exclusive_boxes(grid)
        return volume3d.free_boxes(grid, neighbours), own, owner
    (x, y), n = (r.astype(jnp.int32) for r in grid.ranks), len(grid.counted)
    (right,), (top,) = (lowest_below([grid.ranks[1 - k]], grid.visible(k)) for k in (0, 1))
    right, top = right.astype(jnp.int32), top.astype(jnp.int32)
    on_front, none = grid.counted & (y < top), jnp.full(n + 1, -1, jnp.int32)
    upper = [jnp.append(right, 0), jnp.append(y, n)]
    free = Boxes([jnp.append(x, -1), none], upper, jnp.append(on_front, True))
    return free, Boxes([x, y], [right, top], on_front), x


def _covered(box: tuple[list[Array], list[Array]], columns: Array) -> Array:
    sides = (jnp.maximum(b - jnp.maximum(a, c), 0) for a, b, c in zip(*box, columns, strict=True))
    return functools.reduce(jnp.multiply, sides)


def _gains_by_a_swap(f: Array, size: int, reference: Scalar, nearest: Array) -> Array:
    """The hypervolume that each child adds in place of its nearest, or of the least contributor."""
    ref, children = jnp.full(f.shape[1], reference, f.dtype), f[size:].T
    grid, zeros = (
        make_grid(f[:size], ref, jnp.ones(size, bool), tied=True),
        jnp.zeros_like(f[size:, 0]),
    )
    free, own, owner = _boxes(grid)
    added = reduce_pairs(SUM, lambda box: _covered(box, children), zeros, free.corners(grid.levels))
    replaced, owner = take(grid.place, nearest), owner.astype(jnp.int32)

    def regained_volume(row: tuple[Array, tuple[list[Array], list[Array]]]) -> Array:
        return jnp.where(row[0] == replaced, _covered(row[1], children), 0)

    shared = reduce_pairs(SUM, regained_volume, zeros, (owner, own.corners(grid.levels)))
    alone = add_at(jnp.zeros(size, f.dtype), owner, own.volumes(grid.levels))
    return added - jnp.minimum(alone.min(), take(alone, replaced) - shared)


def swap_gains(everyone: Population, size: int, reference: Scalar) -> SwapGains:
    """The gains of the rows after the first `size`. Swaps need those to be one feasible front."""
    feasible, columns = everyone.feasible, everyone.f.T
    incumbents = jnp.where(feasible[:size, None], everyone.f[:size], jnp.inf)
    matched = count_pairs(lambda row: no_worse(list(row), list(columns)), columns[0], incumbents)
    is_child = jnp.arange(len(feasible)) >= size
    new = feasible & is_child & (matched == 0)
    f = scaled_for_volumes(everyone.f, new | (feasible & ~is_child))
    children = f[size:].T

    def margins(row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        gaps = [row[0][k] - column for k, column in enumerate(children)]
        return functools.reduce(jnp.maximum, gaps), (-functools.reduce(jnp.minimum, gaps), row[1])

    ones = jnp.ones_like(children[0])
    rows = jnp.where(feasible[:size, None], f[:size], 2), range(size)
    lead, (_, nearest) = reduce_pairs(
        (MIN, ARGMIN), margins, (ones, (ones, ones.astype(jnp.int32))), rows
    )
    # A child with more rows ahead of it than any individual has would be behind them all.
    most = jnp.where(feasible[:size].all(), matched[:size].max(), len(f))
    promising = feasible[size:] & (matched[size:] < most)
    if f.shape[1] <= 3:
        promising &= (most > 1) | (materialise(_gains_by_a_swap(f, size, reference, nearest)) > 0)
    return SwapGains(promising, jnp.where(new[size:], lead, 0))


def _reference(everyone: Population, size: int) -> Scalar:
    """The reference point in scaled objectives, as one number or as one for each objective."""
    m = everyone.f.shape[1]
    # Nearer than an even front's spacing, the reference point would let its rim wear away.
    margin = max(_NEAREST_REFERENCE, 1 / max(most_divisions(m, size), 1))
    if m <= _MOST_FOR_NEAR_REFERENCE:
        return 1 + margin
    # If most rows are at the low end of several objectives, the few at the high end have small
    # boxes. They would be removed, and the ranges of those objectives would shrink to nothing.
    f, feasible = everyone.f[:size], everyone.feasible[:size]
    means = scaled_for_volumes(f, feasible).sum(axis=0) / jnp.maximum(count_of(feasible), 1)
    return 1 + jnp.maximum(margin, (m - _MOST_FOR_NEAR_REFERENCE) * (1 - 2 * means))


def swap_survival(
    key: Key, everyone: Population, size: int, exact: bool | None
) -> tuple[Array, Array]:
    """Flags for the survivors when the promising children come in groups, and each child's reward.

    A surviving child earns the more, the further it is ahead of the population.
    """
    reference = _reference(everyone, size)
    promising, lead = swap_gains(everyone, size, reference)
    thin = functools.partial(
        thin_by_contribution, key, exact=exact, reference=reference, layout=Layout.SORTED
    )
    # Groups cost more with more objectives, and buy less.
    groups = {2: 10, 3: 5}.get(everyone.f.shape[1], 2)
    flags = admit_in_groups(thin, everyone, size, groups, promising)
    rewards = jnp.where(everyone.feasible[size:], jnp.sqrt(lead), _NEARER_TO_FEASIBLE)
    return flags, flags[size:] * rewards
