"""The programs that a process keeps.

Each holds hundreds of memory maps, and at Linux's limit of 65,530 the compiler aborts the process.
JAX's caches let go of a function's programs only with the function, so each gets one of its own.
"""

import collections
import gc
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

FEWEST_KEPT, MOST_KEPT, MOST_MAPS = 16, 128, 20_000

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()


def _maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def forget(keep: int = 0) -> None:
    """Let go of all but the most recently used."""
    with _lock:
        while len(_kept) > keep:
            _kept.popitem(last=False)
    gc.collect()


def recall(key: Hashable) -> Any:
    """What is kept under a key, or None."""
    with _lock:
        if (value := _kept.get(key)) is not None:
            _kept.move_to_end(key)
    return value


def remember(key: Hashable, value: T) -> T:
    """Keep a value, and drop the older half if there are too many."""
    with _lock:
        _kept[key] = value
        if len(_kept) > MOST_KEPT or (len(_kept) > FEWEST_KEPT and _maps() > MOST_MAPS):
            forget(len(_kept) // 2)
    return value
