"""Arrays of NumPy or of JAX, for code that must not import JAX before it is needed."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

_in_numpy = ContextVar("in_numpy", default=False)
in_numpy = _in_numpy.get


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if in_numpy() else importlib.import_module("jax.numpy"), name)


if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import Array
else:
    # `xp` is `numpy` within `in_numpy_backend`, and otherwise `jax.numpy`.
    xp, Array = _Namespace(), type("Array", (), {"__module__": "jax"})

Values = Array | np.ndarray | Sequence[Any]
Flags = bool | Array | np.ndarray | Sequence[bool]
Numbers = Array | np.ndarray  # NumPy's from the drivers, and JAX's from pure functions.
Scalar = float | Array  # It may be traced.
# Candidates going in: a stack of them or a single one, in a dict if the space is one.
Candidates = Values | Mapping[str, Any]
# Arrays in any nesting. Candidates come out as one array, or as a dict if the space is one.
PyTree: TypeAlias = Any

__all__ = ["Array", "xp"]


@contextlib.contextmanager
def in_numpy_backend() -> Iterator[None]:
    """Kernels called here run at once in NumPy, as silent about infinities as XLA is."""
    token = _in_numpy.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _in_numpy.reset(token)


def own_transfers() -> contextlib.AbstractContextManager[Any]:
    """Moving arguments between the host and a device is our job, whatever the user's guard."""
    jax = sys.modules.get("jax")
    return contextlib.nullcontext() if jax is None else jax.transfer_guard("allow")


def is_jax_array(value: Any) -> bool:
    """Whether a value is a JAX array or a tracer. There are none until JAX is imported."""
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def is_masked_array(value: Any) -> bool:
    """Whether a value is one of NumPy's masked arrays, whose module is slow to import."""
    return isinstance(value, getattr(sys.modules.get("numpy.ma"), "MaskedArray", ()))


def is_traced(*values: Any) -> bool:
    """Whether any value holds a JAX tracer, and so cannot be inspected."""
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(values))


def held_fixed(tree: Any) -> Any:
    """A pytree whose traced leaves have no derivative."""
    import jax

    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def is_floating(dtype: Any) -> bool:
    """Whether a dtype is a float, which bfloat16 is to JAX and not to NumPy."""
    jnp = sys.modules.get("jax.numpy", np)
    return dtype.kind == "f" or jnp.issubdtype(dtype, np.floating)


def in_jax(module: str, name: str) -> Callable[..., Any]:
    """A function of a module that imports JAX, which is left until the first call."""
    found = functools.cache(lambda: getattr(importlib.import_module(module), name))
    return lambda *arguments, **options: found()(*arguments, **options)


def _hides_values(values: Any) -> bool:
    """Whether any is masked, which NumPy would forget as it makes an array of a list."""
    if isinstance(values, list | tuple):
        return bool(values) and not np.isscalar(values[0]) and any(map(_hides_values, values))
    return is_masked_array(values) and np.ma.is_masked(values)


def as_array(name: str, values: Any) -> Any:
    """`values` as a real array. Host data stays on the host, at its own precision."""
    if "numpy.ma" in sys.modules and _hides_values(values):
        raise ValueError(f"{name} has masked values, and can have none; leave their rows out")
    values = values.data if is_masked_array(values) else values
    if not (isinstance(values, np.ndarray) or is_jax_array(values)):
        try:
            values = xp.asarray(values) if is_traced(values) else np.asarray(values)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array") from error
    if values.dtype.kind not in "biuf" and not is_floating(values.dtype):
        raise TypeError(f"{name} must hold real numbers, got dtype {values.dtype}")
    return values
