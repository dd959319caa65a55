"""Why our HypE differs from the paper's, and NSGA-III beside pymoo's in ten objectives.

    python -m benchmarks.differences [hype] [many]

It rewrites two tables in the manual.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import moeahv_jax as mo
from benchmarks import rivals
from benchmarks.measuring import publish
from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.scans import positions
from moeahv_jax._util.arrays import PyTree
from moeahv_jax.operators.fronts import split
from moeahv_jax.operators.hype_fitness import REFERENCE, mating_fitness, remove_least_shared
from moeahv_jax.studies.paper import paper_value

SEEDS, SAMPLES = 10, 10_000
HYPE_PROBLEMS = ("zdt4", *(f"dtlz{k}" for k in range(1, 7)))
MANY_PROBLEMS = ("dtlz3",)


def _in_box(f: Array, among: Array, reference: Array) -> Array:
    low = jnp.where(among[:, None], f, jnp.inf).min(axis=0)
    return jnp.clip(REFERENCE * (f - low) / (reference - low), 0, REFERENCE)


class FixedReferenceHype(mo.Algorithm):
    """HypE whose reference point stays at 1.2 times the first population's largest values."""

    def start(self, key: Array, space: mo.Space, population: op.Population) -> Array:
        return 1.2 * population.f.max(axis=0)

    def propose(self, key: Array, state: mo.State) -> PyTree:
        rating, drawing, crossing, mutating = random.split(key, 4)
        n, everyone = self.pop_size, state.population.feasible
        fitness = mating_fitness(
            rating, _in_box(state.f, everyone, state.memory), everyone, SAMPLES
        )
        a, b = random.below(drawing, 4 * n, n).reshape(2, 2, n)
        parents = state.x[jnp.where(fitness[a] >= fitness[b], a, b)]
        children = op.sbx()(crossing, *parents, state.space)
        return op.polynomial_mutation()(mutating, children, state.space)

    def survive(self, key: Array, state: mo.State, everyone: op.Population) -> tuple[Array, Array]:
        kept, front, excess = split(everyone, self.pop_size)
        f = _in_box(everyone.f, front, state.memory)
        kept |= remove_least_shared(key, f, front, excess, SAMPLES)
        return positions(kept, self.pop_size), state.memory


def hype() -> None:
    problems = [mo.get_problem(name) for name in HYPE_PROBLEMS]
    methods = [mo.hype(), FixedReferenceHype(100)]
    results = mo.minimize(problems, methods, generations=500, seeds=range(SEEDS))
    rows = [["", "HV: ours", "fixed", "the paper's", "IGD: ours", "fixed", "the paper's"]]
    for problem, own in zip(problems, results, strict=True):
        scores, cells = [mo.score(problem, result) for result in own], []
        for measure in ("hv", "igd"):
            cells += [getattr(score, measure).mean() for score in scores]
            cells.append(paper_value(problem.name, "hype", measure))
        rows.append([problem.name, *(f"{cell:.3f}" for cell in cells)])
    publish("differences hype", rows)


def many() -> None:
    size, rows = rivals.MANY_POP_SIZE, [["", "nsga3", "pymoo's"]]
    methods = [mo.nsga3(size)]
    for name in MANY_PROBLEMS:
        problem, budget = mo.get_problem(name, n_obj=10), size * 500
        results = mo.minimize(problem, methods, evaluations=budget, seeds=range(SEEDS))
        tasks = [rivals.Task("NSGA-III", f"{name}-10", budget, seed) for seed in range(SEEDS)]
        columns = [*(result.f for result in results), rivals.fronts(tasks).values()]
        corner, key = 1.1 * problem.pareto_front().max(axis=0), jax.random.key(0)
        hv = [[mo.hv_estimate(key, f / corner, 1).value for f in own] for own in columns]
        cells = (f"{np.mean(v):.3f} ± {np.std(v, ddof=1):.3f} ({np.median(v):.3f})" for v in hv)
        rows.append([name, *cells])
    publish("differences many", rows, peers=["pymoo"])


if __name__ == "__main__":
    PARTS = {"hype": hype, "many": many}
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
