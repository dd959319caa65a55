"""The step of bounded length that lowers the largest of several linear functions most."""

import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.loops import repeat
from moeahv_jax._backend.pairs import sum_of_rows

_MOST_ROUNDS, _TINY = 40, 1e-30


def multipliers(values: Array, slopes: Array) -> Array:
    """The `w` whose step `a = -slopes @ w`, at length 1, minimises `max(values + a @ slopes)`.

    These weights maximise the dual, `w @ values - |slopes @ w|`, on the simplex. Each round moves
    the best amount of weight from one function to another.
    """
    m, gram = len(values), sum_of_rows(slopes[:, :, None] * slopes[:, None])

    def exchange(_: Array, w: Array) -> Array:
        pull = sum_of_rows(gram * w[:, None])
        squared = jnp.maximum(sum_of_rows(w * pull), _TINY)
        gains = values - pull / jnp.sqrt(squared)
        taker, giver = jnp.argmax(gains), jnp.argmin(jnp.where(w > 0, gains, jnp.inf))
        # Along the move, the squared length is a * ((amount + b)**2 + least).
        a = jnp.maximum(gram[taker, taker] + gram[giver, giver] - 2 * gram[taker, giver], _TINY)
        b, rise = (pull[taker] - pull[giver]) / a, values[taker] - values[giver]
        least, slack = jnp.maximum(squared / a - b * b, 0), a - rise * rise
        best = rise * jnp.sqrt(least / jnp.maximum(slack, _TINY)) - b
        amount = jnp.clip(jnp.where(slack > _TINY, best, jnp.sign(rise)), 0, w[giver])
        return w + amount * (1.0 * (jnp.arange(m) == taker) - (jnp.arange(m) == giver))

    return repeat(min(3 * (m - 1) ** 2, _MOST_ROUNDS), exchange, jnp.full_like(values, 1 / m))
