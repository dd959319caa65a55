"""What a new user waits for. It rewrites two tables in the manual.

    python -m benchmarks.first_answer [first] [health]

Every measurement is a fresh process, with nothing cached unless it says so.
"""

import compileall
import functools
import itertools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import (
    REPEATS,
    ROOT,
    in_child,
    in_turns,
    note_target,
    peak_megabytes,
    publish,
    python,
    sphere,
    spread,
    timed,
)
from benchmarks.peer_runs import script

SCRIPT = """
import sys
import jax.numpy as jnp
import moeahv_jax as mo

def objectives(x):
    distance = 1 + float(sys.argv[1]) * jnp.sum((x[2:] - 0.5) ** 2)
    return distance * jnp.stack([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])

mo.minimize(mo.Problem(objectives, mo.Real([0] * 12, 1)), mo.moea_hv(), progress=False)
"""
MOOCORE_PROCESS = """
import sys, moocore
print(moocore.hypervolume(moocore.read_datasets(sys.argv[1])[:, :-1], ref=1.1))
"""


def growing_front(name: str, m: int, largest: int = 200) -> float:
    """The seconds for sets of every size in turn, once JAX is imported."""
    import jax
    import moocore

    points = sphere(largest + 200, m)
    second = {"pareto_rank": (), "igd": (points[-200:],)}.get(name, (np.full(m, 1.1),))

    def in_turn() -> Any:
        return [getattr(mo, name)(points[:n], *second) for n in range(1, largest + 1)][-1]

    seconds, last = timed(in_turn)
    expected = getattr(moocore, name)(points[:largest], *second)
    np.testing.assert_allclose(jax.device_get(last), expected, rtol=1e-5, atol=1e-12)
    return seconds


def _run_script(weight: float) -> None:
    exec(SCRIPT.replace("float(sys.argv[1])", repr(weight)), {})


def new_objectives() -> list[float]:
    """The seconds for each objective after the first."""
    return [timed(functools.partial(_run_script, 1.0 + k))[0] for k in range(6)][1:]


def _line(
    work: str, ours: list[float], target: float, peer: Any = None, name: str = ""
) -> list[str]:
    """The target is in seconds or, with a peer, in multiples of its time."""
    figure = np.median(ours) / (1 if peer is None else np.median(peer))
    note_target(work, figure, most=target)
    beside = ["", ""] if peer is None else [f"{spread(peer)}, {name}", f"{figure:.2f}"]
    return [work, spread(ours), *beside]


def first_answers(folder: Path) -> Iterator[list[str]]:
    yield ["Work", "Ours", "Peer", "Ours over the peer's"]
    for name, m in itertools.product(
        ("hypervolume", "hv_contributions", "pareto_rank", "igd"), (2, 3, 5)
    ):
        times = [in_child(growing_front, name, m) for _ in range(REPEATS)]
        target = 10 if m == 5 else 1 if name == "hv_contributions" else 0.5
        yield _line(f"{name}, sets of 1 to 200 points, {m}-D", times, target)

    def process(*arguments: str, cache: str = "off") -> Any:
        return lambda: python(arguments, cache=cache)

    np.savetxt(file := str(folder / "points"), sphere(100, 3))
    ours = process("-m", "moeahv_jax", "hv", file, "-r", "1.1 1.1 1.1")
    theirs = process("-c", MOOCORE_PROCESS, file)
    np.testing.assert_allclose(float(ours()), float(theirs()), rtol=1e-12)
    hv, asking, peer = in_turns([ours, process("-m", "moeahv_jax", "--help"), theirs], 0, 9)
    yield _line("moeahv hv, 100 points, 3-D", hv, 2, peer, "moocore")
    yield _line("moeahv --help", asking, 2, peer, "moocore")

    weights = itertools.count(1)

    def edited() -> None:
        python(["-c", SCRIPT, str(next(weights))], cache=str(folder))

    edited()
    cold = process("-m", "moeahv_jax", "run", "dtlz2")
    pymoo = process("-c", script("pymoo NSGA-III", range(1)))
    run, again, peer = in_turns([cold, edited, pymoo], 0, REPEATS)
    yield _line("moeahv run dtlz2", run, 1.2, peer, "pymoo NSGA-III")
    yield _line(
        "A script of MOEA-HV, after an edit of its objective", again, 1.7, peer, "pymoo NSGA-III"
    )
    yield _line("A new objective in the same process", in_child(new_objectives), 0.5)


def long_life(kind: str, count: int) -> list[float]:
    """The most memory maps and the peak megabytes of much varied work."""
    points, most = sphere(count, 3), 0
    for k in range(count):
        if kind == "sizes":
            mo.hypervolume(points[: k + 1], 1.1), mo.hv_contributions(points[: k + 1], 1.1)
        else:
            _run_script(1.0 + k)
        most = max(most, len(Path("/proc/self/maps").read_bytes().splitlines()))
    return [most, peak_megabytes()]


def health() -> Iterator[list[str]]:
    yield ["In one process", "Most memory maps", "Peak MB"]
    for label, *arguments in [
        ("HV and contributions of 2,000 sizes, 3-D", "sizes", 2000),
        ("MOEA-HV on 300 objectives", "objectives", 300),
    ]:
        maps, megabytes = in_child(long_life, *arguments)
        yield [label, f"{maps:,}", f"{megabytes:,.0f}"]


if __name__ == "__main__":
    compileall.compile_dir(ROOT / "moeahv_jax", quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        PARTS = {"first": first_answers(Path(scratch)), "health": health()}
        for part in sys.argv[1:] or PARTS:
            peers = ["moocore", "pymoo"] if part == "first" else []
            publish(f"first_answer {part}", list(PARTS[part]), peers=peers)
