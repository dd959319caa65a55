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
    if (status := Path("/proc/self/status")).exists():  # There `getrusage` counts the parent too.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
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


def on_each_core(function: Callable[[int], Any]) -> list[Any]:
    """The results of calls that run at once, one for each core. Each should start a process."""
    from moeahv_jax._util.parallel import core_count

    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(function, range(core_count())))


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
    device = python(["-c", "import jax; print(jax.devices()[0].device_kind)"]).strip()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *peers))
    hardware = f"{os.cpu_count()} cores of an {cpu}" + f" and a {device}" * (device != "cpu")
    return f"{hardware}, with Python {platform.python_version()}, {versions}"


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


def note_target(
    work: str, found: float, least: float | None = None, most: float | None = None
) -> None:
    """Tell the maintainer of a missed target. The manual shows measurements only."""
    if least is not None and found < least:
        print(
            f"MISSED: {work} has {found:.4g}, and should have at least {least:g}", file=sys.stderr
        )
    if most is not None and found > most:
        print(f"MISSED: {work} has {found:.4g}, and should have at most {most:g}", file=sys.stderr)


def publish(command: str, *tables: list[list[str]], peers: Sequence[str] = ()) -> None:
    """Print tables, and write them into the manual with their command and the machine.

    They go between the markers that name the command, such as `<!-- speed runs -->`, on whichever
    page has those.
    """
    from moeahv_jax.studies.tables import render

    source = f"Measured by `python -m benchmarks.{command}` on {machine(*peers)}.\n"
    text = "\n".join([*(render(table, "markdown") for table in tables), source])
    print(text, flush=True)
    opening, closing = f"<!-- {command} -->\n", f"<!-- end of {command} -->"
    pages = {path: path.read_text("utf-8") for path in (ROOT / "docs").rglob("*.md")}
    found = [path for path, page in pages.items() if opening in page and closing in page]
    if len(found) != 1:
        raise ValueError(f"{len(found)} pages of the manual have the markers of {command!r}")
    before, _, rest = pages[found[0]].partition(opening)
    found[0].write_text(f"{before}{opening}{text}{closing}{rest.partition(closing)[2]}", "utf-8")
