"""Refusing a user's code that draws random numbers outside JAX. Its trace would freeze one draw."""

import functools
import itertools
import pickle
import random
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.reachable import reachable

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_retraces = itertools.count()


@functools.cache
def _retracing() -> Any:
    """A setting whose every new value makes JAX trace all functions again."""
    return jax.make_user_context()


def _new_to_jax(function: Any) -> Any:
    """A jitted function as one that JAX has not traced yet."""
    if not isinstance(function, jax.stages.Wrapped):
        return function
    inner = function.__wrapped__  # type: ignore[attr-defined]
    return jax.jit(functools.wraps(inner)(lambda *arguments, **named: inner(*arguments, **named)))


def check_repeatable(
    role: str, remedy: str, outcome: Callable[..., Hashable], *functions: Any
) -> None:
    """Refuse the functions if `outcome(*functions)`, which calls them, does not repeat itself.

    Two draws may have one outcome by chance, so the generators' states count as well.
    """
    own = [value for value in reachable(*functions) if type(value) in _GENERATORS]

    def states() -> bytes:
        return pickle.dumps((random.getstate(), np.random.get_state(legacy=False), own))

    before, first = states(), outcome(*functions)
    if outcome(*map(_new_to_jax, functions)) == first and states() == before:
        return

    # A function may seed a generator or fill a cache, and JAX may hide its parts in its own cache.
    def traced_afresh() -> tuple[Hashable, bytes]:
        with _retracing()(next(_retraces)):
            return outcome(*functions), states()

    if traced_afresh() != traced_afresh():
        raise ValueError(
            f"{role} draws random numbers outside JAX, or changes as it is called. It is traced "
            f"once, so every call would get the same draw; {remedy}"
        )
