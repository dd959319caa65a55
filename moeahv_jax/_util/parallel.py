"""Work on several cores, and agreement between the processes of `jax.distributed`."""

import collections
import contextlib
import functools
import json
import os
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def machine_memory() -> int:
    """The bytes of this machine's memory, or of its container's if that has less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    return min(limits, default=12 << 30)


def is_leader() -> bool:
    """Whether this is the process that reads and writes files."""
    jax = sys.modules.get("jax")  # Without it there is one process.
    return jax is None or jax.process_index() == 0


@functools.cache
def _gatherer() -> Callable[[np.ndarray], np.ndarray]:
    """It takes one device of each process, since their numbers of devices may differ."""
    import jax
    from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

    firsts = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(firsts), ("processes",), (AxisType.Auto,))
    by_process = NamedSharding(mesh, PartitionSpec("processes"))
    to_all = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))

    def gather(array: np.ndarray) -> np.ndarray:
        with jax.set_mesh(mesh):
            own = [jax.device_put(array[None], firsts[jax.process_index()])]
            shape = (len(firsts), *array.shape)
            rows = to_all(jax.make_array_from_single_device_arrays(shape, by_process, own))
            return jax.device_get(rows.addressable_data(0))

    return gather


def _gathered(array: np.ndarray) -> np.ndarray:
    gather = _gatherer()
    try:
        return gather(array)
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(f"another process was lost ({str(error).splitlines()[0]})") from error


def from_all(data: bytes) -> list[bytes]:
    """What each process passes. All must call this, in the same order."""
    if "jax" not in sys.modules or sys.modules["jax"].process_count() == 1:
        return [data]
    sizes = _gathered(np.array(len(data), np.uint32))
    # Each length is compiled, so there should be few.
    padded = data.ljust(1 << max(10, int(sizes.max()).bit_length()), b"\0")
    rows = _gathered(np.frombuffer(padded, np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def from_leader(value: Any) -> Any:
    """The leader's value, of a kind that JSON can hold."""
    return json.loads(from_all(json.dumps(value).encode())[0])


def read_by_leader(read: Callable[[], bytes]) -> bytes:
    """What `read` returns on the leader. If it fails there, every process fails."""
    data, failure = b"", None
    try:
        data = read() if is_leader() else b""
    except OSError as error:
        failure = error
    if (message := from_leader(failure and str(failure))) is not None:
        raise failure or OSError(message)
    return from_all(data)[0]


# Work on several cores.
#
# In a thread a function must not trace, since JAX's settings belong to the user's own thread.
A = TypeVar("A")
B = TypeVar("B")


def _with_own_precision(function: Callable[[A], B]) -> Callable[[A], B]:
    import jax

    x64 = jax.enable_x64.value

    def call(item: A) -> B:
        with jax.enable_x64(x64):  # It decides how NumPy arguments are converted.
            return function(item)

    return call


def in_threads(
    function: Callable[[A], B], items: Iterable[A], workers: int, ahead: int | None = None
) -> Generator[B, None, None]:
    """`map` in so many threads, or with none in this one. Begun calls outlast an interrupt.

    At most `ahead` calls are begun or waiting beside the one whose result is due.
    """
    if not workers:
        yield from map(function, items)
        return
    pool, futures = ThreadPoolExecutor(workers), collections.deque[Future[B]]()
    function = _with_own_precision(function)
    try:
        for item in items:
            futures.append(pool.submit(function, item))
            if ahead is not None and len(futures) > ahead:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _lasting_pool(process: int) -> ThreadPoolExecutor:
    """Each process has its own, since a fork leaves the threads behind."""
    return ThreadPoolExecutor(os.cpu_count(), "moeahv")


def at_once(function: Callable[[A], B], items: Sequence[A]) -> list[B]:
    """`map` for calls of a millisecond or so, which cannot wait for new threads to start.

    This thread does the first item, and any other that no thread has taken by then.
    """
    try:
        pool, shared = _lasting_pool(os.getpid()), _with_own_precision(function)
        others = [pool.submit(shared, item) for item in items[1:]]
    except RuntimeError:  # The interpreter is exiting, and takes no more work.
        return [*map(function, items)]
    first, waiting = function(items[0]), zip(others, items[1:], strict=True)
    return [first, *(function(item) if own.cancel() else own.result() for own, item in waiting)]
