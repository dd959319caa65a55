"""Telling the package's own code from a user's. Only the former can be known by its name."""

import enum
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding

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
