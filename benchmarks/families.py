"""MOEA/D and GDE3 beside pymoo's, SMPSO, and FV-MOEA beside SMS-EMOA.

    python -m benchmarks.families [quality] [speed]

It rewrites two tables in the manual.
"""

import sys

import numpy as np

import moeahv_jax as mo
from benchmarks import rivals
from benchmarks.measuring import in_child, in_turns, note_target, on_each_core, publish, spread
from benchmarks.plus import box_of, fronts_of, volumes
from moeahv_jax.studies.paper import PAPER_PROBLEMS

BUDGET, SEEDS = 20_000, 10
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
    for name, own, theirs in zip(PROBLEMS, ours, other, strict=True):
        note_target(name, own, least=theirs - margin)
    return [[f"{mean:.4f}" for mean in means] for means in (ours, other)]


def quality() -> None:
    columns = [PROBLEMS]
    for algorithm, rival in PEERS.items():
        columns += beside(our_means(algorithm), peer_means(rival), 0.005)
    columns += beside(
        our_means("fv_moea", PAPERS_BUDGET), our_means("sms_emoa", PAPERS_BUDGET), 0.002
    )
    columns.append([f"{mean:.4f}" for mean in our_means("smpso")])
    header = ["", "moead", "pymoo's", "gde3", "pymoo's", "fv_moea", "sms_emoa", "smpso"]
    publish("families quality", [header, *map(list, zip(*columns, strict=True))], peers=["pymoo"])


def our_seconds(algorithm: str, name: str) -> list[float]:
    """The seconds of a run in a warm batch."""

    def batch() -> mo.Result:
        method = getattr(mo, algorithm)()
        return mo.minimize(mo.get_problem(name), method, evaluations=BUDGET, seeds=range(SEEDS))

    batch()
    return [seconds / SEEDS for seconds in in_turns([batch], 0)[0]]


def peer_seconds(algorithm: str, name: str) -> list[float]:
    task = rivals.Task(FASTEST_PEERS[algorithm], name, BUDGET, 0)
    return in_turns([lambda: rivals.run(task)], 0)[0]


def peer_seconds_on_all_cores(algorithm: str, name: str) -> np.ndarray:
    """The seconds of a run, when each core has a process of pymoo."""
    times = on_each_core(lambda _: in_child(peer_seconds, algorithm, name))
    return np.ravel(times) / len(times)


def speed() -> None:
    rows = [["", "A run", "pymoo's", "Ratio"]]
    for algorithm in PEERS:
        for name in ("zdt1", "dtlz2"):
            own = in_child(our_seconds, algorithm, name, x64=True)
            peer = peer_seconds_on_all_cores(algorithm, name)
            work, ratio = f"{algorithm}, {name}", np.median(peer) / np.median(own)
            note_target(work, ratio, least=10)
            rows.append([work, spread(own), spread(peer), f"{ratio:.0f}"])
    publish("families speed", rows, peers=["pymoo"])


if __name__ == "__main__":
    for part in sys.argv[1:] or ("quality", "speed"):
        {"quality": quality, "speed": speed}[part]()
