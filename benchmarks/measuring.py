"""Timing, and the child processes in which it is done."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).parent.parent
# `--quick` sets this variable, so that child processes see it too.
QUICK = "MOEAHV_BENCHMARK_QUICK"

# Lists of measurements, by name.
Samples = dict[str, list[float]]
T = TypeVar("T")


def sized(full: T, quick: T) -> T:
    """The work of a measurement, or the least that still runs its code."""
    return quick if QUICK in os.environ else full


def repeats() -> int:
    """The fewest timings behind any figure."""
    return sized(3, 1)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and what it returns."""
    began = time.perf_counter()
    value = call()
    if hasattr(value, "block_until_ready"):
        value.block_until_ready()
    return time.perf_counter() - began, value


def in_turns(
    calls: Sequence[Callable[[], Any]], seconds: float, least: int = 3
) -> list[list[float]]:
    """Times of calls that take turns, so that a change in the machine's load meets them all."""
    seconds, least = sized((seconds, least), (0, 1))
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
    cold = {"JAX_ENABLE_COMPILATION_CACHE": "0", "MOEAHV_CACHE": cache}
    return {"JAX_ENABLE_X64": str(int(x64))} | sized(cold, {})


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
    call = f"module.{function.__name__}(*{arguments!r})"
    code = f"import json, {function.__module__} as module; print(json.dumps({call}))"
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
    return pooled(in_child(function, *arguments, x64=x64) for _ in range(repeats()))
