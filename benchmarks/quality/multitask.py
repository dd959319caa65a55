"""Networks with two and three tasks, at equal budgets.

Each method gets the best of its settings by one seed, and is then run with others. The images of
digits come from scikit-learn.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from jax import Array

import moeahv_jax as mo
from benchmarks.measuring import sized
from benchmarks.reporting import Lines

IMAGES, HIDDEN = 512, 8
SEEDS, TUNING_SEED = range(4), 100
RATES = (0.01, 0.03, 0.1, 0.3)
DIVISIONS = {2: 9, 3: 4}  # Of the lattice of weights, which sets the number of models.

Loss = Callable[[Array, Any], Array]


def steps() -> int:
    return sized(400, 3)


def overlaid_digits(tasks: int) -> mo.Problem:
    """Digits lie on each other, a pixel apart, and a narrow network must name them all."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    chosen = np.random.default_rng(0).integers(0, len(labels), (tasks, IMAGES))
    squares = images[chosen].reshape(tasks, IMAGES, 8, 8) / 16
    inputs = sum(np.roll(squares[k], k, axis=2) for k in range(tasks)).reshape(IMAGES, 64) / tasks
    targets = jax.nn.one_hot(labels[chosen], 10)

    def init(key: Array) -> dict[str, Array]:
        shared, heads = jax.random.split(key)
        return {
            "shared": jax.random.normal(shared, (64, HIDDEN)) / 8,
            "bias": jnp.zeros(HIDDEN),
            "heads": jax.random.normal(heads, (tasks, HIDDEN, 10)) / HIDDEN**0.5,
        }

    def losses(model: dict[str, Array]) -> Array:
        logits = jnp.tanh(inputs @ model["shared"] + model["bias"]) @ model["heads"]
        return -(targets * jax.nn.log_softmax(logits)).sum(axis=2).mean(axis=1) / np.log(10)

    return mo.Problem(losses, mo.Weights(init))


def lattice(tasks: int) -> np.ndarray:
    parts = DIVISIONS[tasks]
    return np.array([w for w in np.ndindex((parts + 1,) * tasks) if sum(w) == parts]) / parts


def first_models(problem: mo.Problem, seed: int) -> Array:
    return problem.space.sample(jax.random.key(seed), len(lattice(problem.n_obj)))


def trained(
    problem: mo.Problem, loss: Loss, x: Array, rate: float, decay: float, own: Any
) -> Array:
    """The losses after Adam, with a rate that falls to the share decay."""
    adam = optax.adam(optax.cosine_decay_schedule(rate, steps(), decay))

    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        grads = jax.grad(lambda x: loss(problem.evaluate(x), own))(carry[0])
        updates, state = adam.update(grads, carry[1])
        return carry[0] + updates, state

    return problem.evaluate(jax.lax.fori_loop(0, steps(), step, (x, adam.init(x)))[0])


def volume(f: Array) -> float:
    return moocore.hypervolume(np.asarray(f, float), ref=1)


def tuned_volume(problem: mo.Problem, loss: Loss, settings: list[float]) -> str:
    train = jax.jit(functools.partial(trained, problem, loss))
    tuning = first_models(problem, TUNING_SEED)
    best = max(
        itertools.product(RATES, (0.0, 1.0), settings), key=lambda s: volume(train(tuning, *s))
    )
    mean = np.mean([volume(train(first_models(problem, seed), *best)) for seed in SEEDS])
    return f"{mean:.3f} (rate {best[0]})"


def column(tasks: int) -> dict[str, str]:
    problem, weights = overlaid_digits(tasks), lattice(tasks)
    count = len(weights)
    algorithm = getattr(mo, sized("moea_hv_gradient", "nsga3"))(count)
    run = mo.minimize(problem, algorithm, generations=steps() - 1, seeds=SEEDS)
    starts = jnp.stack([first_models(problem, seed) for seed in SEEDS])
    ascended = problem.evaluate(mo.hv_ascent(problem, starts, 1.0, steps=steps() - 1))
    return {
        "Weighted sums with Adam": tuned_volume(
            problem, lambda f, least: ((weights + least) * f).mean(), [0.01, 0.1]
        ),
        "hv_loss(f, ref) with Adam": tuned_volume(problem, mo.hv_loss, [1.0, 2.0]),
        "hv_loss(f) with Adam": tuned_volume(problem, lambda f, _: mo.hv_loss(f), [0.0]),
        "hv_ascent": f"{np.mean([volume(f) for f in ascended]):.3f}",
        "moea_hv_gradient": f"{np.mean([volume(f) for f in run.f]):.3f}",
    }


def table() -> Lines:
    columns = {tasks: column(tasks) for tasks in sized([2, 3], [2])}
    yield ["", *(f"{tasks} tasks, {len(lattice(tasks))} models" for tasks in columns)]
    for name in columns[2]:
        yield [name, *(own[name] for own in columns.values())]
