"""Whole runs beside pygmo's and pymoo's, step by step, and as their sizes grow."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import moocore
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import (
    Samples,
    in_child,
    in_turns,
    on_each_core,
    peak_megabytes,
    pooled,
    python,
    repeats,
    sized,
    timed,
    worker,
)
from benchmarks.reporting import Lines, duration, note_target, spread
from benchmarks.speed.contest import SEEDS, Row, table
from benchmarks.speed.peers import PEERS, script
from moeahv_jax._util.parallel import core_count

# The algorithm, its generations, its peer, and the target on each problem.
RUNS = [
    ("nsga3", 500, "pygmo nsga3", {"zdt1": None, "dtlz2": None}),
    ("moea_hv", 600, "pygmo nsga3", {"zdt1": None, "dtlz2": 4.5}),
    ("moea_hv_plus", 600, "pymoo SMS-EMOA", {"zdt1": 20, "dtlz2": 20}),
]
# The algorithm, the problem, the population, the seeds, the generations, and the target.
STEPPED = [
    ("nsga3", "dtlz2", 100, 32, 600, 1.5),
    ("moea_hv", "dtlz2", 100, 32, 600, 1.5),
    ("moea_hv_plus", "zdt1", 100, 32, 600, 1.5),
    ("sms_emoa", "zdt1", 100, 32, 20, None),
    ("moea_hv", "dtlz2", 100, 1, 600, 2),
    ("moea_hv_plus", "dtlz2", 100, 1, 600, 2),
    ("nsga3", "wfg4", 20, 32, 600, None),
    ("nsga3", "dtlz2", 1000, 4, 50, None),
]
# The algorithm, the population, the variables, and the seeds and generations to run.
GROWTH = [
    ("nsga3", 100, 12, [(96, 20), (1008, 20), (10_000, 20), (96, 200)]),
    *((name, size, 12, [(1, 10)]) for name in ("nsga3", "moea_hv") for size in (3000, 30_000)),
    *((name, 100, 10_000, [(1, 20)]) for name in ("nsga3", "moea_hv")),
]


def volume(f: np.ndarray) -> float:
    """The HV by which the runs of both sides are held to the same quality."""
    return moocore.hypervolume(f, ref=np.full(f.shape[1], 1.1)) / 1.1 ** f.shape[1]


def peer_runs(
    peer: str, name: str, generations: int, seeds: Sequence[int], m: int | None = None
) -> Samples:
    """Seconds a run, and each run's HV."""
    run = functools.partial(PEERS[peer], **{"m": m} if m else {})
    run(name, 1, 0)
    times, fronts = zip(*(timed(lambda s=s: run(name, generations, s)) for s in seeds), strict=True)
    return {"peer": list(times), "peer_hv": [volume(f) for f in fronts]}


def batch(
    algorithm: str, name: str, generations: int, seeds: int, size: int = 100, m: int | None = None
) -> mo.Result:
    """One whole call of `minimize`, with the compiled loop."""
    problem, method = mo.get_problem(name, n_obj=m), getattr(mo, algorithm)(size)
    options = {"generations": generations, "seeds": range(seeds), "progress": False}
    return mo.minimize(problem, method, fuse=True, **options)


def one_batch(
    algorithm: str, name: str, generations: int, seeds: int, m: int | None = None
) -> Samples:
    """Seconds a run, each run's HV, and the process's memory."""
    seconds, result = timed(lambda: batch(algorithm, name, generations, seeds, m=m))
    volumes = [volume(f) for f in result.f]
    return {"ours": [seconds / seeds], "hv": volumes, "memory": [peak_megabytes()]}


def our_runs(
    algorithm: str, name: str, generations: int, seeds: int, repeats: int, size: int = 100
) -> Samples:
    """Seconds a run in the first call and in later ones, and each run's HV."""
    first, result = timed(lambda: batch(algorithm, name, generations, seeds, size))
    later = [
        timed(lambda: batch(algorithm, name, generations, seeds, size)) for _ in range(repeats)
    ]
    return {
        "ours": [seconds / seeds for seconds, _ in later],
        "cold": [first / seeds],
        "hv": [volume(f) for f in result.f],
        "memory": [peak_megabytes()],
    }


def check_quality(work: str, found: Samples) -> None:
    """Speed counts only if our runs are as good as the peer's."""
    ours, theirs = np.mean(found["hv"]), np.mean(found["peer_hv"])
    if ours < theirs - 0.002:
        raise AssertionError(f"{work}: our mean HV is {ours}, and the peer's {theirs}")


def runs_in_turns(
    algorithm: str, peer: str, name: str, generations: int, m: int | None, cores: int | None
) -> Samples:
    """Seconds a run on all cores or one, in float64. The peer has a process for each core."""
    count, each, parts = cores or core_count(), 1 if "pymoo" in peer else 3, []
    with contextlib.ExitStack() as stack:
        ours, *peers = (stack.enter_context(worker(cores, x64=True)) for _ in range(count + 1))
        task = one_batch, algorithm, name, generations, SEEDS, m
        parts.append({"cold": ours.submit(*task).result()["ours"]})
        # A shared machine's load changes within seconds, so both sides take turns.
        for turn in np.arange(repeats() * count * each).reshape(repeats(), count, each).tolist():
            started = [
                own.submit(peer_runs, peer, name, generations, seeds, m)
                for own, seeds in zip(peers, turn, strict=True)
            ]
            theirs = pooled(future.result() for future in started)
            parts.append(theirs | {"peer": [seconds / count for seconds in theirs["peer"]]})
            parts.append(ours.submit(*task).result())
    check_quality(f"{algorithm}, {name}", found := pooled(parts))
    return found


