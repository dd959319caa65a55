"""`jit` with the library's own cache of programs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from moeahv_jax._backend.scope import following_device, scoped, sharded_by_compiler
from moeahv_jax._cache.programs import recent_jit

T = TypeVar("T")


def scoped_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` for a way into the kernels. Arguments that are passed by name are static."""
    inner = sharded_by_compiler(following_device(function))

    @scoped
    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> T:
        return recent_jit(inner, arguments, static)(*arguments)

    return call
