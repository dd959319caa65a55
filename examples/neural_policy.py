"""A small network that holds a cart on its mark in gusty wind: accuracy against effort.

The weights are a dict, the simulator is noisy, and all seeds run as one program.
"""

import jax
import jax.numpy as jnp
import numpy as np

import moeahv_jax as mo

STEPS, SECONDS, HIDDEN = 40, 0.15, 4
weights = {
    "hidden": mo.Real(np.full((HIDDEN, 2), -2), 2),
    "output": mo.Real(np.full(HIDDEN, -2), 2),
}


def episode(w: dict, key: jax.Array) -> jax.Array:
    def step(state: jax.Array, gust: jax.Array) -> tuple[jax.Array, jax.Array]:
        force = w["output"] @ jnp.tanh(w["hidden"] @ state)
        speed = state[1] + SECONDS * (force + gust)
        place = state[0] + SECONDS * speed
        return jnp.stack([place, speed]), jnp.stack([jnp.abs(place), jnp.abs(force)])

    return jax.lax.scan(step, jnp.array([1.0, 0.0]), jax.random.normal(key, (STEPS,)))[1].mean(0)


def error_and_effort(w: dict, *, key: jax.Array) -> jax.Array:
    return jax.vmap(episode, (None, 0))(w, jax.random.split(key, 4)).mean(axis=0)


problem = mo.Problem(error_and_effort, weights, noisy=True)
start = mo.minimize(problem, mo.moea_hv_plus(24), generations=0, seeds=range(20))
result = mo.minimize(problem, mo.moea_hv_plus(24), generations=60, seeds=range(20))
# The values of a noisy result come from fresh episodes, and not from the lucky ones.
before, after = mo.hypervolume(start.f, 1.2), mo.hypervolume(result.f, 1.2)
print(f"mean HV of 20 seeds: {before.mean():.3f} at first, {after.mean():.3f} at the end")
