"""MOEA-HV+ on the paper's problems, without each ingredient, and beside MOEA-HV and SMS-EMOA.

    python -m benchmarks.plus [paper] [ablation] [further]

It rewrites three tables in the manual.
"""

import sys
from collections.abc import Sequence
from typing import Any

import moocore
import numpy as np
from pymoo.problems import get_problem

import moeahv_jax as mo
from benchmarks import rivals
from benchmarks.measuring import note_target, publish
from moeahv_jax._util.pytree import replace
from moeahv_jax.algorithms.moea_hv_plus import GLOBAL, LOCAL, SPARSE, setting_for
from moeahv_jax.metrics import metrics_for
from moeahv_jax.studies.paper import PAPER_PROBLEMS, misses_part_of_front

BUDGET = 60_000
# At least the best comparable HV in the paper's table, or for DTLZ2 and DTLZ4 our SMS-EMOA's.
_TARGETS = [0.7208, 0.4453, 0.5834, 0.7207, 0.8313, 0.3890]
_TARGETS += [0.8432, 0.5695, 0.5653, 0.5695, 0.2005, 0.2005, 0.2841]
TARGETS = dict(zip(PAPER_PROBLEMS, _TARGETS, strict=True))
ABLATED = ("dtlz3_shift1", "zdt6_shift1", "wfg1_shift1", "knapsack")
ABLATED += ("c1dtlz1", "mw10", "mw11", "dascmop1")
WFG = [f"wfg{k}" for k in range(1, 10)]
MOVED = [f"{name}_shift2" for name in (*PAPER_PROBLEMS, *WFG, "c1dtlz1") if name != "zdt5"]
FROM_PYMOO = ("kursawe", "truss2d", "carside")
FURTHER = ("inverted_dtlz1", "welded_beam", "weld_path", "bnh", "tnk", "osy", *FROM_PYMOO)
FURTHER_BUDGET, FURTHER_SEEDS = 30_000, 5