def cores_to_compare() -> list[int | None]:
    """All of them, and one."""
    return sized([None, 1], [None])


def against_peers() -> Lines:
    def rows() -> Iterator[Row]:
        for algorithm, generations, peer, targets in sized(
            RUNS, [("nsga3", 100, "pygmo nsga3", {"dtlz2": None})]
        ):
            for name, target in targets.items():
                both = [
                    runs_in_turns(algorithm, peer, name, generations, None, c)
                    for c in cores_to_compare()
                ]
                single = in_child(our_runs, algorithm, name, generations, SEEDS, repeats())
                check_quality(f"{algorithm}, {name}, float32", both[0] | single)
                times = both[0] | {"float32": single["ours"]}
                yield Row(f"{algorithm}, {name}", peer, times, target, both[-1])

    return table(rows(), "runs")


def many_objectives() -> Lines:
    def rows() -> Iterator[Row]:
        for algorithm, target in sized(
            [("moea_hv", 1.5), ("moea_hv_plus", 0.5)], [("nsga3", None)]
        ):
            for m in sized([4, 5, 6], [3]):
                work = algorithm, "pygmo nsga3", "dtlz2", sized(200, 100), m
                both = [runs_in_turns(*work, cores) for cores in cores_to_compare()]
                yield Row(f"{algorithm}, {m} objectives", work[1], both[0], target, both[-1])

    return table(rows())


def on_all_cores(peer: str, seeds: int) -> None:
    """A peer's runs in a fresh process for each core, which share the seeds."""
    on_each_core(
        lambda k: python(["-c", script(peer, range(k, seeds, core_count()), sized(600, 1))])
    )


def process() -> Lines:
    name, generations = sized(("moea_hv", 600), ("nsga3", 1))
    task = one_batch, name, "dtlz2", generations, 64
    with worker(1) as one, worker() as every:
        turns = [
            [own.submit(*task).result()["ours"][0] for own in (one, every)]
            for _ in range(sized(8, 2))
        ]
    single, both = map(list, zip(*turns[1:], strict=True))
    work = f"A warm run of {name} in float32, 64 seeds"
    rows = [Row(work, "ours on one core", {"ours": both, "peer": single}, 1.7)]

    command = f"-m moeahv_jax run dtlz2 -a {name} --generations {generations} --x64 --seeds 10"
    targets = {"pymoo NSGA-III": 4, "pygmo nsga3": None}
    peers = [functools.partial(on_all_cores, peer, 10) for peer in targets]
    ours, *theirs = in_turns([functools.partial(python, command.split()), *peers], 0)
    for (peer, target), times in zip(targets.items(), theirs, strict=True):
        work = f"A whole process of {name} in float64, 10 seeds"
        rows.append(Row(work, peer, {"ours": ours, "peer": times}, target))
    return table(rows)


def seconds_both_ways(name: str, problem: str, size: int, seeds: int, generations: int) -> Any:
    arguments = mo.get_problem(problem), getattr(mo, name)(size)
    options = {"generations": generations, "seeds": range(seeds), "progress": False}
    calls = [functools.partial(mo.minimize, *arguments, fuse=f, **options) for f in (False, True)]
    np.testing.assert_allclose(*(mo.score(arguments[0], call()).hv.mean() for call in calls), 0.02)
    return in_turns(calls, 0, 7)


def stepwise() -> Lines:
    yield ["Work", "Individuals, seeds, generations", "Step by step", "One loop", "Ratio"]
    for *work, target in sized(STEPPED, [("nsga3", "dtlz2", 100, 32, 50, None)]):
        stepped, fused = in_child(seconds_both_ways, *work)
        labels = ", ".join(work[:2]), ", ".join(f"{size:,}" for size in work[2:])
        ratio = float(np.median(stepped) / np.median(fused))
        note_target(", ".join(labels), ratio, most=target)
        yield [*labels, spread(stepped), spread(fused), f"{ratio:.2f}"]


def runs_of_shapes(
    name: str, size: int, n_var: int, shapes: list[tuple[int, int]]
) -> list[tuple[list[float], float]]:
    """The seconds without compiling, and the peak memory so far, for each shape."""
    problem, algorithm = mo.get_problem("dtlz2", n_var=n_var), getattr(mo, name)(size)
    found = []
    for seeds, length in shapes:
        options = {"generations": length, "seeds": range(seeds), "fuse": True}
        times = [mo.minimize(problem, algorithm, **options).run_seconds for _ in range(repeats())]
        found.append((times, peak_megabytes()))
    return found


def growth() -> Lines:
    sizes = ["Population", "Variables", "Seeds", "Generations"]
    yield ["Algorithm", *sizes, "Time", "A generation of a run", "Peak MB"]
    for name, size, n_var, shapes in sized(GROWTH, [("nsga3", 100, 12, [(32, 1)])]):
        found = in_child(runs_of_shapes, name, size, n_var, shapes)
        for (seeds, length), (seconds, memory) in zip(shapes, found, strict=True):
            counts = (f"{k:,}" for k in (size, n_var, seeds, length))
            each = duration(np.median(seconds) / seeds / length)
            yield [name, *counts, spread(seconds), each, f"{memory:.0f}"]
