"""Immutable classes that are pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the structure: changing it compiles a new program."""
    return dataclasses.field(metadata={"static": True}, **options)


def saved_as(name: str) -> Any:
    """Mark a field whose arrays have another name in saved files."""
    return dataclasses.field(metadata={"saved_as": name})


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance with these fields, past the checks of its constructor."""
    node = object.__new__(cls)
    vars(node).update(fields)
    return node


def replace(node: T, **changes: Any) -> T:
    """A copy with some fields changed, past the checks of its constructor."""
    return assemble(type(node), **(vars(node) | changes))


def _is_written(method: Any) -> bool:
    """Whether a `__repr__` exists and is not one that `dataclasses` generated and wrapped."""
    return method is not None and not hasattr(method, "__wrapped__")


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, saved_as))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are leaves unless marked `static`.

    JAX rebuilds pytrees from placeholders and stacked leaves, so rebuilding skips the constructor.
    """
    own_init = "__init__" in vars(cls)
    own_repr = any(_is_written(vars(base).get("__repr__")) for base in cls.__mro__[:-1])
    cls = dataclasses.dataclass(frozen=True, eq=False, init=not own_init, repr=not own_repr)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    saved = {field.name: field.metadata.get("saved_as", field.name) for field in fields}
    keys = [jax.tree_util.GetAttrKey(saved[name]) for name in leaves]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in leaves], tuple([getattr(node, n) for n in fixed])

    def with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        return assemble(cls, **dict(zip(fixed + leaves, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


class _ByIdentity:
    """Makes an unhashable callable fit to be part of a pytree's structure."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function  # Under this name, `inspect` finds its signature.

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)

    def __hash__(self) -> int:
        return id(self.__wrapped__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.__wrapped__ is self.__wrapped__


def as_static(role: str, function: Any) -> Callable[..., Any]:
    """A user's function, fit for a static field."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, got {type(function).__name__}")
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function
