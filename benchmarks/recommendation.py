"""`recommend` against all our algorithms. It rewrites a table in the manual.

    python -m benchmarks.recommendation

The rows on digits need scikit-learn.
"""

import sys
from collections.abc import Iterator

import numpy as np

import moeahv_jax as mo
from benchmarks.gradients import SEEDS, Case, with_slopes_times
from benchmarks.large import digits, noisy_bowls, sphere, two_bowls
from benchmarks.measuring import publish
from moeahv_jax._util.names import ALGORITHM_NAMES

# With more variables the others are far behind, and some take very long.
MOST_FOR_ALL, FOR_MANY = 80, ("moea_hv_plus", "moea_hv_es", "moea_hv_gradient")


def flat(problem: mo.Problem) -> mo.Problem:
    return with_slopes_times(0, problem, f"{problem.name}, no gradients")


def cases() -> Iterator[Case]:
    yield Case(mo.Problem(two_bowls, mo.Real([-2, -2], 2), name="bowls"), 2000, 1)
    for name, budget in (("dtlz3", 60_000), ("wfg4", 30_000), ("wfg9", 10_000)):
        problem = mo.get_problem(name, n_var=12, shift=2)
        yield Case(problem, budget, 1.1 * np.max(problem.pareto_front(), axis=0))
    yield Case(flat(sphere("curved", 12)), 5000)
    yield Case(mo.get_problem("mw3"), 20_000)
    yield Case(bits := mo.get_problem("zdt5"), 20_000, 1.1 * np.max(bits.pareto_front(), axis=0))
    yield Case(noisy_bowls(100), 30_000, 1, true_values=two_bowls)
    yield Case(flat(sphere("shifted", 300)), 30_000)
    yield Case(sphere("rugged", 1000), 50_000)
    yield Case(digits(0, 24), 8000, 1)


def mean_volume(case: Case, algorithm: mo.Algorithm | None) -> tuple[float, str, int]:
    options = {"evaluations": case.evaluations, "seeds": SEEDS, "fuse": False}
    result = mo.minimize(case.problem, algorithm, **options)
    return float(case.volumes(result.x).mean()), result.algorithm, result.f.shape[1]


def row(case: Case) -> list[str]:
    (chosen, name, size), others = mean_volume(case, None), []
    for rival in ALGORITHM_NAMES if case.problem.n_var <= MOST_FOR_ALL else FOR_MANY:
        try:
            others.append(mean_volume(case, getattr(mo, rival)()))
        except ValueError as refusal:
            print(refusal, file=sys.stderr)
    best, its_name, _ = max(others)
    sizes = case.problem.name, f"{case.problem.n_var:,}", f"{case.evaluations:,}"
    return [*sizes, f"{name}({size})", f"{chosen:.3f}", its_name, f"{chosen / best:.1%}"]


if __name__ == "__main__":
    rows = [["", "Variables", "Evaluations", "The choice", "Its HV", "The best", "Share"]]
    for case in cases():
        rows.append(row(case))
        print(*rows[-1], file=sys.stderr, flush=True)
    publish("recommendation", rows)
