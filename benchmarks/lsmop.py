"""MOEA-HV-ES beside other libraries on LSMOP. It rewrites two tables in the manual.

    pip install evomo qdax evosax  # After the CPU build of torch, which is much the smaller.
    python -m benchmarks.lsmop [quality] [time]

A peer that is not installed is left out. Each peer gets the best of its settings for each problem,
by a smaller run with another seed. The peers' scores are kept in the folder of `rivals.py`.
"""

import functools
import importlib.util
import json
import sys
from collections.abc import Callable
from importlib import metadata

import numpy as np

import moeahv_jax as mo
from benchmarks.lsmop_peers import NAMES, PEERS, Runner
from benchmarks.measuring import REPEATS, duration, in_child, publish, spread, timed
from benchmarks.rivals import FOLDER
from moeahv_jax.io.files import replacing

SEEDS, SIZE = range(4), (1000, 100_000)
TUNING_SEED, TUNING_SIZE = 100, (300, 30_000)
OURS = {"MOEA-HV-ES": mo.moea_hv_es, "MOEA-HV+": mo.moea_hv_plus}
INSTALLED = [name for name, peer in PEERS.items() if importlib.util.find_spec(peer.package)]
PACKAGES = [PEERS[label].package for label in INSTALLED]


@functools.cache
def runner(label: str, size: tuple[int, int], setting: tuple[object, ...]) -> Runner:
    if label in PEERS:
        return PEERS[label].make(*size, *setting)

    def run(name: str, seed: int) -> np.ndarray:
        problem = mo.get_problem(name, n_var=size[0])
        return mo.minimize(problem, OURS[label](), evaluations=size[1], seeds=[seed]).f[0]

    return run


def igd(f: np.ndarray, name: str) -> float:
    import moocore

    front = mo.get_problem(name).pareto_front()
    return moocore.igd(moocore.filter_dominated(f.astype(float)), front)


def peers_igd(label: str, size: tuple[int, int], setting: tuple, name: str, seed: int) -> float:
    package = PEERS[label].package
    path = FOLDER / f"{package}-{metadata.version(package)}"
    path /= "-".join(map(str, (name, *size, *setting, seed))) + ".json"
    if not path.exists():
        value = igd(runner(label, size, setting)(name, seed), name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(json.dumps(value).encode())
    return json.loads(path.read_text("utf-8"))


def tuned(label: str, name: str) -> tuple[object, ...]:
    """A peer's best setting for a problem. Ours have none."""
    if label in OURS:
        return ()
    return min(
        PEERS[label].settings, key=lambda one: peers_igd(label, TUNING_SIZE, one, name, TUNING_SEED)
    )


def mean_igd(label: str, name: str) -> float:
    if label in PEERS:
        return np.mean([peers_igd(label, SIZE, tuned(label, name), name, s) for s in SEEDS])
    problem = mo.get_problem(name, n_var=SIZE[0])
    result = mo.minimize(problem, OURS[label](), evaluations=SIZE[1], seeds=SEEDS)
    return np.mean([igd(f, name) for f in result.f])


def quality() -> None:
    labels = [*OURS, *INSTALLED]
    rows = [["", *labels, "The best"]]
    for name in NAMES:
        means = [mean_igd(label, name) for label in labels]
        rows.append([name, *(f"{mean:.3g}" for mean in means), labels[np.argmin(means)]])
        print(*rows[-1], file=sys.stderr, flush=True)
    publish("lsmop quality", rows, peers=PACKAGES)


def seconds_of_runs(label: str) -> list[float]:
    """Of the first run in a process, and of the next ones."""
    run = runner(label, SIZE, tuned(label, NAMES[0]))
    return [timed(functools.partial(run, NAMES[0], seed))[0] for seed in range(1 + REPEATS)]


def time() -> None:
    rows = [["", "A run", "The first run of a process"]]
    for label in [*OURS, *INSTALLED]:
        first, *later = in_child(seconds_of_runs, label)
        rows.append([label, spread(later), duration(first)])
    publish("lsmop time", rows, peers=PACKAGES)


if __name__ == "__main__":
    parts: dict[str, Callable[[], None]] = {"quality": quality, "time": time}
    for part in sys.argv[1:] or parts:
        parts[part]()
