"""MOEA-HV-ES on many variables, networks and noise. It rewrites two tables in the manual.

    python -m benchmarks.large [quality] [memory]

`quality` takes its images of digits from scikit-learn, and leaves those rows out without it.
"""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import moeahv_jax as mo
from benchmarks.measuring import duration, in_child, note_target, peak_megabytes, publish

SEEDS = range(4)
ALGORITHMS = [mo.moea_hv_es(), mo.moea_hv_plus()]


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


class Case(NamedTuple):
    problem: mo.Problem
    evaluations: int
    target: float | None
    ref: float = 1.1
    true_values: Callable[[Array], Array] | None = None


def cases() -> Iterator[Case]:
    yield Case(sphere("shifted", 100), 20_000, 0.555)
    yield Case(sphere("shifted", 1000), 100_000, 0.55)
    yield Case(sphere("curved", 1000), 300_000, 0.55)
    yield Case(sphere("scaled", 1000), 100_000, None)
    yield Case(sphere("shifted", 3000), 150_000, None)
    if importlib.util.find_spec("sklearn"):
        yield Case(digits(0, 24), 24_000, 0.74, 1)
        yield Case(digits(1000, 40), 24_000, None, 1)
    yield Case(noisy_bowls(10), 30_000, 0.8, 1, two_bowls)
    yield Case(noisy_bowls(100), 30_000, None, 1, two_bowls)


def quality() -> None:
    rows = [["", "Variables", "Evaluations", "MOEA-HV-ES", "Its worst run", "MOEA-HV+"]]
    for problem, budget, target, ref, true_values in cases():
        results = mo.minimize(problem, ALGORITHMS, evaluations=budget, seeds=SEEDS)
        values = [jax.vmap(jax.vmap(true_values))(r.x) if true_values else r.f for r in results]
        ours, plus = (np.asarray(mo.hypervolume(f / ref, 1.0)) for f in values)
        note_target(problem.name, ours.mean(), least=target)
        sizes = problem.name, f"{problem.n_var:,}", f"{budget:,}"
        rows.append([*sizes, f"{ours.mean():.3f}", f"{ours.min():.3f}", f"{plus.mean():.3f}"])
        print(*rows[-1], file=sys.stderr, flush=True)
    publish("large quality", rows)


def cost_of_a_run(n_var: int) -> list[float]:
    """The seconds of a generation, and the peak of the whole process."""
    problem = mo.Problem(two_bowls, mo.Weights(lambda key: jax.random.normal(key, (n_var,))))
    return [
        mo.minimize(problem, mo.moea_hv_es(), generations=20).run_seconds / 21,
        peak_megabytes(),
    ]


def memory() -> None:
    rows = [["Weights", "A generation", "Peak of the process"]]
    for n_var in (10_000, 100_000):
        seconds, peak = in_child(cost_of_a_run, n_var)
        rows.append([f"{n_var:,}", duration(seconds), f"{peak:,.0f} MB"])
    publish("large memory", rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("quality", "memory"):
        {"quality": quality, "memory": memory}[part]()
