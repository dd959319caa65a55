"""How time and memory grow. It rewrites three tables in the manual.

python -m benchmarks.scale [sets] [gradients] [growth]
"""

import functools
import itertools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import moeahv_jax as mo
from benchmarks import contests
from benchmarks.measuring import (
    REPEATS,
    duration,
    in_child,
    in_turns,
    peak_megabytes,
    point_sets,
    publish,
    spread,
)

SETS = [
    *(("hypervolume", (10**5, 10**6), m) for m in (2, 3)),
    *(("is_nondominated", (10**6,), m) for m in (2, 3)),
    *(("hv_contributions", (10**5,), m) for m in (2, 3)),
    *(("pareto_rank", (10**4, 10**5, 10**6), m) for m in (2, 3)),
    *(
        (name, (n,), m)
        for n, m in ((1000, 4), (300, 5), (100, 6), (20, 8), (12, 10))
        for name in ("hypervolume", "hv_contributions")
    ),
]
GRADIENTS = [(256, 100, 2), (256, 100, 3), (1, 10**5, 3), (16, 100, 5)]
# The algorithm, the population, the variables, and the seeds and generations to run.
GROWTH = [
    ("nsga3", 100, 12, [(96, 20), (1008, 20), (10_000, 20), (96, 200)]),
    *((name, size, 12, [(1, 10)]) for name in ("nsga3", "moea_hv") for size in (3000, 30_000)),
    *((name, 100, 10_000, [(1, 20)]) for name in ("nsga3", "moea_hv")),
]


def one_set(name: str, sizes: list[int], m: int) -> dict[str, Any]:
    """Warm seconds at each size, and the peak memory."""
    ref = [np.full(m, 1.1)] * name.startswith("h")
    kind = "uniform" if name == "pareto_rank" else "sphere"
    sets = [jnp.asarray(point_sets(kind, 1, n, m)[0]) for n in sizes]
    calls = [functools.partial(jax.jit(getattr(mo, name)), points, *ref) for points in sets]
    jax.block_until_ready([call() for call in calls])
    return {"seconds": in_turns(calls, 0, 5), "memory": peak_megabytes()}


def runs(
    name: str, size: int, n_var: int, shapes: list[tuple[int, int]]
) -> list[tuple[list[float], float]]:
    """The seconds without compiling, and the peak memory so far, for each shape."""
    problem, algorithm = mo.get_problem("dtlz2", n_var=n_var), getattr(mo, name)(size)
    found = []
    for seeds, length in shapes:
        options = {"generations": length, "seeds": range(seeds), "fuse": True}
        times = [mo.minimize(problem, algorithm, **options).run_seconds for _ in range(REPEATS)]
        found.append((times, peak_megabytes()))
    return found


def sets() -> list[list[str]]:
    rows = [["Function", "Points", "Objectives", "Time", "Peak MB"]]
    for name, sizes, m in SETS:
        found = in_child(one_set, name, sizes, m, x64=True)
        times = " / ".join(map(spread, found["seconds"]))
        growth = [
            f"{b / a:.1f}" for a, b in itertools.pairwise(np.median(found["seconds"], axis=1))
        ]
        times += f" ({' and '.join(growth)} times)" if growth else ""
        rows.append(
            [name, " / ".join(f"{n:,}" for n in sizes), str(m), times, f"{found['memory']:.0f}"]
        )
    return rows


def gradients() -> list[list[str]]:
    rows = [["Sets", "Points", "Objectives", "Value", "Gradient", "Gradient over value"]]
    for shape in GRADIENTS:
        times = in_child(contests.gradient, *shape, x64=True)
        rows.append(
            [
                *(f"{k:,}" for k in shape),
                spread(times["peer"]),
                spread(times["ours"]),
                f"{np.median(times['ours']) / np.median(times['peer']):.1f}",
            ]
        )
    return rows


def growth() -> list[list[str]]:
    rows = [
        [
            "Algorithm",
            "Population",
            "Variables",
            "Seeds",
            "Generations",
            "Time",
            "A generation of a run",
            "Peak MB",
        ]
    ]
    for name, size, n_var, shapes in GROWTH:
        for (seeds, length), (seconds, memory) in zip(
            shapes, in_child(runs, name, size, n_var, shapes), strict=True
        ):
            counts = (f"{k:,}" for k in (size, n_var, seeds, length))
            rows.append(
                [
                    name,
                    *counts,
                    spread(seconds),
                    duration(np.median(seconds) / seeds / length),
                    f"{memory:.0f}",
                ]
            )
    return rows


if __name__ == "__main__":
    PARTS = {"sets": sets, "gradients": gradients, "growth": growth}
    for part in sys.argv[1:] or PARTS:
        publish(f"scale {part}", PARTS[part]())
