"""From a Flax model to a front of models, which trade their error on a wave against their size."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from matplotlib import pyplot

import moeahv_jax as mo

net = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(16), nn.tanh, nn.Dense(1)])
inputs = jnp.linspace(-3, 3, 48)[:, None]


def error_and_size(model: dict) -> list[jax.Array]:
    error = jnp.mean((net.apply(model, inputs) - jnp.sin(2 * inputs)) ** 2)
    return [error, jnp.sqrt(sum(jnp.sum(w**2) for w in jax.tree.leaves(model)))]


weights = mo.Weights(lambda key: net.init(key, inputs))
result = mo.minimize(mo.Problem(error_and_size, weights), mo.moea_hv_es(), evaluations=40_000)
x, f = result.front()
models = [weights.as_model(row) for row in x]

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
colours = pyplot.get_cmap("viridis")(jnp.linspace(0, 1, len(f)))
left.scatter(*f.T, s=12, c=colours)
left.set(xlabel="mean squared error", ylabel="norm of the weights")
for k in range(0, len(f), 12):
    right.plot(inputs, net.apply(models[k], inputs), color=colours[k])
right.plot(inputs, jnp.sin(2 * inputs), "k:")
right.set(xlabel="input", ylabel="output of some of the models")
figure.savefig("flax_front.png", dpi=110)
