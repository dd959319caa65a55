"""Every speed target, ours beside the peer. It rewrites its part of docs/performance.md.

    python -m benchmarks.speed [indicators] [runs] [process]

Each measurement is a process of its own, pinned to one core unless it says otherwise. Ours runs on
JAX's default device, so on a GPU machine the same command measures the GPU.
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import contests
from benchmarks.measuring import (
    ROOT,
    duration,
    in_child,
    in_turns,
    machine,
    publish,
    python,
    spread,
    worker,
)
from moeahv_jax.cli.plot import save_figure
from moeahv_jax.studies.plots import new_figure

Row = tuple[str, str, dict[str, Any], float | None]

# The function, the sets, their points, and the target for each number of objectives.
INDICATORS = [
    ("hypervolume", 1024, 100, {2: 5, 3: 3}),
    ("hv_contributions", 1024, 100, {2: 4, 3: 1.5}),
    ("hypervolume", 32, 1000, {2: 1.5, 3: 1}),
    ("hypervolume", 1, 100_000, {2: 1.5, 3: 0.5}),
    ("hv_contributions", 1, 100_000, {3: 0.5}),
    ("hypervolume", 64, 100, {4: 2, 5: 0.5}),
    ("hv_contributions", 16, 100, {4: 3}),
    *(("hypervolume", sets, 100, {3: None}) for sets in (1, 4, 8, 16)),
]
# The algorithm, its generations, its peer, and the targets in float32 and float64 on each problem.
RUNS = [
    ("nsga3", 500, "pygmo nsga3", {"zdt1": (5, None), "dtlz2": (5, None)}),
    ("moea_hv", 600, "pygmo nsga3", {"zdt1": (3, None), "dtlz2": (1.5, 4)}),
    ("moea_hv_plus", 600, "pymoo SMS-EMOA", {"zdt1": (10, 20), "dtlz2": (10, 20)}),
]
PYMOO_PROCESS = """
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

lines = get_reference_directions("das-dennis", 3, n_partitions=12)
for seed in range({seeds}):
    minimize(get_problem("dtlz2", n_var=12), NSGA3(lines, pop_size=100), ("n_gen", 601), seed=seed)
"""


def indicators() -> Iterator[Row]:
    for name, sets, n, targets in INDICATORS:
        for m, target in targets.items():
            label = "HV" if name == "hypervolume" else "Contributions"
            work = f"{label}, {sets:,} x {n:,} points, {m}-D"
            yield work, "moocore", in_child(contests.indicator, name, sets, n, m, x64=True), target


def runs() -> Iterator[Row]:
    for algorithm, generations, peer, targets in RUNS:
        slow = "pymoo" in peer
        for name, target in targets.items():
            theirs = in_child(contests.peer_runs, peer, name, generations, 2 if slow else 5)
            for x64 in (False, True):
                repeats = 1 if slow else 3
                ours = in_child(
                    contests.our_runs,
                    algorithm,
                    name,
                    generations,
                    contests.SEEDS,
                    repeats,
                    x64=x64,
                )
                if ours["hv"] < theirs["peer_hv"] - 0.002:
                    raise AssertionError(
                        f"{algorithm} on {name} is worse than {peer}: {ours} {theirs}"
                    )
                yield (
                    f"{algorithm}, {name}, float{64 if x64 else 32}",
                    peer,
                    ours | theirs,
                    target[x64],
                )


def process() -> Iterator[Row]:
    # A shared machine's load changes within seconds, so both sides take turns.
    task = contests.our_runs, "moea_hv", "dtlz2", 600, 64, 1
    with worker(1) as one, worker(2) as two:
        turns = [[own.submit(*task).result() for own in (one, two)] for _ in range(9)]
    peer, own = ([found["ours"][0] for found in side] for side in zip(*turns, strict=True))
    times = turns[0][1] | {"ours": own, "peer": peer}
    yield "moea_hv, dtlz2, 64 seeds, two cores", "one core", times, 1.7

    ours = ["-m", "moeahv_jax", "run", "dtlz2", "--no-cache", "--seeds", "10"]
    commands = ours, ["-c", PYMOO_PROCESS.format(seeds=10)]
    ten, theirs = in_turns([functools.partial(python, c, 2) for c in commands], 0)
    work = "Whole process, moea_hv, dtlz2, 10 seeds, two cores"
    yield work, "pymoo NSGA-III", {"ours": ten, "peer": theirs}, 4


def ratio(times: dict[str, Any]) -> float:
    return np.median(times["peer"]) / np.median(times["ours"])


def judged(times: dict[str, Any], target: float | None) -> list[str]:
    """The ratio, and the target if there is one."""
    verdict = "" if target is None else f"{target:g}" + " MISSED" * bool(ratio(times) < target)
    return [f"{ratio(times):.2f}", verdict]


def table(rows: list[Row]) -> list[list[str]]:
    lines = [["Work", "Ours", "Peer", "", "Ratio", "Target", "Compile", "Repaid after", "Peak MB"]]
    for work, peer, times, target in rows:
        own, theirs = (
            spread(t) if len(t) > 1 else duration(t[0]) for t in (times["ours"], times["peer"])
        )
        costs = ["", "", ""]
        if "compile" in times:
            gain = np.median(times["peer"]) - np.median(times["ours"])
            count = float(format(times["compile"] / gain, ".2g"))
            repaid = f"{count:,.0f}" if gain > 0 else "never"
            costs = [
                duration(times["compile"]),
                repaid * (peer != "one core"),
                f"{times['memory']:.0f}",
            ]
        lines.append([work, own, theirs, peer, *judged(times, target), *costs])
    return lines


def plot(part: str, rows: list[Row]) -> None:
    figure = new_figure(7.5, 0.9 + 0.27 * len(rows))
    ax = figure.add_subplot(xscale="log", xlabel="the peer's time over ours (| is the target)")
    ratios = np.array([ratio(times) for _, _, times, _ in rows])
    ax.barh(
        [work for work, *_ in rows], ratios - 1, left=1, color=np.where(ratios >= 1, "C0", "C3")
    )
    ax.plot([target or np.nan for *_, target in rows], range(len(rows)), "k|", ms=12)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_xticks(
        [tick for tick in (0.2, 0.5, 1, 2, 5, 10, 20) if ratios.min() / 2 < tick < 2 * ratios.max()]
    )
    ax.invert_yaxis()
    save_figure(figure, ROOT / "docs" / "images" / f"speed-{part}.png")


if __name__ == "__main__":
    PARTS = {"indicators": indicators, "runs": runs, "process": process}
    for part in sys.argv[1:] or PARTS:
        measured = list(PARTS[part]())
        publish("performance.md", part, table(measured), f"Measured on {machine()}.")
        if part != "process":
            plot(part, measured)
