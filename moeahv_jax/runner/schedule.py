"""Advance batches in segments, between which the host can report, save or stop."""

import time
from collections.abc import Callable, Iterator, Sequence

from moeahv_jax._cache.programs import Program
from moeahv_jax._util.checks import LARGEST_COUNT
from moeahv_jax._util.processes import core_count, from_leader
from moeahv_jax._util.threads import in_threads
from moeahv_jax.runner.batch import Batch, Report
from moeahv_jax.runner.callback import Callback
from moeahv_jax.runner.placement import RESIDENT_SHARE

# How long one call of a program should take: far above its overhead, and below one's patience.
_CALL_SECONDS = 0.2
_GROWTH = 8


def compile_all(batches: Sequence[Batch]) -> None:
    """Compile the batches' programs side by side, and share the time out among them."""
    began, programs = time.perf_counter(), [dict[str, Program]() for _ in batches]

    def tasks() -> Iterator[tuple[int, str, Callable[[], Program]]]:
        for k, batch in enumerate(batches):
            yield from ((k, name, finish) for name, finish in batch.prepare())

    for k, name, program in in_threads(lambda t: (t[0], t[1], t[2]()), tasks(), core_count()):
        programs[k][name] = program
    seconds, target = (time.perf_counter() - began) / len(batches), batches[0].placement.target
    free = int(RESIDENT_SHARE * target.memory) if target.accelerator else 0
    for batch, own in zip(batches, programs, strict=True):
        batch.install(own, seconds)
        free = batch.claim_room(free)


def drive(
    batches: Sequence[Batch],
    report: Report,
    pause: Callable[[], None] = lambda: None,
    callback: Callback | None = None,
    so_far: Callable[[], object] = lambda: None,
) -> bool:
    """Run compiled batches to their last whole generation; False if they were stopped first.

    `pause` is called between segments, whose length changes no result. A callback gets `so_far()`.
    """
    deadline, lengths = time.perf_counter() + batches[0].plan.time_limit, [1] * len(batches)
    for batch in batches:
        batch.advance(0, report)

    def bring_to(stop: int) -> bool:
        while pending := [
            k for k, b in enumerate(batches) if b.generation < min(b.generations, stop)
        ]:
            for k in pending:
                pause()
                began = time.perf_counter()
                left, lengths[k] = from_leader([deadline - began, lengths[k]])
                if left <= 0:
                    return False
                reached, until = (
                    batches[k].generation,
                    min(batches[k].segment_end(lengths[k]), stop),
                )
                calls = batches[k].advance(until * batches[k].pop_size, report)
                seconds = time.perf_counter() - began
                aim = min(_CALL_SECONDS * calls, (left - seconds) / len(pending))
                length = min(_GROWTH * lengths[k], (until - reached) * aim / seconds)
                lengths[k] = max(1, int(length))
        return True

    if callback is None:
        return bring_to(LARGEST_COUNT)
    while behind := [b.generation for b in batches if b.generation < b.generations]:
        stop = (min(behind) // callback.every + 1) * callback.every
        if not bring_to(stop):
            return False
        if any(b.n_evals.max() >= stop * b.pop_size for b in batches) and from_leader(
            callback.stops(so_far())
        ):
            return False
    return True


def spend_rest(batches: Sequence[Batch], report: Report) -> None:
    """Use the evaluations that do not make a whole generation."""
    for batch in batches:
        if batch.rest:
            batch.advance(batch.generations * batch.pop_size + batch.rest, report)