def _knapsack() -> mo.Problem:
    """Two values of 250 random items, of whose weight a half may be taken."""
    *values, weights = np.random.default_rng(1).integers(10, 100, (3, 250))
    options = {"constraints": lambda x: weights @ x - weights.sum() // 2, "n_obj": 2}
    return mo.Problem(lambda x: -np.stack(values) @ x, mo.Binary(250), **options)


def problem_of(name: str) -> mo.Problem:
    if name == "knapsack":
        return _knapsack()
    if name in FROM_PYMOO:
        return mo.from_pymoo(get_problem(name))
    name, _, shift = name.partition("_shift")
    return mo.get_problem(name, shift=int(shift) if shift else None)


def run(
    names: Sequence[str], algorithm: mo.Algorithm, seeds: int, budget: int = BUDGET
) -> dict[str, mo.Result]:
    problems = [problem_of(name) for name in names]
    results = mo.minimize(problems, algorithm, evaluations=budget, seeds=range(seeds))
    return dict(zip(names, results, strict=True))


def fronts_of(result: mo.Result) -> list[np.ndarray]:
    return [
        moocore.filter_dominated(f[v == 0]) for f, v in zip(result.f, result.violation, strict=True)
    ]


def volumes(fronts: Sequence[np.ndarray], ref: np.ndarray, unit: float) -> np.ndarray:
    """By moocore, so that the judge is not the code under test."""
    return np.array([moocore.hypervolume(f, ref=ref) for f in fronts]) / unit


def box_of(name: str) -> tuple[np.ndarray, float]:
    return metrics_for(problem_of(name), None)[:2]


def box_around(fronts: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """A tenth past the best points of some fronts: the reference, and the box's volume."""
    best = moocore.filter_dominated(np.concatenate(fronts))
    span = np.ptp(best, axis=0)
    return best.max(axis=0) + 0.1 * span, np.prod(1.1 * span)


def _measures(name: str, result: mo.Result) -> tuple[np.ndarray, list[str]]:
    """The HV of each run, and the mean IGD and IGD+."""
    fronts, true = fronts_of(result), mo.get_problem(name).pareto_front()
    distances = [np.mean([d(f, true) for f in fronts]) for d in (moocore.igd, moocore.igd_plus)]
    return volumes(fronts, *box_of(name)), [f"{d:.4g}" for d in distances]


def paper() -> None:
    """Each problem as published, and beside that with its optimum moved."""
    moved = {name: f"{name}_shift2" for name in PAPER_PROBLEMS if name != "zdt5"}
    names = [*PAPER_PROBLEMS, *moved.values()]
    plus, plain = (run(names, method, 30) for method in (mo.moea_hv_plus(), mo.moea_hv()))
    rows = [["", "MOEA-HV+: HV", "Moved", "Worst run", "Runs that lost a part", "IGD", "IGD+"]]
    rows[0] += ["MOEA-HV: HV", "Moved", "IGD", "IGD+"]
    for name, target in TARGETS.items():
        (hv, own), (other_hv, other) = (_measures(name, r[name]) for r in (plus, plain))
        note_target(name, round(hv.mean(), 4), least=target)
        own_moved, other_moved = (
            f"{_measures(name, r[moved[name]])[0].mean():.4f}" if name in moved else ""
            for r in (plus, plain)
        )
        lost = [misses_part_of_front(name, f) for f in plus[name].f]
        count = "" if None in lost else str(sum(lost))
        rows.append([name, f"{hv.mean():.4f}", own_moved, f"{hv.min():.4f}", count, *own])
        rows[-1] += [f"{other_hv.mean():.4f}", other_moved, *other]
    publish("plus paper", rows)


def _ablated(problem: mo.Problem) -> dict[str, mo.Algorithm]:
    """MOEA-HV+ without each ingredient in turn. Most differ only in numbers, so share a program."""
    plus, full = (
        mo.moea_hv_plus(),
        setting_for(problem.space, problem.n_obj, problem._is_constrained),
    )

    def variant(algorithm: mo.Algorithm = plus, **changes: Any) -> mo.Algorithm:
        return replace(algorithm, setting=replace(full, **changes))

    def without(*steps: int) -> mo.Algorithm:
        return variant(floors=tuple(v * (k not in steps) for k, v in enumerate(full.floors)))

    # On real variables it halves the index.
    usual = mo.operators.polynomial_mutation(40 if isinstance(problem.space, mo.Real) else 20)
    return {
        "all ingredients": variant(),
        "no local steps": without(LOCAL),
        "no global steps": without(GLOBAL),
        "no sparse steps": without(SPARSE),
        "no steps at all": without(LOCAL, GLOBAL, SPARSE),
        "fixed shares": variant(credit_power=0.0),
        "the usual mutation": variant(mo.moea_hv_plus(mutation=usual), mutation_rate=1.0),
        "jumps only for copies": variant(jumps=0.0),
        "pressure the other way": variant(by_dominance=not full.by_dominance),
        "no relaxed population": variant(plus.without_constraints()),
    }


def ablation() -> None:
    columns = []
    for name in ABLATED:
        problem = problem_of(name)
        variants, options = _ablated(problem), {"evaluations": FURTHER_BUDGET, "seeds": range(10)}
        fronts = list(map(fronts_of, mo.minimize(problem, list(variants.values()), **options)))
        box = box_of(name) if problem.has_front else box_around([f for own in fronts for f in own])
        columns.append([f"{volumes(own, *box).mean():.3f}" for own in fronts])
    publish("plus ablation", [["", *ABLATED], *map(list, zip(variants, *columns, strict=True))])


def further() -> None:
    methods = mo.moea_hv_plus(), mo.moea_hv(), mo.sms_emoa()
    ours = [run(FURTHER, method, FURTHER_SEEDS, FURTHER_BUDGET) for method in methods]
    seeds = range(FURTHER_SEEDS)
    tasks = {n: [rivals.Task("SMS-EMOA", n, FURTHER_BUDGET, s) for s in seeds] for n in FURTHER}
    theirs = rivals.fronts(task for own in tasks.values() for task in own)
    rows = [["", "MOEA-HV+", "MOEA-HV", "SMS-EMOA", "pymoo's"]]
    for name in FURTHER:
        columns = [*(fronts_of(own[name]) for own in ours), [theirs[task] for task in tasks[name]]]
        box = box_around([front for column in columns for front in column])
        hv = [volumes(fronts, *box) for fronts in columns]
        rows.append([name, *(f"{v.mean():.4f} ± {v.std(ddof=1):.4f}" for v in hv)])
    publish("plus further", rows, peers=["pymoo"])


if __name__ == "__main__":
    PARTS = {"paper": paper, "ablation": ablation, "further": further}
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
