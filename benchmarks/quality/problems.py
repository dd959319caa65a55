"""Problems with many variables, noise, or a network as the candidate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import moeahv_jax as mo


def sphere(kind: str, n_var: int) -> mo.Problem:
    """DTLZ2's front, with the optimum at a random place.

    In `curved` it moves with the position, in `scaled` the curvatures span 100 times, and in
    `rugged` six variables have many local optima.
    """
    rng, count = np.random.default_rng(1), n_var - 2
    optimum = rng.uniform(0.2, 0.8, count)
    slopes = rng.uniform(-0.2, 0.2, (count, 2)) * (kind == "curved")
    curvatures = np.logspace(-1, 1, count) if kind == "scaled" else np.ones(count)

    def objectives(x: Array) -> Array:
        offsets = x[2:] - optimum - slopes @ (x[:2] - 0.5)
        cos, sin = jnp.cos(x[:2] * jnp.pi / 2), jnp.sin(x[:2] * jnp.pi / 2)
        bumps = (1 - jnp.cos(20 * jnp.pi * offsets[:6])).sum() if kind == "rugged" else 0
        radius = 1 + curvatures @ offsets**2 + bumps
        return radius * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])

    return mo.Problem(objectives, mo.Real(np.zeros(n_var), 1), name=f"{kind} sphere")


def two_bowls(x: Array) -> Array:
    return jnp.stack([jnp.mean(x**2), jnp.mean((x - 1) ** 2)])


def noisy_bowls(n_var: int) -> mo.Problem:
    def objectives(x: Array, key: Array) -> Array:
        return two_bowls(x) + 0.1 * jax.random.normal(key, (2,))

    return mo.Problem(objectives, mo.Real(np.full(n_var, -2), 2), noisy=True, name="noisy bowls")


def digits(first: int, hidden: int) -> mo.Problem:
    """A classifier's cross-entropy on 512 images, of which a guess has 1, and its weights' size."""
    from sklearn.datasets import load_digits

    images, labels = (array[first : first + 512] for array in load_digits(return_X_y=True))

    def init(key: Array) -> list[dict[str, Array]]:
        shapes = zip(jax.random.split(key), (64, hidden), (hidden, 10), strict=True)
        return [
            {"w": jax.random.normal(k, (a, b)) / a**0.5, "b": jnp.zeros(b)} for k, a, b in shapes
        ]

    def objectives(layers: Any) -> list[Array]:
        features = jnp.tanh(images / 16 @ layers[0]["w"] + layers[0]["b"])
        chances = jax.nn.log_softmax(features @ layers[1]["w"] + layers[1]["b"])
        loss = -chances[np.arange(len(labels)), labels].mean() / np.log(10)
        return [loss, 2 * jnp.sqrt(jnp.mean(ravel_pytree(layers)[0] ** 2))]

    return mo.Problem(objectives, mo.Weights(init), name=f"digits from {first}")


def without_slopes(problem: mo.Problem) -> mo.Problem:
    """The same values, with gradients of 0."""
    options = {"name": f"{problem.name}, no gradients"}
    return mo.Problem(
        lambda x: jax.lax.stop_gradient(problem.evaluate(x)), problem.space, **options
    )
