"""MOEA-HV with gradients, and `hv_ascent`. It rewrites three tables in the manual.

    python -m benchmarks.gradients [quality] [misleading] [seconds]

The rows on digits need scikit-learn. `benchmarks/multitask.py` has the networks with several tasks.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import moocore
import numpy as np
from jax import Array

import moeahv_jax as mo
from benchmarks.large import digits, noisy_bowls, sphere, two_bowls
from benchmarks.measuring import duration, in_child, publish

SEEDS = range(4)
SECONDS = (0.3, 1, 3, 10)


class Case(NamedTuple):
    problem: mo.Problem
    evaluations: int
    ref: Any = 1.1
    pop_size: int = 100
    true_values: Callable[[Array], Array] | None = None

    def volumes(self, x: Array) -> np.ndarray:
        """The HV of each set, as a share of the box, or of the true front's HV if that is known."""
        values = jax.vmap(jax.vmap(self.true_values)) if self.true_values else self.problem.evaluate
        whole = np.prod(np.broadcast_to(self.ref, self.problem.n_obj))
        if self.problem.has_front:
            whole = moocore.hypervolume(self.problem.pareto_front(), ref=self.ref)
        sets = np.asarray(values(x), float)
        return np.array([moocore.hypervolume(f, ref=self.ref) for f in sets]) / whole

    def run(self, factory: Callable[..., mo.Algorithm]) -> Array:
        options = {"evaluations": self.evaluations, "seeds": SEEDS}
        return mo.minimize(self.problem, factory(self.pop_size), **options).x

    def ascend(self) -> Array:
        keys = jax.vmap(jax.random.key)(np.array(SEEDS))
        x = jax.vmap(lambda key: self.problem.space.sample(key, self.pop_size))(keys)
        return mo.hv_ascent(self.problem, x, self.ref, steps=self.evaluations // self.pop_size - 1)


def cases() -> Iterator[Case]:
    for kind in ("shifted", "curved", "scaled", "rugged"):
        yield Case(sphere(kind, 1000), 50_000)
    yield Case(sphere("shifted", 5000), 20_000)
    yield Case(mo.get_problem("zdt3", n_var=1000), 50_000)
    yield Case(digits(0, 24), 8000, 1, 20)
    yield Case(digits(1000, 40), 8000, 1, 20)
    yield Case(noisy_bowls(100), 30_000, 1, true_values=two_bowls)


def quality() -> None:
    rows = [["", "Variables", "Evaluations", "moea_hv_gradient", "Its worst run", "hv_ascent"]]

    def add(case: Case, label: str, score: Callable[[Array], Any], worst: Any) -> None:
        ours = score(case.run(mo.moea_hv_gradient))
        ascent = "" if case.problem.noisy else f"{np.mean(score(case.ascend())):.4f}"
        sizes = label, f"{case.problem.n_var:,}", f"{case.evaluations:,}"
        rows.append([*sizes, f"{np.mean(ours):.4f}", f"{worst(ours):.4f}", ascent])
        print(*rows[-1], file=sys.stderr, flush=True)

    for case in cases():
        add(case, case.problem.name, case.volumes, min)
    for m in (2, 3):
        problem = mo.get_problem("lsmop1", n_var=1000, n_obj=m)

        def igd(x: Array, problem: mo.Problem = problem) -> list[float]:
            return [moocore.igd(f, problem.pareto_front()) for f in np.array(problem.evaluate(x))]

        add(Case(problem, 100_000), f"lsmop1 in {m} objectives, IGD", igd, max)
    publish("gradients quality", rows)


def with_slopes_times(factor: float, problem: mo.Problem, name: str) -> mo.Problem:
    """The same values, with wrong gradients."""

    @jax.custom_jvp
    def same(f: Array, factor: Array) -> Array:
        return f

    same.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))
    options = {"params": np.float32(factor), "name": name}
    return mo.Problem(lambda x, k: same(problem.evaluate(x), k), problem.space, **options)


def misleading() -> None:
    moved = [mo.get_problem(name, n_var=12, shift=2) for name in ("dtlz1", "dtlz3", "wfg1", "wfg4")]
    factors = {"0": 0, "NaN": np.nan, "reversed": -1}
    wrong = [with_slopes_times(k, moved[1], f"dtlz3, gradients {n}") for n, k in factors.items()]
    algorithms = [mo.moea_hv_gradient(), mo.moea_hv_plus()]
    rows = [["", "moea_hv_gradient", "moea_hv_plus", "Share"]]
    for problem, known in zip(moved + wrong, moved + [moved[1]] * len(wrong), strict=True):
        results = mo.minimize(problem, algorithms, evaluations=60_000, seeds=range(10), fuse=False)
        ref = 1.1 * np.max(known.pareto_front(), axis=0)
        ours, plus = (float(mo.hypervolume(r.f / ref, 1.0).mean()) for r in results)
        rows.append([problem.name, f"{ours:.3f}", f"{plus:.3f}", f"{ours / plus:.1%}"])
        print(*rows[-1], file=sys.stderr, flush=True)
    publish("gradients misleading", rows)


def timed_cases() -> list[Case]:
    return [Case(sphere("shifted", 1000), 0), Case(digits(0, 24), 0, 1, 20)]


def volumes_in_time(number: int, name: str) -> list[float]:
    """The seconds of compiling, the evaluations a second, and the HV at each time."""
    case = timed_cases()[number]
    algorithm = getattr(mo, name)(case.pop_size)
    results = [mo.minimize(case.problem, algorithm, time_limit=limit) for limit in SECONDS]
    rate = results[-1].evaluations[0] / results[-1].run_seconds
    return [results[0].compile_seconds, float(rate), *(case.volumes(r.x)[0] for r in results)]


def seconds() -> None:
    rows = [["", "", "Compiling", "Evaluations a second", *(f"{limit} s" for limit in SECONDS)]]
    for number, case in enumerate(timed_cases()):
        for name in ("moea_hv_gradient", "moea_hv_es", "moea_hv_plus"):
            compiling, rate, *volumes = in_child(volumes_in_time, number, name)
            costs = case.problem.name, f"{name}", duration(compiling), f"{round(rate, -2):,.0f}"
            rows.append([*costs, *(f"{volume:.3f}" for volume in volumes)])
    publish("gradients seconds", rows)


if __name__ == "__main__":
    parts = {"quality": quality, "misleading": misleading, "seconds": seconds}
    for part in sys.argv[1:] or parts:
        parts[part]()
