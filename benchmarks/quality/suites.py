"""MOEA-HV+ and the classic algorithms on the test suites, beside each other and pymoo's."""

from collections.abc import Sequence

import moocore
import numpy as np
from pymoo.problems import get_problem

import moeahv_jax as mo
from benchmarks import rivals
from benchmarks.measuring import sized
from benchmarks.reporting import Lines, note_target
from moeahv_jax._util.names import ALGORITHM_NAMES, SUITE_OF
from moeahv_jax.metrics import metrics_for
from moeahv_jax.studies.paper import PAPER_PROBLEMS, misses_part_of_front

# At least the best comparable HV in the paper's table, or for DTLZ2 and DTLZ4 our SMS-EMOA's.
_TARGETS = [0.7208, 0.4453, 0.5834, 0.7207, 0.8313, 0.3890]
_TARGETS += [0.8432, 0.5695, 0.5653, 0.5695, 0.2005, 0.2005, 0.2841]
TARGETS = dict(zip(PAPER_PROBLEMS, _TARGETS, strict=True))
REAL = [name for name in PAPER_PROBLEMS if name != "zdt5"]
MOVED = [f"{name}_shift2" for name in (*REAL, *(f"wfg{k}" for k in range(1, 10)), "c1dtlz1")]
CONSTRAINED = [n for n, suite in SUITE_OF.items() if suite in ("mw", "dascmop", "constrained_dtlz")]
CONSTRAINED += ["inverted_dtlz1", "convex_dtlz2", "convex_dtlz4"]
FROM_PYMOO = ("kursawe", "truss2d", "carside")
APPLIED = ["inverted_dtlz1", "welded_beam", "weld_path", "bnh", "tnk", "osy", *FROM_PYMOO]
OURS = [name for name in ALGORITHM_NAMES if not name.startswith("moea_hv_")]
THEIRS = ["C-TAEA", "NSGA-II", "GDE3"]
SEEDS, FIRST_SEEDS, AIM = 20, 4, 0.98  # Of a contest.

Fronts = dict[str, list[np.ndarray]]  # Of each run, by the problem's name.


def problem_of(name: str) -> mo.Problem:
    if name in FROM_PYMOO:
        return mo.from_pymoo(get_problem(name))
    name, _, shift = name.partition("_shift")
    return mo.get_problem(name, shift=int(shift) if shift else None)


def fronts(method: str, names: Sequence[str], seeds: int, budget: int) -> Fronts:
    """The feasible fronts of one of our algorithms, or of one of pymoo's."""
    seeds, budget = sized((seeds, budget), (2, 300))
    if method not in ALGORITHM_NAMES:
        tasks = {n: [rivals.Task(method, n, budget, seed) for seed in range(seeds)] for n in names}
        found = rivals.fronts(task for own in tasks.values() for task in own)
        return {name: [found[task] for task in own] for name, own in tasks.items()}
    problems, algorithm = [*map(problem_of, names)], getattr(mo, sized(method, "nsga3"))()
    results = mo.minimize(problems, algorithm, evaluations=budget, seeds=range(seeds))
    return {
        name: [moocore.filter_dominated(f[v == 0]) for f, v in zip(r.f, r.violation, strict=True)]
        for name, r in zip(names, results, strict=True)
    }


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


