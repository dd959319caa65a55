"""Sets of points for the indicators: fronts, clouds, and what runs really produce."""

import numpy as np


def sphere(*shape: int) -> np.ndarray:
    """Mutually non-dominated points, in random order."""
    points = np.abs(np.random.default_rng(0).normal(size=shape))
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def point_sets(kind: str, sets: int, n: int, m: int) -> np.ndarray:
    """Sets of one of several kinds, most of whose points are below 1.1."""
    rng, shape = np.random.default_rng(1), (sets, n, m)
    if kind in ("log", "early population"):
        return _from_runs(kind == "log", *shape)
    kinds = {
        "sphere": lambda: sphere(*shape),
        "uniform": lambda: rng.random(shape),
        "normal": lambda: rng.normal(0.5, 0.1, shape),
        "shell": lambda: sphere(*shape) * rng.uniform(0.95, 1.05, (sets, n, 1)),
        "30 levels": lambda: rng.integers(0, 30, shape) / 30,
    }
    return kinds[kind]()


def _from_runs(logged: bool, sets: int, n: int, m: int) -> np.ndarray:
    """NSGA-II on DTLZ2: all that a run of 100 evaluates, or a population after five generations."""
    import jax

    import moeahv_jax as mo

    problem = mo.get_problem("dtlz2", n_obj=m)
    if not logged:
        return mo.minimize(problem, mo.nsga2(n), generations=5, seeds=range(sets)).f / 1.5
    log = []

    def objectives(x: np.ndarray) -> np.ndarray:
        log.append(np.asarray(evaluate(x)))
        return log[-1]

    evaluate = jax.jit(problem.evaluate)
    watched = mo.Problem(objectives, problem.space, host=True, vectorized=True)
    mo.minimize(watched, mo.nsga2(), evaluations=sets * n)
    return np.concatenate(log)[-sets * n :].reshape(sets, n, m).astype(float) / 1.5
