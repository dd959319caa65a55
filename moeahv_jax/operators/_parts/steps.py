"""Further kinds of children: differential steps, and jumps, which explore."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import vectorised
from moeahv_jax._backend.indexing import take
from moeahv_jax._util import random
from moeahv_jax._util.arrays import Scalar
from moeahv_jax._util.random import Key
from moeahv_jax.operators.crossover import some_variables
from moeahv_jax.operators.selection import Mates
from moeahv_jax.problems.spaces import Binary, Bounded, Mixed, Real, Space

# The operators that make a child. A step is by the difference of two neighbours, of any two
# individuals, or of any two in a few variables only.
CROSSED, LOCAL, GLOBAL, SPARSE = range(4)

_LONGEST_BURST, _SPARSE_SHARE = 8, 0.2


class StepLengths(NamedTuple):
    longest: Scalar  # Of the global steps, as a multiple of a difference.
    # The part of the way to a bound that a step makes if it would pass that. With all of it, steps
    # gather on the bounds, which finds an optimum there, and traps runs on WFG9.
    to_bound: Scalar


def _by_row(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def with_exchanges(key: Key, space: Space, x: Any, parents: Any, flags: Array) -> Any:
    """Flagged children get a parent's bits, in which a set and a clear one change places.

    That is the local step of bits: it keeps a count or a load about as it is.
    """
    if isinstance(space, Mixed):
        return {
            k: with_exchanges(s, part, x[k], parents[k], flags) for k, part, s in space.keyed(key)
        }
    if not isinstance(space, Binary):
        return x
    draws, place = space._shares(key, len(x)), jnp.arange(space.n_var)[None]
    first, second = (
        jnp.where(among, draws, 0).argmax(axis=1)[:, None]
        for among in (parents, ~parents & (place < space.size))
    )
    return jnp.where(flags[:, None], parents ^ (place == first) ^ (place == second), x)


def with_steps(
    key: Key,
    space: Space,
    x: Any,
    mates: Mates,
    operator_ids: Array,
    source: Array,
    lengths: StepLengths,
) -> Any:
    """The children, whose real variables make a step unless their operator is `CROSSED`."""
    basing, pairing, drawing, scaling, crossing = random.split(key, 5)
    n, base = len(operator_ids), mates.chosen(basing, source)
    near = mates.near(pairing, jnp.tile(base, 2)).reshape(2, n)
    first, second, third = mates.anyone(drawing, jnp.tile(source, 3)).reshape(3, n)
    u, local, sparse = random.uniform(scaling, n), operator_ids == LOCAL, operator_ids == SPARSE
    start = jnp.where(sparse, third, base)
    ends = jnp.where(local[None], near, jnp.stack([first, second]))
    # A whole difference leads from one local optimum to another. Half of it draws a population
    # together, and more than all of it carries one past its own extent, over infeasible gaps.
    scale = jnp.where(local, u, jnp.where(sparse, 1, 0.4 + (lengths.longest - 0.4) * u))
    # XLA would otherwise choose the rows anew for each of their variables.
    rows = vectorised((base, start, ends, scale, sparse, operator_ids == CROSSED))
    base, start, ends, scale, sparse, crossed = rows

    def stepped(key: Key, space: Space, x: Any, parents: Any) -> Any:
        if isinstance(space, Mixed):
            return {k: stepped(own, part, x[k], parents[k]) for k, part, own in space.keyed(key)}
        if not isinstance(space, Real):
            return x
        difference = jnp.subtract(*(space._to_scale(take(parents, end)) for end in ends))
        origin, step = take(parents, start), _by_row(scale, x) * difference
        low, high = (limit - space._to_scale(origin) for limit in space._scaled_limits())
        within = jnp.clip(step, low, high)
        moved = space._moved(origin, jnp.where(within == step, step, lengths.to_bound * within))
        taken = ~_by_row(sparse, x) | some_variables(key, space, n, _SPARSE_SHARE)
        return jnp.where(_by_row(crossed, x), x, jnp.where(taken, moved, take(parents, base)))

    return stepped(crossing, space, x, mates.x)


def with_jumps(key: Key, space: Space, x: Any, chances: Array, whole: Any = None) -> Any:
    """Each row, with its chance, has a variable drawn afresh, or a run of bits flipped.

    The parts of a space of `whole` variables share that chance by their sizes.
    """
    whole = space.size if whole is None else whole
    if isinstance(space, Mixed):
        return {k: with_jumps(own, part, x[k], chances, whole) for k, part, own in space.keyed(key)}
    if not isinstance(space, Binary | Bounded):
        return x
    choosing, placing, drawing = random.split(key, 3)
    rows, place = len(x), jnp.arange(space.n_var)[None]
    chosen = (random.uniform(choosing, rows) * whole < chances * space.size)[:, None]
    start = random.below(placing, rows, space.size)[:, None]
    if isinstance(space, Binary):
        end = jnp.minimum(
            start + 1 + random.below(drawing, rows, _LONGEST_BURST)[:, None], space.size
        )
        return x ^ (chosen & (place >= start) & (place < end))
    return jnp.where((chosen & (place == start)).reshape(x.shape), space.sample(drawing, rows), x)
