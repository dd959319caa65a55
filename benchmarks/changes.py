"""The wait after an ordinary change, and the price of calling each step from Python.

    python -m benchmarks.changes

It rewrites two tables in the manual. Every process starts with nothing cached.
"""

import compileall
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import (
    REPEATS,
    ROOT,
    in_child,
    in_turns,
    note_target,
    publish,
    python,
    spread,
    timed,
)
from benchmarks.peer_runs import script

# Each call differs from the one before: in seeds, the objective's weight, variables or archive.
CHANGES = [
    ("The first call", (1, 1.0, 12, 0), 1.2),
    ("Then the objective edited", (1, 2.0, 12, 0), 0.25),
    ("Then another number of variables", (1, 2.0, 13, 0), 0.6),
    ("Then an archive of 200", (1, 2.0, 13, 200), 0.5),
    ("Then 4 seeds, and no archive", (4, 2.0, 13, 0), 1.2),
    *((f"Then {seeds} seeds", (seeds, 2.0, 13, 0), 0.25) for seeds in (10, 30)),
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


def own_problem(weight: float, n_var: int) -> mo.Problem:
    def objectives(x: Any) -> Any:
        distance = 1 + weight * jnp.sum((x[2:] - 0.5) ** 2)
        return distance * jnp.stack([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])

    return mo.Problem(objectives, mo.Real([0] * n_var, 1))


def seconds_of_changes() -> list[float]:
    def call(seeds: int, weight: float, n_var: int, archive: int) -> mo.Result:
        options = {"generations": 5, "seeds": range(seeds), "archive": archive, "progress": False}
        return mo.minimize(own_problem(weight, n_var), mo.moea_hv_plus(), **options)

    return [timed(functools.partial(call, *arguments))[0] for _, arguments, _ in CHANGES]


def seconds_both_ways(name: str, problem: str, size: int, seeds: int, generations: int) -> Any:
    arguments = mo.get_problem(problem), getattr(mo, name)(size)
    options = {"generations": generations, "seeds": range(seeds), "progress": False}
    calls = [functools.partial(mo.minimize, *arguments, fuse=f, **options) for f in (False, True)]
    np.testing.assert_allclose(*(mo.score(arguments[0], call()).hv.mean() for call in calls), 0.02)
    return in_turns(calls, 0, 7)


def waits() -> Iterator[list[str]]:
    units, seconds = [], []
    for _ in range(REPEATS):
        units.append(timed(lambda: python(["-c", script("pymoo NSGA-III", range(1))]))[0])
        seconds.append(in_child(seconds_of_changes))
    yield ["Call", "Time", f"Over pymoo's {spread(units)}"]
    for (label, _, target), times in zip(CHANGES, zip(*seconds, strict=True), strict=True):
        ratio = np.median(times) / np.median(units)
        note_target(label, ratio, most=target)
        yield [label, spread(times), f"{ratio:.2f}"]


def prices() -> Iterator[list[str]]:
    yield ["Work", "Individuals, seeds, generations", "Step by step", "One loop", "Ratio"]
    for *work, target in STEPPED:
        stepped, fused = in_child(seconds_both_ways, *work)
        labels = ", ".join(work[:2]), ", ".join(f"{size:,}" for size in work[2:])
        ratio = float(np.median(stepped) / np.median(fused))
        note_target(", ".join(labels), ratio, most=target)
        yield [*labels, spread(stepped), spread(fused), f"{ratio:.2f}"]


if __name__ == "__main__":
    compileall.compile_dir(ROOT / "moeahv_jax", quiet=1)
    tables = list(waits()), list(prices())
    publish("changes", *tables, peers=["pymoo"])
