"""The passes that loops of unknown length really make, counted by running them."""

import collections
import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

from moeahv_jax._cache.recent import forget

_WHILE_LOOP = jax.lax.while_loop
_IN_BETWEEN = ("while_loop", "<lambda>")


class LoopPasses:
    """Names each `lax.while_loop` after the function that holds it, and counts its passes."""

    def __init__(self) -> None:
        self._entries: collections.Counter[str] = collections.Counter()
        self._passes: collections.Counter[str] = collections.Counter()

    @contextlib.contextmanager
    def tracing(self, counting: bool) -> Iterator[None]:
        """Loops that are traced here get the same names each time, and may also be counted."""
        traced: collections.Counter[str] = collections.Counter()

        def while_loop(pending: Callable[..., Any], step: Callable[..., Any], start: Any) -> Any:
            callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
            holder = next(name for name in callers if name not in _IN_BETWEEN).strip("_")
            traced[holder] += 1
            name = f"{holder}_{traced[holder]}"
            self._passes[name] += 0

            def counted(state: Any) -> Any:
                jax.debug.callback(lambda: self._passes.update([name]))
                return step(state)

            if counting:
                jax.debug.callback(lambda: self._entries.update([name]))
            with jax.named_scope(name):
                return _WHILE_LOOP(pending, counted if counting else step, start)

        forget()
        jax.clear_caches()
        with mock.patch.object(jax.lax, "while_loop", while_loop):
            yield
        jax.effects_barrier()
        forget()
        jax.clear_caches()

    @property
    def each_time(self) -> dict[str, float]:
        """The mean passes of each loop, whenever it was reached."""
        return {name: passes / max(self._entries[name], 1) for name, passes in self._passes.items()}

    @property
    def total(self) -> int:
        return self._passes.total()
