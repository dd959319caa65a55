"""Steps that raise a set's hypervolume: by an optax optimiser, or by Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from moeahv_jax._backend import random
from moeahv_jax._backend.control import repeat, select
from moeahv_jax._backend.scope import vary_like_inputs
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._geometry.dominance import front_of_set
from moeahv_jax._geometry.rows import unit_factors
from moeahv_jax._geometry.volume import volume_of_set
from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.optimizers import adapted, short_memory_adam
from moeahv_jax.gradient.loss import volume_and_gap
from moeahv_jax.operators.population import Population, evaluated, extent, where_rows
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import map_spaces

# An ascent on a user's problem is traced at each call, and these parts need not be.
_volume_and_gap, _front_of_set = backend_jit(volume_and_gap), backend_jit(front_of_set)
# A step as a share of each variable's range: the first and last, and the largest.
_LEAST_RATE, _LARGEST_RATE = 3e-5, 0.03


class Best(NamedTuple):
    x: PyTree
    volume: Array
    loss: Array


def bounds_of(problem: Problem) -> tuple[PyTree, PyTree]:
    """The bounds of a space of real variables, fit for a stack of candidates."""
    lower, upper = (map_spaces(lambda part, k=k: part._limits()[k], problem.space) for k in (0, 1))
    return lower, upper


def widths_of(problem: Problem) -> PyTree:
    """The unit of each variable's steps, in a shape that fits a stack of candidates."""
    return map_spaces(lambda part: part._widths(), problem.space)


def finite_gradient(grads: Array) -> Array:
    """A gradient whose infinite entries keep only their sign, and whose NaN entries are 0."""
    return jnp.nan_to_num(grads, nan=0.0, posinf=1.0, neginf=-1.0)


def default_optimizer(widths: PyTree, steps: int) -> Any:
    """Adam whose rate grows with each record of the loss, under a ceiling that falls in the end.

    A set that has far to go thus speeds up, and one that is good stays in its valleys.
    """
    import optax  # Slow to import, and needed by few.

    adam, span = short_memory_adam(1.0), _LARGEST_RATE / _LEAST_RATE
    growth = span ** (1 / max(steps / 10, 1))  # So many records take it to the ceiling.

    def init(x: PyTree) -> Any:
        return adam.init(x), jnp.array(_LEAST_RATE, float), jnp.array(jnp.inf, float), jnp.zeros(())

    def update(grads: PyTree, state: Any, x: PyTree = None, *, value: Array, **_: Any) -> Any:
        inner, rate, record, number = state
        share = ((number / max(steps, 1) - 0.2) / 0.8).clip(0)
        ceiling = _LARGEST_RATE / span**share
        rate = jnp.minimum(jnp.where(value < record, growth * rate, rate), ceiling)
        directions, inner = adam.update(grads, inner)
        updates = jax.tree.map(lambda direction, unit: rate * unit * direction, directions, widths)
        return updates, (inner, rate, jnp.minimum(record, value), number + 1)

    return optax.GradientTransformationExtraArgs(init, update)


def _shaken(grads: PyTree, leading: Array, number: Array) -> PyTree:
    """Rows that a bound has brought together would never part, so those behind get noise."""
    rows = jax.vmap(lambda row: ravel_pytree(row)[0])(grads)
    flat, unravel = ravel_pytree(grads)
    noise = random.uniform(random.derive(jax.random.key(0), number), flat.size).astype(flat.dtype)
    shaken = unravel(flat + (noise - 0.5) * jnp.abs(flat).mean())
    return where_rows(~leading | (rows == 0).all(axis=1), shaken, grads)


