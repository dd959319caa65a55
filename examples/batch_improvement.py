"""Choose four experiments at once, by their joint expected hypervolume improvement.

A model predicts two costs for a setting x, each with its uncertainty. The setting of the best
expected improvement is no use four times over, so the batch is moved by the gradient of what its
members gain together. That has no closed form, and is the mean over draws of the predictions.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import moeahv_jax as mo

REF, BATCH = 1.1, 4
tried = jnp.array([0.05, 0.3, 0.95])


def costs(x: Array) -> Array:
    return jnp.stack([x, (1 - x) ** 2], axis=-1)


def predict(x: Array) -> tuple[Array, Array]:
    """It stands for a surrogate model, which is less certain far from what was tried."""
    distance = jnp.abs(x[:, None] - tried[None]).min(axis=1, keepdims=True)
    return costs(x), jnp.tile(0.01 + 0.05 * distance, (1, 2))


front = costs(tried)
noise = jax.random.normal(jax.random.key(0), (512, BATCH, 2))


def alone(x: Array) -> Array:
    return mo.expected_hv_improvement(*predict(x), front, REF)


def together(x: Array) -> Array:
    mean, std = predict(x)
    draws = mean[None] + std[None] * noise
    sets = jnp.concatenate([jnp.broadcast_to(front, (len(draws), *front.shape)), draws], axis=1)
    return mo.hypervolume(sets, REF).mean() - mo.hypervolume(front, REF)


optimiser = optax.adam(0.01)


def step(state: tuple[Array, optax.OptState], _: None) -> tuple[tuple[Array, optax.OptState], None]:
    x, memory = state
    updates, memory = optimiser.update(-jax.grad(together)(x), memory)
    return (jnp.clip(x + updates, 0, 1), memory), None


settings = jnp.linspace(0, 1, 101)
best_alone = settings[jax.lax.top_k(jax.jit(alone)(settings), BATCH)[1]]
(batch, _), _ = jax.lax.scan(step, (best_alone, optimiser.init(best_alone)), length=200)

before, after = map(jax.jit(together), (best_alone, batch))
print(f"the four best alone: {np.sort(best_alone).round(2)} gain {before:.4f} together")
print(f"the best four:       {np.sort(batch).round(2)} gain {after:.4f}")
