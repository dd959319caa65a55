"""MOEA-HV+ on hard problems, against the best of pymoo's algorithms and of our own.

    python -m benchmarks.hard [moved] [constrained] [awkward] [large]

It rewrites four tables in the manual. `awkward` takes a problem from `coco-experiment` if that
is installed.
"""

import importlib.util
import sys
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import moocore
import numpy as np

import moeahv_jax as mo
from benchmarks import rivals
from benchmarks.measuring import note_target, publish
from benchmarks.plus import MOVED, box_around, fronts_of, problem_of, run, volumes
from moeahv_jax._util.names import ALGORITHM_NAMES, SUITE_OF

BUDGET, SEEDS, FIRST_SEEDS, AIM = 30_000, 20, 4, 0.98
PROBLEMS = [n for n, suite in SUITE_OF.items() if suite in ("mw", "dascmop", "constrained_dtlz")]
PROBLEMS += ["inverted_dtlz1", "convex_dtlz2", "convex_dtlz4"]
THEIRS = ("C-TAEA", "NSGA-II", "GDE3")
OURS = [name for name in ALGORITHM_NAMES if not name.startswith("moea_hv_")]

Scores = dict[tuple[str, str], np.ndarray]


def scores(method: str, names: Sequence[str], seeds: int) -> Scores:
    """Each run's HV as a share of the true front's, in a box around that."""
    if method in THEIRS:
        tasks = {n: [rivals.Task(method, n, BUDGET, seed) for seed in range(seeds)] for n in names}
        found = rivals.fronts(task for own in tasks.values() for task in own)
        fronts = {name: [found[task] for task in own] for name, own in tasks.items()}
    else:
        results = run(names, getattr(mo, method)(), seeds, BUDGET)
        fronts = {name: fronts_of(result) for name, result in results.items()}
    shares = {}
    for name in names:
        true = problem_of(name).pareto_front()
        ref = box_around([true])[0]
        shares[method, name] = volumes(fronts[name], ref, moocore.hypervolume(true, ref=ref))
    return shares


def ratio(work: str, ours: float, best: float) -> str:
    note_target(work, ours, least=AIM * best)
    return f"{ours / best:.1%}" if ours < 2 * best else "over 200%"


def _contest(table: str, names: Sequence[str], rivals: Sequence[str], shown: Sequence[str]) -> None:
    """A rival gets all seeds on a problem if any of its first runs there would beat the aim."""
    found = scores("moea_hv_plus", names, SEEDS)
    for method in rivals:
        found |= scores(method, names, FIRST_SEEDS)
        close = [n for n in names if AIM * found[method, n].max() > found["moea_hv_plus", n].mean()]
        found |= scores(method, close, SEEDS) if close else {}

    def cell(method: str, name: str) -> str:
        return f"{found[method, name].mean():.3f}" + "†" * (len(found[method, name]) == SEEDS)

    rows = [["", "MOEA-HV+", *shown, "Best of ours", "", "Of the best"]]
    for name in names:
        means = {method: found[method, name].mean() for method in rivals}
        own, plus = max(OURS, key=means.__getitem__), found["moea_hv_plus", name].mean()
        cells = [cell(method, name) for method in (*shown, own)]
        rows.append([name, f"{plus:.3f}", *cells, own, ratio(name, plus, max(means.values()))])
    publish(f"hard {table}", rows, peers=["pymoo"] if THEIRS[0] in rivals else [])


def moved() -> None:
    _contest("moved", [*MOVED, "wfg1"], OURS, ["moea_hv"])


def constrained() -> None:
    _contest("constrained", PROBLEMS, [*OURS, *THEIRS], [*THEIRS, "sms_emoa"])


def _penalised() -> mo.Problem:
    def objectives(x: jnp.ndarray) -> list[jnp.ndarray]:
        return [x[0] * x[1], x[0] * (1 - x[1]), jnp.where(x[0] < 0.1, 1e6, 1 - x[0])]

    return mo.Problem(objectives, mo.Real([0, 0], 1), name="a penalty of 1e6")


def _ten_of_a_hundred() -> mo.Problem:
    costs = np.random.default_rng(0).random((2, 100))
    options = {"constraints": lambda x: abs(x.sum() - 10), "name": "10 of 100 bits"}
    return mo.Problem(lambda x: costs @ x, mo.Binary(100), **options)


def _rastrigins() -> mo.Problem:
    import cocoex

    suite = cocoex.Suite("bbob-biobj", "", "dimensions:10 function_indices:46 instance_indices:1")
    function, space = suite.get_problem(0), mo.Real([-5] * 10, 5)
    return mo.Problem(lambda x: (suite, function(x))[1], space, host=True, name="bbob-biobj f46")


def _row(
    problem: mo.Problem, budget: int, others: Iterable[mo.Algorithm], ref: float | None = None
) -> list[str]:
    methods = [mo.moea_hv_plus(), *others]
    results = mo.minimize(problem, methods, evaluations=budget, seeds=range(SEEDS))
    if problem.has_front or ref:
        plus, *means = (mo.score(problem, result, ref).hv.mean() for result in results)
    else:
        fronts = list(map(fronts_of, results))
        box = box_around([front for own in fronts for front in own])
        plus, *means = (volumes(own, *box).mean() for own in fronts)
    best = methods[1 + np.argmax(means)]
    label = f"{problem.name}, {problem.n_var:,} variables, {results[0].f.shape[-1]} objectives"
    rival = f"{best.name}({best.pop_size})"
    return [
        label,
        f"{budget:,}",
        f"{plus:.3f}",
        f"{max(means):.3f}",
        rival,
        ratio(label, plus, max(means)),
    ]


HEADER = ["", "Evaluations", "MOEA-HV+", "Best rival", "", "Of the best"]


def awkward() -> None:
    rows = [
        _row(_penalised(), 60_000, [mo.moea_hv()], 1.1),
        _row(_ten_of_a_hundred(), 10_000, [mo.nsga2()]),
        _row(mo.get_problem("wfg4", n_obj=10), 50_000, [mo.nsga3()]),
    ]
    if importlib.util.find_spec("cocoex") is not None:
        rows.append(_row(_rastrigins(), 20_000, [mo.mo_cma_es(20)]))
    publish("hard awkward", [HEADER, *rows])


def large() -> None:
    problems = [mo.get_problem(name, n_var=1000) for name in ("zdt1", "dtlz2")]
    results = mo.minimize(
        problems, [mo.moea_hv_plus(), mo.nsga2()], evaluations=50_000, seeds=range(4)
    )
    rows = [["", "MOEA-HV+: HV", "IGD", "NSGA-II: HV", "IGD"]]
    for problem, own in zip(problems, results, strict=True):
        means = [value.mean() for result in own for value in mo.score(problem, result)[:2]]
        rows.append([problem.name, *(f"{mean:.3g}" for mean in means)])
    publish("hard large", rows)


if __name__ == "__main__":
    PARTS = {"moved": moved, "constrained": constrained, "awkward": awkward, "large": large}
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