def ascend(problem: Problem, x: PyTree, ref: Array, steps: int, optimizer: Any) -> PyTree:
    """The set of largest hypervolume on the optimiser's path, the start included."""
    optimizer, bounds = adapted(optimizer, x), bounds_of(problem)

    def within(x: Array, lower: Array, upper: Array) -> Array:
        """At a bound, `clip` would halve the slope."""
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def rows_at(x: PyTree) -> Population:
        return evaluated(*problem._minimised_values(jax.tree.map(within, x, *bounds))[:3])

    # The objectives' unit is the extent of the first set and the reference point together.
    first = rows_at(x)
    low, high = extent(first.f, jnp.isfinite(first.violation))
    span = jnp.maximum(high, ref) - jnp.minimum(low, ref)
    unit = jnp.where(span > 0, span, 1)

    def loss_and_volume(x: PyTree) -> tuple[Array, tuple[Array, Array]]:
        rows = rows_at(x)
        volume, gap = _volume_and_gap(rows.f / unit[None], ref / unit, rows.feasible)
        # This root is a length like the gap, so their balance holds however near the set has come.
        side = jnp.where(volume > 0, jnp.where(volume > 0, volume, 1) ** (1 / len(ref)), 0)
        violation = jnp.where(jnp.isinf(rows.violation), 0, rows.violation).mean()
        return gap + violation - side, (volume, _front_of_set(rows.f, rows.feasible))

    def step(number: Array, carry: tuple[PyTree, Any, Best]) -> tuple[PyTree, Any, Best]:
        x, state, best = carry
        (loss, (volume, leading)), grads = jax.value_and_grad(loss_and_volume, has_aux=True)(x)
        # A gain must be beyond rounding. Without any volume yet, the loss decides.
        gained = volume > best.volume * (1 + 8 * jnp.finfo(ref.dtype).eps)
        better = (number == 0) | gained | ((best.volume == 0) & (loss < best.loss))
        best = select(better, Best(x, volume, loss), best)

        grads = _shaken(jax.tree.map(finite_gradient, grads), leading, number)
        updates, state = optimizer.update(grads, state, x, loss, lambda x: loss_and_volume(x)[0])
        moved = jax.tree.map(lambda x, by: jnp.where(jnp.isnan(by), x, x + by), x, updates)
        return jax.tree.map(within, moved, *bounds), state, best

    zero = jnp.zeros((), ref.dtype)
    return repeat(steps + 1, step, (x, optimizer.init(x), Best(x, zero, zero)))[2].x


_HALVINGS = 30


def newton(problem: Problem, x: PyTree, ref: Array, steps: int) -> PyTree:
    """The set after Newton steps on all its variables at once."""
    (start, unravel), eps = ravel_pytree(x), jnp.finfo(ref.dtype).eps
    lower, upper, span = (
        ravel_pytree(jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), each, x))[0]
        for each in (*bounds_of(problem), widths_of(problem))
    )

    first = evaluated(*problem._minimised_values(x)[:3])
    factors = unit_factors(first.f, ref, first.feasible)[0]

    def volume(z: Array) -> Array:
        rows = evaluated(*problem._minimised_values(unravel(z))[:3])
        return volume_of_set(rows.f * factors[None], ref * factors, rows.feasible, alone=True)

    def grads_twice(z: Array) -> tuple[Array, tuple[Array, Array]]:
        value, grads = jax.value_and_grad(volume)(z)
        return grads, (value, grads)

    def step(_: Array, z: Array) -> Array:
        hessian, (value, grads) = jax.jacfwd(grads_twice, has_aux=True)(z)
        # A variable that presses against its bound is left out; the rest are in units of range.
        grads = finite_gradient(grads)
        units = jnp.where(((z <= lower) & (grads <= 0)) | ((z >= upper) & (grads >= 0)), 0, span)
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0) * units[:, None] * units[None]
        curvatures, axes = jnp.linalg.eigh(hessian)
        # Near a maximum this is Newton's step. Elsewhere it still leads uphill, and not far.
        along = jnp.dot(grads * units, axes, precision="highest")
        floor = jnp.maximum(
            eps * jnp.abs(curvatures).max() + 4 * jnp.abs(along), jnp.finfo(z.dtype).tiny
        )
        direction = units * jnp.dot(
            axes, along / jnp.maximum(jnp.abs(curvatures), floor), precision="highest"
        )

        def trial(halvings: Array) -> Array:
            return jnp.clip(z + direction * 0.5 ** halvings.astype(z.dtype), lower, upper)

        def fails_armijo(halvings: Array) -> Array:
            # At the end the gain is below rounding, and the step must not be refused for that.
            promised = jnp.vdot(grads, trial(halvings) - z, precision="highest")
            wanted = value + 1e-4 * promised.clip(0) - 8 * eps * value
            return (halvings < _HALVINGS) & ~(volume(trial(halvings)) >= wanted)

        halvings = lax.while_loop(fails_armijo, lambda h: h + 1, vary_like_inputs(jnp.int32(0)))
        return jnp.where(halvings < _HALVINGS, trial(halvings), z)

    return unravel(repeat(steps, step, start))
