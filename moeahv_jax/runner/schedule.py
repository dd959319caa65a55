"""Advance fleets in segments, between which the host can report progress or stop."""

import contextlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax

from moeahv_jax.runner.fleet import Fleet, worker_count
from moeahv_jax.runner.program import HISTORY_CAPACITY

# How long one call of a program should take: far above its overhead, and below one's patience.
_CALL_SECONDS = 0.2
_GROWTH = 8


def _segment(
    fleet: Fleet, until: int, pool: ThreadPoolExecutor, report: Callable[[int], None]
) -> int:
    """Bring a fleet to a generation, and return how many calls that took each worker."""
    x64 = jax.enable_x64.value

    def advance(index: object) -> int:
        # JAX's settings are per thread.
        with jax.enable_x64(x64):
            return fleet.advance(index, until)  # type: ignore[arg-type]

    chunks = list(fleet.chunks(until))
    for done in pool.map(advance, chunks):
        report(done)
    return -(-len(chunks) // worker_count())


def drive(fleets: Sequence[Fleet], report: Callable[[int], None]) -> None:
    """Run compiled fleets to their end. The length of the segments changes no result."""
    with contextlib.ExitStack() as stack:
        pool = ThreadPoolExecutor(worker_count())
        stack.callback(pool.shutdown, cancel_futures=True)
        for fleet in fleets:
            length = 1
            while (reached := int(fleet.generation.min())) < fleet.generations:
                began = time.perf_counter()
                calls = _segment(
                    fleet, min(max(reached, 0) + length, fleet.generations), pool, report
                )
                seconds = time.perf_counter() - began
                fleet.run_seconds += seconds
                length = max(1, int(length * min(_GROWTH, _CALL_SECONDS * calls / seconds)))
                if fleet.history is not None:
                    length = min(length, HISTORY_CAPACITY)
