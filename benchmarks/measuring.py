"""What the benchmarks share: timing, child processes, and the description of the machine."""

import json
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent
# The fewest timings behind any figure.
REPEATS = 3

# Lists of measurements, by name.
Samples = dict[str, list[float]]


def sphere(*shape: int) -> np.ndarray:
    """Mutually non-dominated points, in random order."""
    points = np.abs(np.random.default_rng(0).normal(size=shape))
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def point_sets(kind: str, sets: int, n: int, m: int) -> np.ndarray:
    """Sets of one of several kinds, most of whose points are below 1.1."""
    rng, shape = np.random.default_rng(1), (sets, n, m)
    if kind in ("log", "early population"):
        return _from_runs(kind == "log", *shape)
    kinds = {
        "sphere": lambda: sphere(*shape),
        "uniform": lambda: rng.random(shape),
        "normal": lambda: rng.normal(0.5, 0.1, shape),
        "shell": lambda: sphere(*shape) * rng.uniform(0.95, 1.05, (sets, n, 1)),
        "30 levels": lambda: rng.integers(0, 30, shape) / 30,
    }
    return kinds[kind]()


def _from_runs(logged: bool, sets: int, n: int, m: int) -> np.ndarray:
    """NSGA-II on DTLZ2: all that a run of 100 evaluates, or a population after five generations."""
    import jax

    import moeahv_jax as mo

    problem = mo.get_problem("dtlz2", n_obj=m)
    if not logged:
        return mo.minimize(problem, mo.nsga2(n), generations=5, seeds=range(sets)).f / 1.5
    log = []

    def objectives(x: np.ndarray) -> np.ndarray:
        log.append(np.asarray(evaluate(x)))
        return log[-1]

    evaluate = jax.jit(problem.evaluate)
    watched = mo.Problem(objectives, problem.space, host=True, vectorized=True)
    mo.minimize(watched, mo.nsga2(), evaluations=sets * n)
    return np.concatenate(log)[-sets * n :].reshape(sets, n, m).astype(float) / 1.5


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and what it returns."""
    began = time.perf_counter()
    value = call()
    if hasattr(value, "block_until_ready"):
        value.block_until_ready()
    return time.perf_counter() - began, value


def in_turns(
    calls: Sequence[Callable[[], Any]], seconds: float, least: int = REPEATS
) -> list[list[float]]:
    """Times of calls that take turns, so that a change in the machine's load meets them all."""
    times: list[list[float]] = [[] for _ in calls]
    while len(times[0]) < least or (sum(map(sum, times)) < seconds and len(times[0]) < 41):
        for own, call in zip(times, calls, strict=True):
            own.append(timed(call)[0])
    return times


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def _pin(cores: int | None) -> None:
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def _settings(x64: bool, cache: str) -> dict[str, str]:
    settings = {"JAX_ENABLE_X64": str(int(x64)), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    return settings | {"MOEAHV_CACHE": cache}


def _start_worker(cores: int | None, x64: bool) -> None:
    _pin(cores)
    os.environ.update(_settings(x64, "off"))
    import jax  # The main module may have imported it already.

    jax.config.update("jax_enable_x64", x64)


def worker(cores: int | None = None, x64: bool = False) -> ProcessPoolExecutor:
    """A process on all cores or so many, which keeps what it compiles from one task to the next."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker, (cores, x64))


def python(
    arguments: Sequence[str], cores: int | None = None, x64: bool = False, cache: str = "off"
) -> str:
    """The output of a fresh interpreter on all cores or so many, by default with nothing cached."""
    command, settings = [sys.executable, *arguments], _settings(x64, cache)
    options = {"cwd": ROOT, "env": os.environ | settings, "stdout": subprocess.PIPE, "text": True}
    # A child inherits its thread's cores. `preexec_fn` could deadlock beside other threads.
    with ThreadPoolExecutor(1, initializer=_pin, initargs=(cores,)) as pinned:
        return pinned.submit(subprocess.run, command, check=True, **options).result().stdout


def in_child(
    function: Callable[..., Any], *arguments: Any, cores: int | None = None, x64: bool = False
) -> Any:
    """What a function of a benchmark module returns in a process of its own."""
    module = Path(function.__code__.co_filename).stem
    call = f"{module}.{function.__name__}(*{arguments!r})"
    code = f"import json; from benchmarks import {module}; print(json.dumps({call}))"
    return json.loads(python(["-c", code], cores, x64).splitlines()[-1])


def pooled(parts: Iterable[Samples]) -> Samples:
    """The measurements of several processes together."""
    together: Samples = {}
    for part in parts:
        for name, values in part.items():
            together.setdefault(name, []).extend(values)
    return together


def in_children(function: Callable[..., Samples], *arguments: Any, x64: bool = False) -> Samples:
    """The measurements of several fresh processes, so that the first call is repeated too."""
    return pooled(in_child(function, *arguments, x64=x64) for _ in range(REPEATS))


def machine(*peers: str) -> str:
    """The hardware, and the versions of JAX and of some peers."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.processor()
    )
    device = python(["-c", "import jax; print(jax.devices()[0].device_kind)"], 1).strip()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *peers))
    hardware = f"{cpu}, {os.cpu_count()} cores, JAX on {device}"
    return f"{hardware}; Python {platform.python_version()}, {versions}"


def duration(seconds: float) -> str:
    """Three digits and a unit."""
    unit, scale = next(
        (u, s) for u, s in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if seconds * s >= 1 or s == 1e6
    )
    return f"{seconds * scale:.3g} {unit}"


def spread(times: Sequence[float]) -> str:
    """The median, and half the distance between the quartiles as a share of it."""
    low, middle, high = np.quantile(times, [0.25, 0.5, 0.75])
    return f"{duration(middle)} ±{(high - low) / 2 / middle:.0%}"


def publish(page: str, name: str, *parts: str | list[list[str]]) -> None:
    """Print text and tables, and put them between a page's markers for that name."""
    from moeahv_jax.studies.tables import render

    text = "\n".join(
        part + "\n" if isinstance(part, str) else render(part, "markdown") for part in parts
    )
    print(text, flush=True)
    path, opening, closing = ROOT / "docs" / page, f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    before, _, rest = path.read_text("utf-8").partition(opening)
    path.write_text(f"{before}{opening}{text}{closing}{rest.partition(closing)[2]}", "utf-8")
