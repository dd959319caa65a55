"""What a user's function can reach: its constants, its variables, and the functions among those."""

import collections
import gc
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any

_MOST_VALUES, _MOST_OF_ONE = 2000, 100


def _is_library(function: types.FunctionType) -> bool:
    top, file = str(function.__module__).partition(".")[0], function.__code__.co_filename
    installed = "site-packages" in file or "dist-packages" in file
    return installed or top in sys.stdlib_module_names


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names_in(constant) if isinstance(constant, types.CodeType) else ()


def _parts_of(value: Any) -> list[Any]:
    if isinstance(value, types.CodeType):
        return list(value.co_consts)
    if isinstance(value, types.FunctionType):
        held = [*(value.__closure__ or ()), value.__defaults__, vars(value)]
        if _is_library(value):  # It may be a wrapper around the user's function.
            return held
        return [value.__code__, *held, *map(value.__globals__.get, _names_in(value.__code__))]
    if isinstance(value, types.ModuleType):
        return []
    if isinstance(value, type):
        return [f for f in vars(value).values() if isinstance(f, types.FunctionType)]
    if isinstance(value, list | tuple | dict):
        return list(
            itertools.islice(value.values() if type(value) is dict else value, _MOST_OF_ONE)
        )
    return gc.get_referents(value)[:_MOST_OF_ONE]


def reachable(*functions: Any) -> Iterator[Any]:
    """The nearest values first, and no more than are found in a few milliseconds."""
    waiting, seen = collections.deque(functions), dict[int, Any]()
    while waiting and len(seen) < _MOST_VALUES:
        if id(value := waiting.popleft()) not in seen:
            yield seen.setdefault(id(value), value)
            waiting += _parts_of(value)
