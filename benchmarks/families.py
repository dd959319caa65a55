"""MOEA/D and GDE3 beside pymoo's, SMPSO, and FV-MOEA beside SMS-EMOA.

    python -m benchmarks.families [quality] [speed]

It rewrites the tables of docs/algorithms.md.
"""

import sys

import numpy as np

import moeahv_jax as mo
from benchmarks import rivals
from benchmarks.measuring import in_child, in_turns, machine, publish, spread
from benchmarks.plus import box_of, fronts_of, volumes
from moeahv_jax.studies.paper import PAPER_PROBLEMS

PAGE, BUDGET, SEEDS = "algorithms.md", 20_000, 10
PAPERS_BUDGET = 50_000
PROBLEMS = [name for name in PAPER_PROBLEMS if name != "zdt5"]
PEERS = {"moead": "MOEAD", "gde3": "GDE3"}
FASTEST_PEERS = PEERS | {"moead": "ParallelMOEAD"}


def our_means(algorithm: str, budget: int = BUDGET) -> list[float]:
    problems, method = [mo.get_problem(name) for name in PROBLEMS], getattr(mo, algorithm)()
    results = mo.minimize(problems, method, evaluations=budget, seeds=range(SEEDS))
    return [volumes(fronts_of(r), *box_of(r.problem)).mean() for r in results]


def peer_means(rival: str) -> list[float]:
    tasks = [[rivals.Task(rival, p, BUDGET, seed) for seed in range(SEEDS)] for p in PROBLEMS]
    fronts = rivals.fronts(task for own in tasks for task in own)
    return [volumes([fronts[t] for t in own], *box_of(own[0].problem)).mean() for own in tasks]


def beside(ours: list[float], other: list[float], margin: float) -> list[list[str]]:
    marked = [
        f"{a:.4f}" + " MISSED" * bool(a < b - margin) for a, b in zip(ours, other, strict=True)
    ]
    return [marked, [f"{b:.4f}" for b in other]]


def quality() -> None:
    columns = [PROBLEMS]
    for algorithm, rival in PEERS.items():
        columns += beside(our_means(algorithm), peer_means(rival), 0.005)
    columns += beside(
        our_means("fv_moea", PAPERS_BUDGET), our_means("sms_emoa", PAPERS_BUDGET), 0.002
    )
    columns.append([f"{mean:.4f}" for mean in our_means("smpso")])
    header = ["", "moead", "pymoo's", "gde3", "pymoo's", "fv_moea", "sms_emoa", "smpso"]
    publish(PAGE, "quality", [header, *map(list, zip(*columns, strict=True))])


def seconds_a_run(algorithm: str, name: str) -> tuple[list[float], list[float]]:
    """Ours in a warm batch, and pymoo's."""

    def ours() -> mo.Result:
        method = getattr(mo, algorithm)()
        return mo.minimize(mo.get_problem(name), method, evaluations=BUDGET, seeds=range(SEEDS))

    ours()
    task = rivals.Task(FASTEST_PEERS[algorithm], name, BUDGET, 0)
    own, peer = in_turns([ours, lambda: rivals.run(task)], 0)
    return [seconds / SEEDS for seconds in own], peer


def speed() -> None:
    rows = [["", "A run", "pymoo's", "Speed"]]
    for algorithm in PEERS:
        for name in ("zdt1", "dtlz2"):
            own, peer = in_child(seconds_a_run, algorithm, name, cores=1, x64=True)
            ratio = np.median(peer) / np.median(own)
            verdict = f"{ratio:.0f}\u00d7" + " MISSED" * bool(ratio < 10)
            rows.append([f"{algorithm}, {name}", spread(own), spread(peer), verdict])
    publish(PAGE, "speed", rows, f"On one core, in float64. {machine('pymoo')}.")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("quality", "speed"):
        {"quality": quality, "speed": speed}[part]()
