"""Sets that are mostly dominated, ours beside moocore. It rewrites a table in the manual.

python -m benchmarks.clouds
"""

from benchmarks import contests
from benchmarks.measuring import in_children, note_target, publish, spread
from benchmarks.speed import ratio

OTHER_KINDS = ("normal", "shell", "30 levels", "log")
# The function, the sets, their points and objectives, their kind, whether traced, and the target.
ROWS = [
    ("pareto_rank", 1, 100_000, 2, "uniform", False, 0.5),
    ("pareto_rank", 1, 100_000, 3, "uniform", False, 1),
    *(("pareto_rank", 1, 100_000, 3, kind, False, None) for kind in ("30 levels", "log")),
    ("pareto_rank", 1, 10_000, 5, "uniform", False, None),
    ("pareto_rank", 256, 200, 3, "early population", False, None),
    ("is_nondominated", 1, 100_000, 3, "uniform", False, 1),
    *(("is_nondominated", 1, 100_000, 3, kind, False, None) for kind in OTHER_KINDS),
    ("is_nondominated", 1, 100_000, 3, "uniform", True, None),
    ("is_nondominated", 1, 10_000, 5, "uniform", False, 1),
    ("is_nondominated", 1, 10_000, 5, "uniform", True, None),
    ("is_nondominated", 1, 10_000, 5, "log", False, None),
    ("hypervolume", 1, 100_000, 3, "uniform", False, 1),
    *(("hypervolume", 1, 100_000, 3, kind, False, None) for kind in OTHER_KINDS),
    ("hypervolume", 1, 100_000, 3, "uniform", True, None),
    ("hypervolume", 32, 1000, 3, "uniform", False, None),
    ("hypervolume", 256, 200, 3, "early population", False, None),
    ("hypervolume", 1, 10_000, 4, "uniform", False, 1),
    ("hypervolume", 1, 10_000, 4, "uniform", True, None),
    *(("hypervolume", 1, 10_000, 4, kind, False, 1) for kind in ("shell", "log")),
    ("hypervolume", 1, 50_000, 4, "log", False, None),
    ("hypervolume", 1, 5000, 5, "log", False, 1),
    ("hypervolume", 1, 20_000, 5, "uniform", False, 1),
    ("hypervolume", 1, 2999, 6, "uniform", False, None),
]


def table() -> list[list[str]]:
    lines = [["Function", "Sets", "Kind", "Ours", "moocore", "Ratio", "First call"]]
    for name, sets, n, m, kind, traced, target in ROWS:
        times = in_children(
            contests.indicator, name, sets, n, m, kind, "under jit" * traced, x64=True
        )
        work = [name + ", under jit" * traced, f"{sets} x {n:,}, {m}-D", kind]
        own, theirs = spread(times["ours"]), spread(times["peer"])
        note_target(", ".join(work), ratio(times), least=target)
        lines.append([*work, own, theirs, f"{ratio(times):.2f}", spread(times["first"])])
    return lines


if __name__ == "__main__":
    publish("clouds", table(), peers=["moocore"])
