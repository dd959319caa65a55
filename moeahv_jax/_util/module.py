"""The base of algorithms and operators: a class that is a frozen pytree of its annotated fields."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, dataclass_transform

import jax
import numpy as np

from moeahv_jax._util.pytree import as_static, pytree, static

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
