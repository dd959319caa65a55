"""Further kinds of children: differential steps, midpoints, and jumps, which explore."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._util import random
from moeahv_jax._util.random import Key
from moeahv_jax.operators.base import Mutation
from moeahv_jax.operators.crossover import some_variables
from moeahv_jax.operators.selection import Mates
from moeahv_jax.problems.spaces import Binary, Bounded, Mixed, Real, Space

# The operators that make a child. A step is by the difference of two neighbours, of any two
# individuals, or of any two in a few variables only.
CROSSED, LOCAL, GLOBAL, SPARSE, MIDPOINT = range(5)

_LONGEST_BURST, _SPARSE_SHARE = 8, 0.15
# The deviation of a variable that has converged, as a share of its range.
_CONVERGED = 0.03


def _by_row(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _exchanged(key: Key, space: Binary, x: Array) -> Array:
    """A set and a clear bit change places, which keeps a count or a load about as it is."""
    draws, place = space._shares(key, len(x)), jnp.arange(space.n_var)[None]
    ends = (
        jnp.where(flags, draws, 0).argmax(axis=1)[:, None]
        for flags in (x, ~x & (place < space.size))
    )
    return x ^ (place == next(ends)) ^ (place == next(ends))


def with_steps(
    key: Key,
    space: Space,
    x: Any,
    mates: Mates,
    operator_ids: Array,
    source: Array,
    long_steps: bool,
) -> Any:
    """Change children's reals unless their operator is `CROSSED`, and bits if it is `LOCAL`."""
    basing, pairing, drawing, scaling, crossing = random.split(key, 5)
    n, base = len(operator_ids), mates.chosen(basing, source)
    near = mates.near(pairing, jnp.tile(base, 2)).reshape(2, n)
    first, second, third = mates.anyone(drawing, jnp.tile(source, 3)).reshape(3, n)
    u, local, sparse, halfway = (
        random.uniform(scaling, n),
        operator_ids == LOCAL,
        operator_ids == SPARSE,
        operator_ids == MIDPOINT,
    )
    start = jnp.where(sparse, third, base)
    ends = jnp.where(local[None], near, jnp.stack([first, jnp.where(halfway, base, second)]))
    # A whole difference leads from one local optimum to another, and half of it between them.
    scale = jnp.where(local, u, jnp.where(sparse & (u < 0.5), 1, 0.5))
    if long_steps:  # They carry a population past its own extent, and over infeasible gaps.
        scale = jnp.where(operator_ids == GLOBAL, 0.5 + 0.7 * u, scale)

    def stepped(key: Key, space: Space, x: Any, parents: Any) -> Any:
        if isinstance(space, Mixed):
            return {k: stepped(own, part, x[k], parents[k]) for k, part, own in space.keyed(key)}
        if isinstance(space, Binary):
            return jnp.where(local[:, None], _exchanged(key, space, take(parents, base)), x)
        if not isinstance(space, Real):
            return x
        difference = jnp.subtract(*(space._to_scale(take(parents, end)) for end in ends))
        moved = space._moved(take(parents, start), _by_row(scale, x) * difference)
        taken = ~_by_row(sparse, x) | some_variables(key, space, n, _SPARSE_SHARE)
        return jnp.where(
            _by_row(operator_ids == CROSSED, x), x, jnp.where(taken, moved, take(parents, base))
        )

    return stepped(crossing, space, x, mates.x)


def converged_share(space: Real, x: Array) -> Array:
    """The share of the variables in which a population has all but converged."""
    low, high = space._scaled_limits()
    narrow = (space._to_scale(x).std(axis=0, keepdims=True) < _CONVERGED * (high - low)).ravel()
    return jnp.divide(count_of(narrow & (jnp.arange(space.n_var) < space.size)), space.size)


def with_mutants(key: Key, space: Real, x: Array, mutation: Mutation, chances: Array) -> Array:
    """The children, each mutated with its own chance."""
    choosing, mutating = random.split(key)
    chosen = random.uniform(choosing, len(x)) < chances
    return jnp.where(_by_row(chosen, x), mutation._children(mutating, space, [x]), x)


def jump(key: Key, space: Space, x: Any, chance: Array) -> Any:
    """With a chance for each variable, a row has one drawn afresh, or a run of bits flipped."""
    if isinstance(space, Mixed):
        return {k: jump(stream, part, x[k], chance) for k, part, stream in space.keyed(key)}
    if not isinstance(space, Binary | Bounded):
        return x
    choosing, placing, drawing = random.split(key, 3)
    rows, place = len(x), jnp.arange(space.n_var)[None]
    chosen = random.uniform(choosing, rows)[:, None] < chance * space.size
    start = random.below(placing, rows, space.size)[:, None]
    if isinstance(space, Binary):
        end = jnp.minimum(
            start + 1 + random.below(drawing, rows, _LONGEST_BURST)[:, None], space.size
        )
        return x ^ (chosen & (place >= start) & (place < end))
    return jnp.where((chosen & (place == start)).reshape(x.shape), space.sample(drawing, rows), x)
