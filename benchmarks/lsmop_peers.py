"""Other libraries' methods for many variables, on LSMOP with three objectives.

Each takes a number of variables, a budget and its settings, and returns a function from a problem's
name and a seed to the final objectives. What it compiles serves all problems and seeds.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import moeahv_jax as mo
from moeahv_jax._util.lattice import largest_lattice

NAMES = [f"lsmop{k}" for k in range(1, 10)]
Runner = Callable[[str, int], np.ndarray]


def _in_jax(n_var: int, run: Callable[[Callable[[Array], Array], Array], Array]) -> Runner:
    """`run(objectives, key)` on our problems, whose boxes are scaled to the unit cube."""
    problems = [mo.get_problem(name, n_var=n_var) for name in NAMES]
    each = [lambda x, p=p: p.evaluate(x * p.space.upper[None]) for p in problems]
    compiled = jax.jit(lambda k, key: run(functools.partial(lax.switch, k, each), key))
    return lambda name, seed: np.asarray(compiled(NAMES.index(name), jax.random.key(seed)))


def lmocso(n_var: int, evaluations: int, size: int, alpha: float) -> Runner:
    """EvoMO's, on its own copies of the problems."""
    import torch
    from evomo.algorithms import LMOCSO
    from evomo.problems import numerical
    from evox.workflows import StdWorkflow

    upper = torch.tensor(mo.get_problem("lsmop1", n_var=n_var).space.upper, dtype=torch.float32)
    generations = evaluations // len(largest_lattice(3, size)) - 1

    @torch.no_grad()
    def run(name: str, seed: int) -> np.ndarray:
        torch.manual_seed(seed)
        algorithm = LMOCSO(3, size, 0 * upper, upper, alpha, generations)
        workflow = StdWorkflow(algorithm, getattr(numerical, name.upper())(d=n_var, m=3))
        workflow.init_step()
        for _ in range(generations):
            workflow.step()
        f = workflow.algorithm.fit.numpy()
        return f[np.isfinite(f).all(axis=1)]  # A direction without an individual has NaN.

    return run


def qdax_nsga2(n_var: int, evaluations: int, line: float | None, spread: float) -> Runner:
    """QDax's, with its Iso+Line variation; or without a `line`, its crossover and mutation."""
    from qdax.baselines.nsga2 import NSGA2
    from qdax.core.emitters import mutation_operators as operators
    from qdax.core.emitters.standard_emitters import MixingEmitter

    size, box = 100, {"minval": 0.0, "maxval": 1.0}
    mutate = functools.partial(operators.polynomial_mutation, **box, eta=20.0)
    mutate = functools.partial(mutate, proportion_to_mutate=spread)
    if line is None:
        cross = functools.partial(operators.polynomial_crossover, proportion_var_to_change=0.5)
        emitter = MixingEmitter(mutate, cross, 0.5, size)
    else:
        cross = functools.partial(operators.isoline_variation, **box, line_sigma=line)
        emitter = MixingEmitter(mutate, functools.partial(cross, iso_sigma=spread), 1.0, size)

    def run(objectives: Callable[[Array], Array], key: Array) -> Array:
        algorithm = NSGA2(lambda x, _: (-objectives(x), {}), emitter, lambda _: {})
        drawing, starting, key = jax.random.split(key, 3)
        first = algorithm.init(jax.random.uniform(drawing, (size, n_var)), size, starting)[:2]
        last = lax.scan(algorithm.scan_update, (*first, key), length=evaluations // size - 1)[0]
        return -last[0].fitnesses

    return _in_jax(n_var, run)


def open_es(n_var: int, evaluations: int, sums: int, rate: float, sigma: float) -> Runner:
    """evosax's with Adam, once for each weighted sum. It gives the means and the last samples."""
    import optax
    from evosax.algorithms import Open_ES

    size, weights = 20, largest_lattice(3, sums) + 0.05
    generations = (evaluations // len(weights) - 1) // size
    adam, spread = (optax.cosine_decay_schedule(one, generations, 0.05) for one in (rate, sigma))
    strategy = Open_ES(size, jnp.zeros(n_var), optimizer=optax.adam(adam), std_schedule=spread)
    params = strategy.default_params

    def run(objectives: Callable[[Array], Array], key: Array) -> Array:
        def of_sum(weight: Array, key: Array) -> Array:
            def step(state: Any, key: Array) -> tuple[Any, Array]:
                x, state = strategy.ask(key, state, params)
                f = objectives(x.clip(0, 1))
                state, _ = strategy.tell(key, x, f @ weight, state, params)
                return state.replace(mean=state.mean.clip(0, 1)), f

            first = strategy.init(key, jnp.full(n_var, 0.5), params)
            last, f = lax.scan(step, first, jax.random.split(key, generations))
            return jnp.concatenate([objectives(last.mean[None]), f[-1]])

        return jax.vmap(of_sum)(weights, jax.random.split(key, len(weights))).reshape(-1, 3)

    return _in_jax(n_var, run)


class Peer(NamedTuple):
    package: str
    make: Callable[..., Runner]
    settings: list[tuple[Any, ...]]  # Those that are tried.


PEERS = {
    "LMOCSO": Peer("evomo", lmocso, [(45, 2.0), (105, 2.0), (105, 0.5), (300, 2.0)]),
    "NSGA-II": Peer(
        "qdax",
        qdax_nsga2,
        [(None, 0.01), (None, 0.05), *itertools.product((0.2, 0.8), (0.003, 0.02))],
    ),
    "OpenES": Peer(
        "evosax",
        open_es,
        [(sums, *step) for sums in (3, 10) for step in ((0.02, 0.02), (0.02, 0.1), (0.1, 0.05))],
    ),
}
