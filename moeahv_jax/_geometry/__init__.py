"""The geometry of one minimised set, written once for every device and for NumPy."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from moeahv_jax._util.arrays import in_jax, in_numpy

P = ParamSpec("P")
T = TypeVar("T")


def with_derivative_rule(function: Callable[P, T]) -> Callable[P, T]:
    """NumPy runs the function as it stands. JAX runs its namesake in `derivatives.py`."""
    ruled = in_jax(f"{__name__}.derivatives", function.__name__)

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return (function if in_numpy() else ruled)(*arguments, **options)

    return call
