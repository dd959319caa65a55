"""Mutation, for each kind of variable. It draws from the second stream of its key."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend import random
from moeahv_jax._backend.control import while_loop
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import prefix_min, prefix_sum
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.checks import check_within
from moeahv_jax.operators.base import Mutation
from moeahv_jax.operators.crossover import crossed_orders, moved_whole, random_stretch
from moeahv_jax.problems.spaces import (
    ArraySpace,
    Binary,
    Bounded,
    Choice,
    Integer,
    Mixed,
    Permutation,
    Real,
    Space,
    Subset,
    Weights,
)


class Strength(NamedTuple):
    eta: Scalar
    rate: Array
    usual: bool  # Whether one variable a row mutates, on average.
    after_crossover: bool


def usual_rate(space: Space) -> Array:
    """One variable a child, on average."""
    return jnp.minimum(1 / jnp.asarray(space.size, jnp.float32), 1)


@functools.singledispatch
def _mutate(space: Space, key: Key, x: PyTree, strength: Strength) -> PyTree:
    raise TypeError(f"no mutation is defined for {type(space).__name__}")


def _by_variable(
    space: ArraySpace, key: Key, x: Array, strength: Strength, change: Callable[..., Array]
) -> Array:
    rows, stream = x.reshape(len(x), -1), random.split(key)[1]
    mutants = mutate(stream, rows, space.size, strength.rate, change, strength.usual)
    return mutants.reshape(x.shape)


def _bounds_at(space: Bounded, column: Array) -> tuple[Array, Array]:
    return take(space.lower.reshape(-1), column), take(space.upper.reshape(-1), column)


@_mutate.register
def _real(space: Real, key: Key, x: Array, strength: Strength) -> Array:
    def change(key: Key, value: Array, column: Array) -> Array:
        u = random.uniform(key, len(value))
        low, high = _bounds_at(space, column)
        now, least, most = map(space._to_scale, (value, low, high))
        moved = polynomial_step(u, now, least, most, strength.eta)
        return jnp.clip(jnp.exp(moved), low, high) if space.log else moved

    return _by_variable(space, key, space._clip(x), strength, change)


@_mutate.register
def _weights(space: Weights, key: Key, x: Array, strength: Strength) -> Array:
    def change(key: Key, value: Array, column: Array) -> Array:
        width, u = take(space._widths()[0], column), random.uniform(key, len(value))
        return value + polynomial_step(u, 0 * u, -width / 2, width / 2, strength.eta)

    return _by_variable(space, key, x, strength, change)


@_mutate.register
def _integer(space: Integer, key: Key, x: Array, strength: Strength) -> Array:
    def change(key: Key, value: Array, column: Array) -> Array:
        (low, high), u = _bounds_at(space, column), random.uniform(key, len(value))
        below, above = (1.0 * space._distance(value, bound) for bound in (low, high))
        step = polynomial_step(u, jnp.zeros_like(u), below, above, strength.eta)
        step = space._change(value, step)
        # A mutation that rounded to no move would leave a narrow range stuck.
        down = ((u < 0.5) & (value > low)) | (value == high)
        move = jnp.maximum(jnp.abs(step), 1) * jnp.where(down, -1, 1)
        return moved_whole(value, move, low, high)

    return _by_variable(space, key, x, strength, change)


@_mutate.register
def _choice(space: Choice, key: Key, x: Array, strength: Strength) -> Array:
    def change(key: Key, value: Array, column: Array) -> Array:
        others = _bounds_at(space, column)[1]
        return (value + 1 + random.below(key, len(value), jnp.maximum(others, 1))) % (others + 1)

    return _by_variable(space, key, x, strength, change)


@_mutate.register
def _binary(space: Binary, key: Key, x: Array, strength: Strength) -> Array:
    return _by_variable(space, key, x, strength, lambda _key, bit, _column: ~bit)


@_mutate.register
def _subset(space: Subset, key: Key, x: Array, strength: Strength) -> Array:
    """Half of the flags that mutate are members that leave, and half are things that join."""
    counting, leaving, joining = random.split(random.split(key)[1], 3)

    def count(key: Key, most: Array | int) -> Array:
        mean = space.n_var * strength.rate / 2
        return jnp.minimum((mean + random.uniform(key, len(x))).astype(jnp.int32), most)

    if isinstance(space.k, int):
        leave = join = count(counting, min(space.k, space.n_var - space.k))
    else:
        size, keys = x.sum(axis=1), random.split(counting)
        leave, join = count(keys[0], size), count(keys[1], space.n_var - size)
        # A size that would leave its range stops at the end of it, by more exchanges.
        growth = jnp.clip(size + join - leave, *space.k) - size
        join = jnp.minimum(jnp.maximum(join, leave + growth), space.n_var - size)
        leave = jnp.minimum(join - growth, size)
        join = leave + growth
    return x ^ space._some_of(leaving, x, leave) ^ space._some_of(joining, ~x, join)


@_mutate.register
def _permutation(space: Permutation, key: Key, x: Array, strength: Strength) -> Array:
    *_, deciding, mutating = random.split(key, 4)
    size = space.size.astype(jnp.int32)
    chance = size * strength.rate
    if strength.usual and strength.after_crossover:
        # Crossing disturbs much already, so the half that it takes mutate a third as often.
        chance /= jnp.where(crossed_orders(key, len(x)), 3, 1)
    mutates = random.uniform(deciding, len(x))[:, None] < chance
    return jnp.where(mutates, rearrange(mutating, x, size), x)


@_mutate.register
def _mixed(space: Mixed, key: Key, x: PyTree, strength: Strength) -> PyTree:
    return {k: _mutate(part, stream, x[k], strength) for k, part, stream in space.keyed(key)}


class PolynomialMutation(Mutation):
    eta: Scalar
    prob: Scalar | None

    def _mutants(self, key: Key, space: Space, x: PyTree, after_crossover: bool = False) -> PyTree:
        rate = usual_rate(space) if self.prob is None else jnp.asarray(self.prob, jnp.float32)
        return _mutate(space, key, x, Strength(self.eta, rate, self.prob is None, after_crossover))


def polynomial_mutation(eta: Scalar = 20.0, prob: Scalar | None = None) -> Mutation:
    r"""Deb's bounded polynomial mutation.

    A variable moves by a fraction $\delta$ of its range. The density of $\delta$ is cut off at the
    bounds:

    $$
    p(\delta) \propto (1 - |\delta|)^\eta
    $$

    An integer moves by at least 1. A bit is flipped, and a choice changes to another option. A
    subset exchanges a member, or gains or loses one if its size may vary. A permutation has one
    segment reversed or rotated. For `Weights`, which have no bounds, the range is centred on the
    current value and has the spread of the first population.

    Args:
        eta: the distribution index. With a larger value, the moves are smaller.
        prob: the probability that each variable mutates. The default is one over the number of
            variables, or a third of that for a permutation that an algorithm has just crossed.

    Returns:
        A `Mutation`.

    Examples:
        >>> polynomial_mutation(eta=5, prob=0.1)
        polynomial_mutation(eta=5.0, prob=0.1)

    References:
        Deb (2001), "Multi-Objective Optimization Using Evolutionary Algorithms", Wiley. As cited by
        pymoo.
    """
    return PolynomialMutation(
        name="polynomial_mutation",
        eta=check_within("eta", eta, 0),
        prob=None if prob is None else check_within("prob", prob, 0, 1),
    )


def polynomial_step(u: Array, x: Array, lower: Array, upper: Array, eta: Scalar) -> Array:
    """Where bounded polynomial mutation moves `x` for the uniform number `u`."""
    span = upper - lower
    down = u < 0.5
    # On a GPU a quotient or an exponential can pass its limit, and `log1p` would then give NaN.
    room = jnp.minimum(jnp.where(down, x - lower, upper - x) / jnp.where(span > 0, span, 1), 1)
    # Through log1p and expm1, since the plain powers cannot move a float32 that is near a bound.
    reach = jnp.maximum(jnp.expm1((eta + 1) * jnp.log1p(-room)), -1)
    step = span * jnp.expm1(jnp.log1p(jnp.abs(1 - 2 * u) * reach) / (eta + 1))
    return jnp.clip(jnp.where(down, x + step, x - step), lower, upper)


def mutate(
    key: Key,
    x: Array,
    size: Array,
    rate: Array,
    change: Callable[[Key, Array, Array], Array],
    usual: bool = True,
) -> Array:
    """With chance `rate`, replace each of `size` variables by `change(key, value, column)`.

    About one variable a row mutates, so this draws the geometric gaps between those that do
    instead of a number for every variable. At the `usual` rate one round nearly always reaches the
    end; at another, gaps may be so long that their sum wraps around.
    """
    (rows, width), size = x.shape, size.astype(jnp.int32)
    draws, end = 8 * math.ceil((rows + 5 * math.sqrt(rows)) / 8), rows * size

    def one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        flat, last = state
        skipping, changing = random.split(random.derive(key, last + 1))
        gaps = jnp.log(random.uniform(skipping, draws).astype(rate.dtype)) / jnp.log1p(-rate)
        places = last + prefix_sum(
            1 + (gaps if usual else jnp.minimum(gaps, 2.0 * end)).astype(jnp.int32)
        )
        if not usual:
            places = jnp.minimum(-prefix_min(-places), end)
        row, column = lax.div(places, size), lax.rem(places, size)
        index = jnp.minimum(row, rows) * width + column
        changed = change(changing, flat.at[index].get(mode="clip"), column)
        flat = flat.at[index].set(changed, mode="drop")
        return flat, jnp.minimum(places[-1], end)

    start = x.reshape(-1), jnp.int32(-1)
    return while_loop(lambda state: state[1] < end - 1, one_round, start)[0].reshape(x.shape)


def rearrange(key: Key, x: Array, size: Array) -> Array:
    """In each permutation, reverse a stretch, or move one of its ends to the other."""
    choosing, cutting = random.split(key)
    first, last = random_stretch(cutting, len(x), size)
    kind, place = random.below(choosing, len(x), 4)[:, None], jnp.arange(x.shape[1])[None]
    rotated = first + (place - first + jnp.where(kind == 0, 1, -1)) % (last - first + 1)
    source = jnp.where(kind < 2, rotated, first + last - place)
    return jax.vmap(take)(x, jnp.where((place >= first) & (place <= last), source, place))
