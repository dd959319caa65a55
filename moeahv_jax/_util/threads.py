"""Work on several cores."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

A = TypeVar("A")
B = TypeVar("B")


def in_threads(
    function: Callable[[A], B], items: Iterable[A], workers: int
) -> Generator[B, None, None]:
    """`map` in so many threads; with none, in this one. Calls that have begun outlast an interrupt.

    In a thread the function must not trace, since JAX's settings belong to the user's own.
    """
    if not workers:
        yield from map(function, items)
        return
    x64 = jax.enable_x64.value

    def call(item: A) -> B:
        with jax.enable_x64(x64):  # It decides how NumPy arguments are converted.
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)
