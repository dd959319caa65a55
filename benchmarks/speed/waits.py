"""What a new user waits for, and the wait after an ordinary change.

Every measurement is a fresh process, with nothing cached unless it says so.
"""

import functools
import itertools
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import in_child, in_turns, python, repeats, sized, timed
from benchmarks.point_sets import sphere
from benchmarks.reporting import Lines, note_target, spread
from benchmarks.speed.peers import script

SCRIPT = """
import sys
import jax.numpy as jnp
import moeahv_jax as mo

def objectives(x):
    distance = 1 + float(sys.argv[1]) * jnp.sum((x[2:] - 0.5) ** 2)
    return distance * jnp.stack([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])

algorithm = getattr(mo, sys.argv[2])()
mo.minimize(mo.Problem(objectives, mo.Real([0] * 12, 1)), algorithm, progress=False)
"""
MOOCORE_PROCESS = """
import sys, moocore
print(moocore.hypervolume(moocore.read_datasets(sys.argv[1])[:, :-1], ref=1.1))
"""
# Each call differs from the one before: in seeds, the objective's weight, variables or archive.
CHANGES = [
    ("The first call", (1, 1.0, 12, 0), 1.2),
    ("Then the objective edited", (1, 2.0, 12, 0), 0.25),
    ("Then another number of variables", (1, 2.0, 13, 0), 0.6),
    ("Then an archive of 200", (1, 2.0, 13, 200), 0.5),
    ("Then 4 seeds, and no archive", (4, 2.0, 13, 0), 1.2),
    *((f"Then {seeds} seeds", (seeds, 2.0, 13, 0), 0.25) for seeds in (10, 30)),
]


def _pymoo_process() -> None:
    python(["-c", script("pymoo NSGA-III", range(1), sized(600, 1))])


def growing_front(name: str, m: int, largest: int = 200) -> float:
    """The seconds for sets of every size in turn, once JAX is imported."""
    points = sphere(largest + 200, m)
    second = {"pareto_rank": (), "igd": (points[-200:],)}.get(name, (np.full(m, 1.1),))

    def in_turn() -> Any:
        return [getattr(mo, name)(points[:n], *second) for n in range(1, largest + 1)][-1]

    seconds, last = timed(in_turn)
    expected = getattr(moocore, name)(points[:largest], *second)
    np.testing.assert_allclose(jax.device_get(last), expected, rtol=1e-5, atol=1e-12)
    return seconds


def new_objectives(algorithm: str) -> list[float]:
    """The seconds for each objective after the first."""

    def run_script(weight: float) -> None:
        code = SCRIPT.replace("sys.argv[1]", repr(weight)).replace("sys.argv[2]", repr(algorithm))
        exec(code, {})

    return [timed(functools.partial(run_script, 1.0 + k))[0] for k in range(sized(6, 2))][1:]


def _line(
    work: str, ours: list[float], target: float, peer: Any = None, name: str = ""
) -> list[str]:
    """The target is in seconds or, with a peer, in multiples of its time."""
    figure = np.median(ours) / (1 if peer is None else np.median(peer))
    note_target(work, figure, most=target)
    beside = ["", ""] if peer is None else [f"{spread(peer)}, {name}", f"{figure:.2f}"]
    return [work, spread(ours), *beside]


def _growing_fronts() -> Lines:
    names = ("hypervolume", "hv_contributions", "pareto_rank", "igd")
    for name, m in sized(list(itertools.product(names, (2, 3, 5))), [("hypervolume", 2)]):
        times = [in_child(growing_front, name, m) for _ in range(repeats())]
        target = 10 if m == 5 else 1 if name == "hv_contributions" else 0.5
        yield _line(f"{name}, sets of 1 to 200 points, {m}-D", times, target)


def _processes(folder: Path) -> Lines:
    def process(*arguments: str) -> Any:
        return lambda: python(arguments)

    np.savetxt(file := str(folder / "points"), sphere(100, 3))
    ours = process("-m", "moeahv_jax", "hv", file, "-r", "1.1 1.1 1.1")
    theirs = process("-c", MOOCORE_PROCESS, file)
    np.testing.assert_allclose(float(ours()), float(theirs()), rtol=1e-12)
    hv, asking, peer = in_turns([ours, process("-m", "moeahv_jax", "--help"), theirs], 0, 9)
    yield _line("moeahv hv, 100 points, 3-D", hv, 2, peer, "moocore")
    yield _line("moeahv --help", asking, 2, peer, "moocore")

    weights, algorithm = itertools.count(1), sized("moea_hv", "nsga3")

    def edited() -> None:
        python(["-c", SCRIPT, str(next(weights)), algorithm], cache=str(folder))

    edited()
    cold = process("-m", "moeahv_jax", "run", "dtlz2", "-a", algorithm)
    run, again, peer = in_turns([cold, edited, _pymoo_process], 0)
    yield _line("moeahv run dtlz2", run, 1.2, peer, "pymoo NSGA-III")
    yield _line(
        "A script of MOEA-HV, after an edit of its objective", again, 1.7, peer, "pymoo NSGA-III"
    )
    yield _line("A new objective in the same process", in_child(new_objectives, algorithm), 0.5)


def first_answers() -> Lines:
    yield ["Work", "Ours", "Peer", "Ours over the peer's"]
    yield from _growing_fronts()
    with tempfile.TemporaryDirectory() as folder:
        yield from _processes(Path(folder))


def own_problem(weight: float, n_var: int) -> mo.Problem:
    def objectives(x: Any) -> Any:
        distance = 1 + weight * jnp.sum((x[2:] - 0.5) ** 2)
        return distance * jnp.stack([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])

    return mo.Problem(objectives, mo.Real([0] * n_var, 1))


def seconds_of_changes() -> list[float]:
    def call(seeds: int, weight: float, n_var: int, archive: int) -> mo.Result:
        options = {"generations": 5, "seeds": range(seeds), "archive": archive, "progress": False}
        algorithm = getattr(mo, sized("moea_hv_plus", "nsga3"))()
        return mo.minimize(own_problem(weight, n_var), algorithm, **options)

    return [
        timed(functools.partial(call, *arguments))[0]
        for _, arguments, _ in sized(CHANGES, CHANGES[:2])
    ]


def changes() -> Lines:
    units, seconds = [], []
    for _ in range(repeats()):
        units.append(timed(_pymoo_process)[0])
        seconds.append(in_child(seconds_of_changes))
    yield ["Call", "Time", f"Over pymoo's {spread(units)}"]
    for (label, _, target), times in zip(CHANGES, zip(*seconds, strict=True), strict=False):
        ratio = np.median(times) / np.median(units)
        note_target(label, ratio, most=target)
        yield [label, spread(times), f"{ratio:.2f}"]
