"""Telling a user's code from ours, and refusing it if it draws random numbers outside JAX."""

import enum
import functools
import itertools
import pickle
import random
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from moeahv_jax._util.reachable import reachable

_PACKAGE = __name__.partition(".")[0]
_DATA = (type(None), bool, int, float, str, np.dtype, enum.Enum, Mesh, AbstractMesh, NamedSharding)
_CONTAINERS = (tuple, list, dict, type(None))


class OwnFunction:
    """A closure of ours, with a name that says all that it closes over."""

    def __init__(self, function: Callable[..., Any], full_name: str) -> None:
        self.__wrapped__, self.full_name = function, full_name
        self.__name__ = getattr(function, "__name__", "problem")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)


class _UsersCode(Exception):
    """Ends the search at the first value that is not ours."""


def _names(value: Any) -> Any:
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [_names(value.node_data()), *map(_names, value.children())]
    if isinstance(value, tuple | list):
        return [_names(part) for part in value]
    if isinstance(value, _DATA) or any(value is kind for kind in _CONTAINERS):
        return repr(value)
    if isinstance(value, OwnFunction):
        return value.full_name
    module, name = str(getattr(value, "__module__", "")), getattr(value, "__qualname__", "")
    # `functools.wraps` gives a user's function the name of ours, so the name is looked up.
    if (
        module.partition(".")[0] != _PACKAGE
        or getattr(sys.modules[module], name, None) is not value
    ):
        raise _UsersCode
    return f"{module}.{name}"


def own_name(value: Any) -> str | None:
    """A full description of static arguments or a pytree's structure; None if any is a user's."""
    try:
        return repr(_names(value))
    except _UsersCode:
        return None


def holds_users_code(tree: Any) -> bool:
    """Whether a pytree has a function or a class that is not ours."""
    return own_name(jax.tree.structure(tree)) is None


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
