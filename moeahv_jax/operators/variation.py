"""Crossover and mutation for each kind of space.

Operators see candidates as rows of a matrix, and draw their random numbers by position, so unused
variables at the end of a row change nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.core import random
from moeahv_jax.core.loops import take, until_settled
from moeahv_jax.core.random import Key
from moeahv_jax.operators.population import pick
from moeahv_jax.problems.spaces import Binary, Real, Space

# The distribution index of both SBX and polynomial mutation.
ETA = 20.0


def simulated_binary(key: Key, a: Array, b: Array) -> tuple[Array, Array]:
    """SBX: each variable is crossed with chance 1/2, and then goes to either child."""
    words = random.bits(key, a.size)
    crossed, swapped, expands = (words & bit != 0 for bit in (1, 2, 4))
    exponent = jnp.log(random.to_unit(words)) / (ETA + 1)
    spread = jnp.exp(jnp.where(expands, -exponent, exponent))
    # The share of the way to the other parent. It is exactly 0 for a variable that is not crossed.
    share = jnp.where(crossed, (1 - jnp.where(swapped, -spread, spread)) / 2, 0)
    move = random.as_rows(share, len(a)) * (b - a)
    return a + move, b - move


def polynomial_step(u: Array, x: Array, lower: Array, upper: Array) -> Array:
    """Where bounded polynomial mutation moves `x` for the uniform number `u`."""
    span = upper - lower
    down = u < 0.5
    room = jnp.where(down, x - lower, upper - x) / jnp.where(span > 0, span, 1)
    # Through log1p and expm1, since the plain powers cannot move a float32 that is near a bound.
    reach = jnp.expm1((ETA + 1) * jnp.log1p(-room))
    step = span * jnp.expm1(jnp.log1p(jnp.abs(1 - 2 * u) * reach) / (ETA + 1))
    return jnp.clip(jnp.where(down, x + step, x - step), lower, upper)


def one_point(key: Key, a: Array, b: Array, size: Array) -> tuple[Array, Array]:
    """Exchange what follows a random cut between two of the `size` variables."""
    cut = 1 + random.below(key, len(a), jnp.maximum(size - 1, 1))[:, None]
    head = jnp.arange(a.shape[1])[None] < cut
    return jnp.where(head, a, b), jnp.where(head, b, a)


def mutate(
    key: Key, x: Array, size: Array, rate: Array, change: Callable[[Key, Array, Array], Array]
) -> Array:
    """With chance `rate`, replace each of `size` variables by `change(key, value, column)`.

    About one variable a row mutates, so this draws the geometric gaps between those that do
    instead of a number for every variable. One round nearly always reaches the end.
    """
    rows, width = x.shape
    draws, end = 8 * math.ceil((rows + 5 * math.sqrt(rows)) / 8), rows * size

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flat, last, number = state
        skipping, changing = random.split(random.derive(key, number))
        gaps = jnp.log(random.uniform(skipping, draws).astype(rate.dtype)) / jnp.log1p(-rate)
        places = last + jnp.cumsum(1 + gaps.astype(jnp.int32), dtype=jnp.int32)
        row, column = lax.div(places, size), lax.rem(places, size)
        index = jnp.minimum(row, rows) * width + column
        changed = change(changing, flat.at[index].get(mode="clip"), column)
        flat = flat.at[index].set(changed, mode="drop")
        return flat, jnp.minimum(places[-1], end), number + 1

    start = x.reshape(-1), jnp.int32(-1), jnp.int32(0)
    return until_settled(lambda state: state[1] < end - 1, one_round, start)[0].reshape(x.shape)


@functools.singledispatch
def offspring(space: Space, key: Key, a: Any, b: Any, rate: Array) -> Any:
    """Two children of each pair of parents; each variable mutates with chance `rate`."""
    raise TypeError(f"no variation is defined for {type(space).__name__}")


@offspring.register
def _real(space: Real, key: Key, a: Array, b: Array, rate: Array) -> Array:
    crossing, mutating = random.split(key)
    lower, upper = space.lower.reshape(-1), space.upper.reshape(-1)

    def move(key: Key, value: Array, column: Array) -> Array:
        u = random.uniform(key, len(value))
        return polynomial_step(u, value, take(lower, column), take(upper, column))

    pairs = simulated_binary(crossing, a.reshape(len(a), -1), b.reshape(len(b), -1))
    x = jnp.clip(jnp.concatenate(pairs), lower[None], upper[None])
    return mutate(mutating, x, space.size.astype(jnp.int32), rate, move).reshape(-1, *space.shape)


@offspring.register
def _binary(space: Binary, key: Key, a: Array, b: Array, rate: Array) -> Array:
    crossing, mutating = random.split(key)
    x = jnp.concatenate(one_point(crossing, a, b, space.size))
    return mutate(mutating, x, space.size.astype(jnp.int32), rate, lambda _key, bit, _column: ~bit)


def couples_for(count: int) -> int:
    """The number of couples that `breed` needs for `count` children."""
    return (count + 1) // 2


def breed(key: Key, space: Space, x: Any, parents: Array, count: int) -> Any:
    """`count` children of the rows of `x`; each column of `parents` is a couple."""
    a, b = (pick(x, row) for row in parents)
    children = offspring(space, key, a, b, 1 / jnp.asarray(space.size, jnp.float32))
    return jax.tree.map(lambda rows: rows[:count], children)
