"""Indicators and runs, ours beside a peer's. It rewrites its tables in the manual.

    python -m benchmarks.speed [indicators] [runs] [objectives] [process]

No core is pinned, and the peer has the same cores, except in the column for one core. Ours runs on
JAX's default device, so on a GPU machine the same command measures the GPU.
"""

import contextlib
import functools
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks import contests, peer_runs
from benchmarks.measuring import (
    REPEATS,
    ROOT,
    Samples,
    duration,
    in_child,
    in_children,
    in_turns,
    note_target,
    on_each_core,
    pooled,
    publish,
    python,
    spread,
    worker,
)
from moeahv_jax._util.parallel import core_count
from moeahv_jax.cli.plot import save_figure
from moeahv_jax.studies.plots import new_figure


class Row(NamedTuple):
    work: str
    peer: str
    times: Samples
    target: float | None
    one_core: Samples | None = None


# The function, the sets, their points, how it is called, and the target by the objectives.
INDICATORS = [
    ("hypervolume", 1024, 100, "", {2: 5, 3: 5}),
    ("hypervolume", 1024, 100, "under jit", {3: 1.8}),
    ("hv_contributions", 1024, 100, "", {2: 4, 3: 2.5}),
    ("hypervolume", 256, 300, "", {3: 3}),
    ("hypervolume", 32, 1000, "", {2: 1.5, 3: 1}),
    ("hypervolume", 1, 100_000, "", {2: 1.5, 3: 0.5}),
    ("hv_contributions", 1, 100_000, "", {3: 0.5}),
    ("hypervolume", 64, 100, "", {4: 2, 5: 2.5}),
    ("hv_contributions", 16, 100, "", {4: 3}),
    ("hypervolume", 1, 10_000, "", {4: 1}),
    ("hypervolume", 1, 30_000, "", {4: None}),
    ("hypervolume", 1, 3000, "", {5: None}),
    ("hypervolume", 1, 100, "from NumPy", {2: None, 3: None, 4: None}),
    ("hypervolume", 16, 100, "", {3: None}),
]
# The algorithm, its generations, its peer, and the target on each problem.
RUNS = [
    ("nsga3", 500, "pygmo nsga3", {"zdt1": None, "dtlz2": None}),
    ("moea_hv", 600, "pygmo nsga3", {"zdt1": None, "dtlz2": 4}),
    ("moea_hv_plus", 600, "pymoo SMS-EMOA", {"zdt1": 20, "dtlz2": 20}),
]


def indicators() -> Iterator[Row]:
    for name, sets, n, how, targets in INDICATORS:
        for m, target in targets.items():
            label = "HV" if name == "hypervolume" else "Contributions"
            work = f"{label}, {sets:,} x {n:,} points, {m}-D" + f", {how}" * bool(how)
            contest = contests.indicator, name, sets, n, m, "sphere", how
            one_core = in_child(*contest, cores=1, x64=True)
            yield Row(work, "moocore", in_children(*contest, x64=True), target, one_core)


def runs_in_turns(
    algorithm: str, peer: str, name: str, generations: int, m: int | None, cores: int | None
) -> Samples:
    """Seconds a run on all cores or one, in float64. The peer has a process for each core."""
    count, each, parts = cores or core_count(), 1 if "pymoo" in peer else 3, []
    with contextlib.ExitStack() as stack:
        ours, *peers = (stack.enter_context(worker(cores, x64=True)) for _ in range(count + 1))
        task = contests.one_batch, algorithm, name, generations, contests.SEEDS, m
        parts.append({"cold": ours.submit(*task).result()["ours"]})
        # A shared machine's load changes within seconds, so both sides take turns.
        for turn in np.arange(REPEATS * count * each).reshape(REPEATS, count, each).tolist():
            started = [
                own.submit(contests.peer_runs, peer, name, generations, seeds, m)
                for own, seeds in zip(peers, turn, strict=True)
            ]
            theirs = pooled(future.result() for future in started)
            parts.append(theirs | {"peer": [seconds / count for seconds in theirs["peer"]]})
            parts.append(ours.submit(*task).result())
    contests.check_quality(f"{algorithm}, {name}", found := pooled(parts))
    return found


def runs() -> Iterator[Row]:
    for algorithm, generations, peer, targets in RUNS:
        for name, target in targets.items():
            both = [runs_in_turns(algorithm, peer, name, generations, None, c) for c in (None, 1)]
            single = in_child(
                contests.our_runs, algorithm, name, generations, contests.SEEDS, REPEATS
            )
            contests.check_quality(f"{algorithm}, {name}, float32", both[0] | single)
            times = both[0] | {"float32": single["ours"]}
            yield Row(f"{algorithm}, {name}", peer, times, target, both[1])


def objectives() -> Iterator[Row]:
    for algorithm, target in (("moea_hv", 1), ("moea_hv_plus", 0.5)):
        for m in (4, 5, 6):
            peer = "pygmo nsga3"
            both = [runs_in_turns(algorithm, peer, "dtlz2", 200, m, c) for c in (None, 1)]
            yield Row(f"{algorithm}, {m} objectives", peer, both[0], target, both[1])


