"""Work on several cores.

In a thread a function must not trace, since JAX's settings belong to the user's own thread.
"""

import collections
import functools
import os
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

A = TypeVar("A")
B = TypeVar("B")


def _with_own_precision(function: Callable[[A], B]) -> Callable[[A], B]:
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
