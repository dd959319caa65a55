"""The set-based hypervolume Newton method, with safeguards."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from moeahv_jax._backend.loops import repeat
from moeahv_jax._backend.scope import vary_like_inputs
from moeahv_jax._geometry.rows import unit_factors
from moeahv_jax._geometry.volume import volume_of_set
from moeahv_jax._util.arrays import PyTree
from moeahv_jax.gradient.ascent import bounds_of, finite_gradient, widths_of
from moeahv_jax.operators.population import evaluated
from moeahv_jax.problems.problem import Problem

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
