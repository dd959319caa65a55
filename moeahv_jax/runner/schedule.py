"""Advance fleets in segments, between which the host can report, save or stop."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from moeahv_jax.core.processes import leaders
from moeahv_jax.runner.fleet import Fleet
from moeahv_jax.runner.placement import worker_count
from moeahv_jax.runner.program import HISTORY_CAPACITY

T = TypeVar("T")
Report = Callable[[int], None]

# How long one call of a program should take: far above its overhead, and below one's patience.
_CALL_SECONDS = 0.2
_GROWTH = 8


def in_threads(function: Callable[[T], int], items: Iterable[T]) -> Iterator[int]:
    """`map` on all workers. On an interrupt, calls that have begun end before it is passed on."""
    x64 = jax.enable_x64.value

    def call(item: T) -> int:
        with jax.enable_x64(x64):  # JAX's settings are per thread.
            return function(item)

    pool = ThreadPoolExecutor(worker_count())
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)


def compile_all(fleets: Sequence[Fleet]) -> None:
    """Compile the fleets' programs side by side, and share the time out among them."""

    def compile_one(fleet: Fleet) -> int:
        fleet.compile()
        return 1

    began = time.perf_counter()
    count = sum(in_threads(compile_one, fleets)) if len(fleets) > 1 else compile_one(fleets[0])
    for fleet in fleets:
        fleet.compile_seconds += (time.perf_counter() - began) / count


def _bring_to(fleet: Fleet, age: int, report: Report, including: bool = False) -> tuple[float, int]:
    """Advance a fleet. Return the seconds that took, and the calls that each worker made."""

    def advance(index: np.ndarray) -> int:
        return fleet.advance(index, age)

    began, chunks = time.perf_counter(), list(fleet.chunks(age, including))
    fleet.reserve_history(age)
    processes = jax.process_count()
    own = chunks[jax.process_index() :: processes]
    outcomes = in_threads(advance, own) if fleet.threaded else (advance(chunk) for chunk in own)
    with contextlib.closing(outcomes):  # type: ignore[type-var]
        for done in outcomes:
            report(done * processes)
    if processes > 1:
        nobody = np.zeros(0, int)
        fleet.exchange([np.concatenate([nobody, *chunks[k::processes]]) for k in range(processes)])
    seconds = time.perf_counter() - began
    fleet.run_seconds += seconds
    return seconds, math.ceil(len(own) / worker_count())


def _generation(fleet: Fleet) -> int:
    """The whole generations of the youngest live run."""
    return (
        int(fleet.ages[fleet.live].min(initial=fleet.generations * fleet.pop_size))
        // fleet.pop_size
    )


def drive(
    fleets: Sequence[Fleet], report: Report, pause: Callable[[], None], time_limit: float
) -> bool:
    """Run compiled fleets to their last whole generation; False if the time ran out first.

    `pause` is called between segments, whose length changes no result.
    """
    deadline, lengths = time.perf_counter() + time_limit, [1] * len(fleets)
    for fleet in fleets:
        _bring_to(fleet, 0, report, including=True)
    while pending := [k for k, f in enumerate(fleets) if _generation(f) < f.generations]:
        for k in pending:
            pause()
            left, lengths[k] = leaders([deadline - time.perf_counter(), lengths[k]])
            if left <= 0:
                return False
            fleet, reached = fleets[k], _generation(fleets[k])
            until = min(reached + lengths[k], fleet.generations)
            if fleet.standing.history is not None:
                until = min(until, reached + HISTORY_CAPACITY)
            if patience := fleet.plan.patience:
                until = min(until, reached + patience - reached % patience)
            seconds, calls = _bring_to(fleet, until * fleet.pop_size, report)
            aim = min(_CALL_SECONDS * calls, (left - seconds) / len(pending))
            lengths[k] = max(1, int(min(_GROWTH * lengths[k], (until - reached) * aim / seconds)))
    return True


def spend_rest(fleets: Sequence[Fleet], report: Report) -> None:
    """Use the evaluations that do not make a whole generation."""
    for fleet in fleets:
        if fleet.rest:
            _bring_to(fleet, fleet.generations * fleet.pop_size + fleet.rest, report)
