"""First-order ascent of a set's hypervolume, by an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.loops import repeat, select
from moeahv_jax._cache.jit import scoped_jit
from moeahv_jax._geometry.dominance import front_of_set
from moeahv_jax._util import random
from moeahv_jax.gradient.loss import volume_and_gap
from moeahv_jax.gradient.optimizers import adapted
from moeahv_jax.operators.population import evaluated
from moeahv_jax.problems.problem import Problem

# An ascent on a user's problem is traced at each call, and these parts need not be.
_volume_and_gap, _front_of_set = scoped_jit(volume_and_gap), scoped_jit(front_of_set)


class Best(NamedTuple):
    x: Array
    volume: Array
    loss: Array


def bounds_of(problem: Problem) -> tuple[Array, Array]:
    """The bounds of a real space, fit for a stack of candidates."""
    space: Any = problem.space
    return space._limits()


def widths_of(problem: Problem) -> Array:
    """Likewise, the unit of each variable's steps."""
    space: Any = problem.space
    return space._widths()


def finite_gradient(grads: Array) -> Array:
    """A gradient whose infinite entries keep only their sign, and whose NaN entries are 0."""
    return jnp.nan_to_num(grads, nan=0.0, posinf=1.0, neginf=-1.0)


def default_optimizer(span: Array, steps: int, rate: float) -> Any:
    """Adam in units of each variable's range. It starts gently, which suits a set that is good."""
    import optax  # Slow to import, and needed by few.

    def schedule(step: Array) -> Array:
        share = step / max(steps, 1)
        return rate * jnp.minimum(1e3 ** (10 * share - 1), 1e3 ** ((0.2 - share) / 0.8)).clip(max=1)

    scaled = optax.stateless(lambda updates, _: updates * span)
    # A short memory lets a row recover soon from one steep step, and a tiny epsilon lets the small
    # volumes of many objectives move at all.
    return optax.chain(optax.adam(schedule, b1=0.8, b2=0.9, eps=1e-16), scaled)


def ascend(problem: Problem, x: Array, ref: Array, steps: int, optimizer: Any) -> Array:
    """The set of largest hypervolume on the optimiser's path, the start included."""
    optimizer = adapted(optimizer, x)
    lower, upper = bounds_of(problem)

    def loss_and_volume(x: Array) -> tuple[Array, tuple[Array, Array]]:
        rows = evaluated(
            *problem._minimised_values(jnp.where(x < lower, lower, jnp.where(x > upper, upper, x)))[
                :3
            ]
        )
        volume, gap = _volume_and_gap(rows.f, ref, rows.feasible)
        violation = jnp.where(jnp.isinf(rows.violation), 0, rows.violation).mean()
        return gap + violation - volume, (volume, _front_of_set(rows.f, rows.feasible))

    def step(number: Array, carry: tuple[Array, Any, Best]) -> tuple[Array, Any, Best]:
        x, state, best = carry
        (loss, (volume, leading)), grads = jax.value_and_grad(loss_and_volume, has_aux=True)(x)
        # A gain must be beyond rounding. Without any volume yet, the loss decides.
        gained = volume > best.volume * (1 + 8 * jnp.finfo(x.dtype).eps)
        better = (number == 0) | gained | ((best.volume == 0) & (loss < best.loss))
        best = select(better, Best(x, volume, loss), best)

        grads = finite_gradient(grads)
        # Rows that a bound has brought together would never part, so those behind are shaken.
        noise = random.uniform(random.derive(jax.random.key(0), number), x.size).reshape(x.shape)
        idle = ~leading | (grads == 0).reshape(len(x), -1).all(axis=1)
        shake = (noise.astype(x.dtype) - 0.5) * jnp.abs(grads).mean()
        grads += jnp.where(idle.reshape(-1, *[1] * (x.ndim - 1)), shake, 0)
        updates, state = optimizer.update(grads, state, x, loss, lambda x: loss_and_volume(x)[0])
        moved = jnp.where(jnp.isnan(updates), x, x + updates)
        return jnp.clip(moved, lower, upper), state, best

    zero = jnp.zeros((), x.dtype)
    return repeat(steps + 1, step, (x, optimizer.init(x), Best(x, zero, zero)))[2].x