def _measures(name: str, found: Sequence[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """The HV of each run, and the mean IGD and IGD+."""
    true = mo.get_problem(name).pareto_front()
    distances = [np.mean([d(f, true) for f in found]) for d in (moocore.igd, moocore.igd_plus)]
    return volumes(found, *box_of(name)), [f"{d:.4g}" for d in distances]


def centred_and_moved() -> Lines:
    """Each of the paper's problems as published, and beside that with its optimum moved."""
    names = sized(list(TARGETS), ["zdt3"])
    shifted = {name: f"{name}_shift2" for name in names if name in REAL}
    plus, plain = (
        fronts(method, [*names, *shifted.values()], 30, 60_000)
        for method in ("moea_hv_plus", "moea_hv")
    )
    header = ["", "MOEA-HV+: HV", "Moved", "Worst run", "Runs that lost a part", "IGD", "IGD+"]
    yield [*header, "MOEA-HV: HV", "Moved", "IGD", "IGD+"]
    for name in names:
        (hv, own), (other_hv, other) = (_measures(name, found[name]) for found in (plus, plain))
        note_target(name, round(hv.mean(), 4), least=TARGETS[name])
        own_moved, other_moved = (
            f"{_measures(name, found[shifted[name]])[0].mean():.4f}" if name in shifted else ""
            for found in (plus, plain)
        )
        lost = [misses_part_of_front(name, f) for f in plus[name]]
        count = "" if None in lost else str(sum(lost))
        cells = [name, f"{hv.mean():.4f}", own_moved, f"{hv.min():.4f}", count, *own]
        yield [*cells, f"{other_hv.mean():.4f}", other_moved, *other]


def _shares(method: str, names: Sequence[str], seeds: int) -> dict[tuple[str, str], np.ndarray]:
    """Each run's HV as a share of the true front's, in a box around that."""
    shares = {}
    for name, found in fronts(method, names, seeds, 30_000).items():
        true = problem_of(name).pareto_front()
        ref = box_around([true])[0]
        shares[method, name] = volumes(found, ref, moocore.hypervolume(true, ref=ref))
    return shares


def _contest(names: Sequence[str], others: Sequence[str], shown: Sequence[str]) -> Lines:
    """A rival gets all seeds on a problem if any of its first runs there would beat the aim."""
    found = _shares("moea_hv_plus", names, SEEDS)
    for method in others:
        found |= _shares(method, names, FIRST_SEEDS)
        close = [n for n in names if AIM * found[method, n].max() > found["moea_hv_plus", n].mean()]
        found |= _shares(method, close, SEEDS) if close else {}

    def cell(method: str, name: str) -> str:
        return f"{found[method, name].mean():.3f}" + "†" * (len(found[method, name]) == SEEDS)

    yield ["", "MOEA-HV+", *shown, "Best of ours", "", "Of the best"]
    for name in names:
        means = {method: found[method, name].mean() for method in others}
        own, plus = max(OURS, key=means.__getitem__), found["moea_hv_plus", name].mean()
        best = max(means.values())
        note_target(name, plus, least=AIM * best)
        share = f"{plus / best:.1%}" if plus < 2 * best else "over 200%"
        yield [name, f"{plus:.3f}", *(cell(method, name) for method in (*shown, own)), own, share]


def moved() -> Lines:
    return _contest(sized([*MOVED, "wfg1"], ["zdt3_shift2"]), OURS, ["moea_hv"])


def constrained() -> Lines:
    theirs = sized(THEIRS, ["NSGA-II"])
    return _contest(sized(CONSTRAINED, ["zdt3"]), [*OURS, *theirs], [*theirs, "sms_emoa"])


def applied() -> Lines:
    names, methods = sized(APPLIED, ["zdt3"]), ("moea_hv_plus", "moea_hv", "sms_emoa", "SMS-EMOA")
    found = [fronts(method, names, 5, 30_000) for method in methods]
    yield ["", "MOEA-HV+", "MOEA-HV", "SMS-EMOA", "pymoo's"]
    for name in names:
        box = box_around([front for own in found for front in own[name]])
        hv = [volumes(own[name], *box) for own in found]
        yield [name, *(f"{v.mean():.4f} ± {v.std(ddof=1):.4f}" for v in hv)]


def classic() -> Lines:
    names = sized(REAL, ["zdt3"])

    def means(method: str, budget: int) -> list[float]:
        found = fronts(method, names, 10, budget)
        return [volumes(found[name], *box_of(name)).mean() for name in names]

    columns = []
    for ours, other, budget, margin in (
        ("moead", "MOEAD", 20_000, 0.005),
        ("gde3", "GDE3", 20_000, 0.005),
        ("fv_moea", "sms_emoa", 50_000, 0.002),
    ):
        columns += [means(ours, budget), means(other, budget)]
        for name, own, theirs in zip(names, *columns[-2:], strict=True):
            note_target(f"{ours}, {name}", own, least=theirs - margin)
    yield ["", "moead", "pymoo's", "gde3", "pymoo's", "fv_moea", "sms_emoa", "smpso"]
    for name, *row in zip(names, *columns, means("smpso", 20_000), strict=True):
        yield [name, *(f"{mean:.4f}" for mean in row)]
