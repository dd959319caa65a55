"""Eight linear models that spread over the trade-off between their errors on two groups of data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import moeahv_jax as mo

STEPS, REF = 1000, [2.0, 2.0]
rng = np.random.default_rng(0)
inputs = rng.normal(size=(2, 200, 5))
truths = np.array([[1.0, 0, 0.5, 0, 0], [0, 1.0, 0.5, 0, 0]])
targets = np.einsum("gnd,gd->gn", inputs, truths) + 0.1 * rng.normal(size=(2, 200))


def errors(models: jax.Array) -> jax.Array:
    """Each model's mean squared error on each group."""
    return jnp.mean((jnp.einsum("gnd,kd->kgn", inputs, models) - targets[None]) ** 2, axis=2)


def step(carry: Any, _: None) -> tuple[Any, None]:
    models, state = carry
    updates, state = optimizer.update(jax.grad(lambda m: mo.hv_loss(errors(m), REF))(models), state)
    return (optax.apply_updates(models, updates), state), None


start = jnp.asarray(2 * rng.normal(size=(8, 5)))
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))
(models, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=STEPS)

before, after = (mo.hypervolume(errors(m), REF) for m in (start, models))
print(f"HV {before:.3f} before, {after:.3f} after. The models' two errors:")
print(np.array(sorted(errors(models).tolist())).round(3))