def on_all_cores(peer: str, seeds: int) -> None:
    """A peer's runs in a fresh process for each core, which share the seeds."""
    on_each_core(lambda k: python(["-c", peer_runs.script(peer, range(k, seeds, core_count()))]))


def process() -> Iterator[Row]:
    task = contests.one_batch, "moea_hv", "dtlz2", 600, 64
    with worker(1) as one, worker() as every:
        turns = [[own.submit(*task).result()["ours"][0] for own in (one, every)] for _ in range(8)]
    single, both = map(list, zip(*turns[1:], strict=True))
    work = "A warm run of moea_hv in float32, 64 seeds"
    yield Row(work, "ours on one core", {"ours": both, "peer": single}, 1.7)

    command = ["-m", "moeahv_jax", "run", "dtlz2", "--no-cache", "--x64", "--seeds", "10"]
    targets = {"pymoo NSGA-III": 4, "pygmo nsga3": None}
    peers = [functools.partial(on_all_cores, peer, 10) for peer in targets]
    ours, *theirs = in_turns([functools.partial(python, command), *peers], 0)
    for (peer, target), times in zip(targets.items(), theirs, strict=True):
        work = "A whole process of moea_hv in float64, 10 seeds"
        yield Row(work, peer, {"ours": ours, "peer": times}, target)


def ratio(times: Samples, ours: str = "ours") -> float:
    return np.median(times["peer"]) / np.median(times[ours])


def repaid_after(times: Samples, compiling: float) -> str:
    """The number of sets or runs at which the time gained equals that spent compiling."""
    gain = np.median(times["peer"]) - np.median(times["ours"])
    return f"{float(format(compiling / gain, '.2g')):,.0f}" if gain > 0 else "never"


def cells_of(row: Row) -> dict[str, str]:
    """A row's cells by their heading; its measurements decide which there are."""
    times = row.times
    cells = {"Work": row.work, "Ours": spread(times["ours"])}
    if row.peer == "moocore":
        cells["moocore"] = spread(times["peer"])
    else:
        cells["Peer"] = f"{spread(times['peer'])}, {row.peer}"
    cells["Ratio"] = f"{ratio(times):.2f}"
    note_target(row.work, ratio(times), least=row.target)
    if row.one_core:
        cells["Ratio on one core"] = f"{ratio(row.one_core):.2f}"
    if "compile" in times:
        threads = "threads" in times and ratio(times | {"peer": times["threads"]})
        cells["Ratio to moocore in threads"] = f"{threads:.2f}" if threads else ""
        cells["First call"] = duration(np.median(times["first"]))
        cells["Second call"] = duration(np.median(times["second"]))
        cells["Repaid after"] = repaid_after(times, np.median(times["compile"]))
    if "cold" in times:
        if "float32" in times:
            cells["Ours in float32"] = spread(times["float32"])
        cells["Mean HV"] = f"{np.mean(times['hv']):.4f} / {np.mean(times['peer_hv']):.4f}"
        cells["First call"] = duration(contests.SEEDS * times["cold"][0])
        cells["Cold ratio"] = f"{ratio(times, 'cold'):.2f}"
        compiling = contests.SEEDS * (times["cold"][0] - np.median(times["ours"]))
        cells["Repaid after"] = repaid_after(times, compiling)
    if "memory" in times:
        cells["Peak MB"] = f"{max(times['memory']):.0f}"
    return cells


def table(rows: Sequence[Row]) -> list[list[str]]:
    cells = [cells_of(row) for row in rows]
    return [list(cells[0]), *(list(line.values()) for line in cells)]


def plot(part: str, rows: Sequence[Row]) -> None:
    figure = new_figure(7.5, 0.9 + 0.27 * len(rows))
    ax = figure.add_subplot(xscale="log", xlabel="the peer's time over ours")
    ratios = np.array([ratio(row.times) for row in rows])
    ax.barh([row.work for row in rows], ratios - 1, left=1, color=np.where(ratios >= 1, "C0", "C3"))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    low, high = min(1, ratios.min() / 2), 2 * ratios.max()
    ax.set_xticks([tick for tick in (0.01, 0.1, 0.5, 1, 2, 5, 10, 20) if low <= tick < high])
    ax.invert_yaxis()
    save_figure(figure, ROOT / "docs" / "images" / f"speed-{part}.png")


if __name__ == "__main__":
    PARTS = {"indicators": indicators, "runs": runs, "objectives": objectives, "process": process}
    for part in sys.argv[1:] or PARTS:
        measured = list(PARTS[part]())
        peers = ["moocore"] if part == "indicators" else ["pygmo", "pymoo"]
        publish(f"speed {part}", table(measured), peers=peers)
        if part in ("indicators", "runs"):
            plot(part, measured)
