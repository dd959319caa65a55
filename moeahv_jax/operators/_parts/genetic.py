"""The formulas of crossovers and mutations.

Operators see candidates as rows of a matrix, and draw their random numbers by position, so unused
variables at the end of a row change nothing.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend.draws import as_matrix
from moeahv_jax._backend.indexing import invert, take
from moeahv_jax._backend.loops import while_loop
from moeahv_jax._backend.scans import positions, prefix_min, prefix_sum
from moeahv_jax._util import random
from moeahv_jax._util.arrays import Scalar
from moeahv_jax._util.random import Key


def sbx_shares(key: Key, rows: int, width: int, eta: Scalar) -> Array:
    """How far SBX moves each variable towards the other parent; exactly 0 if it is not crossed."""
    words = random.bits(key, rows * width)
    crossed, swapped, expands = (words & bit != 0 for bit in (1, 2, 4))
    exponent = jnp.log(random.to_unit(words)) * (1 / (eta + 1))
    spread = jnp.exp(jnp.where(expands, -exponent, exponent))
    return as_matrix(jnp.where(crossed, (1 - jnp.where(swapped, -spread, spread)) / 2, 0), rows)


def moved_whole(value: Array, by: Array, low: Array, high: Array) -> Array:
    """Integers after a rounded move. That alone is a float, so large values stay exact."""
    by = jnp.clip(jnp.round(by), low - value, high - value).astype(jnp.int32)
    return jnp.clip(value + by, low, high)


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


def one_point(key: Key, a: Array, b: Array, size: Array) -> tuple[Array, Array]:
    """Exchange what follows a random cut between two of the `size` variables."""
    cut = 1 + random.below(key, len(a), jnp.maximum(size - 1, 1))[:, None]
    head = jnp.arange(a.shape[1])[None] < cut
    return jnp.where(head, a, b), jnp.where(head, b, a)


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


def _segment(key: Key, rows: int, size: Array) -> tuple[Array, Array]:
    """The first and the last place of a random stretch in each row, distinct if there is room."""
    one, other = random.split(key)
    first = random.below(one, rows, size)
    second = (first + 1 + random.below(other, rows, jnp.maximum(size - 1, 1))) % size
    return jnp.minimum(first, second)[:, None], jnp.maximum(first, second)[:, None]


def crossed_orders(key: Key, rows: int) -> Array:
    """Which permutations are crossed. Their mutation, with the same key, finds the same."""
    return random.uniform(random.split(key)[0], rows)[:, None] < 0.5


def order_crossover(key: Key, a: Array, b: Array, size: Array) -> Array:
    """Keep a stretch of each permutation in `a`, and fill the rest in the order of `b`."""
    place = jnp.arange(a.shape[1], dtype=jnp.int32)

    def child(a: Array, b: Array, first: Array, last: Array) -> Array:
        stood = take(invert(a), b)
        others = take(b, positions((stood < first) | (stood > last), len(a)))
        rest = take(others, jnp.where(place > last, place - (last - first + 1), place))
        return jnp.where((place >= first) & (place <= last), a, rest)

    return jax.vmap(child)(a, b, *_segment(key, len(a), size))


def rearrange(key: Key, x: Array, size: Array) -> Array:
    """In each permutation, reverse a stretch, or move one of its ends to the other."""
    choosing, cutting = random.split(key)
    first, last = _segment(cutting, len(x), size)
    kind, place = random.below(choosing, len(x), 4)[:, None], jnp.arange(x.shape[1])[None]
    rotated = first + (place - first + jnp.where(kind == 0, 1, -1)) % (last - first + 1)
    source = jnp.where(kind < 2, rotated, first + last - place)
    return jax.vmap(take)(x, jnp.where((place >= first) & (place <= last), source, place))
