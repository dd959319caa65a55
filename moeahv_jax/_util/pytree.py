"""Immutable classes that are pytrees, and `Module`, the base of algorithms and operators."""

import dataclasses
import functools
import inspect
import re
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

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


def leaves_of(arguments: Sequence[Any]) -> list[Any]:
    """`jax.tree.leaves`. Those of a `Module` are kept, as Python is slow to find them."""
    leaves = []
    for part in arguments:
        if not isinstance(part, Module):
            leaves += _flatten(part)[0]
        else:
            leaves += _known_leaves.get(part) or _known_leaves.setdefault(part, _flatten(part)[0])
    return leaves


def is_key(value: object) -> bool:
    """Whether a value is a typed JAX key, or an array of them."""
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


_flatten = jax.tree_util.tree_flatten
_known_leaves: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()
_STATIC_TYPES = {"int", "str", "bool", "tuple"}
_SPELLING = {"class", "typing", "Optional", "Union", "None", "NoneType"}


def _is_static(annotation: object) -> bool:
    words = set(re.findall(r"\w+", str(annotation))) - _SPELLING
    return "Literal" in words or (bool(words - {"tuple"}) and words <= _STATIC_TYPES)


def as_pytree(role: str, function: Any) -> Callable[..., Any]:
    """A user's function as a pytree. One that is a pytree already keeps its leaves."""
    if callable(function) and not jax.tree_util.all_leaves([function]):
        return function
    return jax.tree_util.Partial(as_static(role, function))


def _declare_fields(cls: type) -> None:
    """Sizes and choices become static, and all fields but `pop_size` are passed by name."""
    annotations = {"name": str, **inspect.get_annotations(cls)}
    cls.__annotations__ = annotations
    if "name" not in vars(cls):
        cls.name = cls.__name__  # type: ignore[attr-defined]
    if "pop_size" in vars(cls):
        annotations.setdefault("pop_size", int)
    for name, annotation in annotations.items():
        default = vars(cls).get(name, dataclasses.MISSING)
        if "ClassVar" not in str(annotation) and not isinstance(default, dataclasses.Field):
            options: dict[str, Any] = {"kw_only": name != "pop_size"}
            if default is not dataclasses.MISSING:  # An array may be a default, so none is hashed.
                plain = isinstance(default, int | float | str | None)
                options |= (
                    {"default": default} if plain else {"default_factory": lambda d=default: d}
                )
            setattr(cls, name, (static if _is_static(annotation) else dataclasses.field)(**options))


@dataclass_transform(frozen_default=True, eq_default=False, kw_only_default=True)
class Module:
    """Fields that are annotated `int`, `str` or `bool` are static, and the others are leaves."""

    name: str

    def __init_subclass__(cls, *, declared: bool = False) -> None:
        if "__init__" in vars(cls):
            raise TypeError(
                f"{cls.__name__} must not have an __init__; declare its settings as annotated "
                "fields, such as `rate: float = 0.1`"
            )
        if not declared:
            _declare_fields(cls)
        pytree(cls)
        generated = cls.__init__

        @functools.wraps(generated)
        def init(self: Module, *arguments: Any, **options: Any) -> None:
            generated(self, *arguments, **options)
            self._check_fields()

        cls.__init__ = init  # type: ignore[method-assign, assignment]

    def _check_fields(self) -> None:
        """Check the fields, and make pytrees of the functions among them."""
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                continue
            if callable(value):
                vars(self)[field.name] = as_pytree(field.name, value)
            elif any(isinstance(leaf, str) for leaf in jax.tree.leaves(value)):
                raise TypeError(f"{field.name} holds text, so it must be annotated as str")

    def _parts(self) -> list["Module"]:
        """The operators and algorithms in its fields."""
        nodes = jax.tree.leaves(self, lambda node: node is not self and isinstance(node, Module))
        return [node for node in nodes if isinstance(node, Module)]

    def has_costly_step(self, n_obj: int) -> bool:
        """Whether its work takes milliseconds even for a small population."""
        return any(part.has_costly_step(n_obj) for part in self._parts())

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, functools.partial):
                return getattr(value.func, "__name__", repr(value.func))
            return f"<array {value.shape}>" if np.ndim(getattr(value, "T", 0)) else repr(value)

        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        parts = (f"{k}={shown(v)}" for k, v in values if v is not None and k != "name")
        return f"{self.name}({', '.join(parts)})"
