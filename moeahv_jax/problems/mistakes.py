"""Mistakes in a problem's functions and `params` that would give wrong results in silence."""

import contextlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.checks import MOST_OBJECTIVES, check_count
from moeahv_jax._util.objective_names import OtherObjectives

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SIGNS_OF_A_STACK = re.compile(
    r"too many indices|axis 1 is out of bounds|tuple index out of range|expected 2D array"
    r"|not enough values to unpack \(expected 2, got 1\)",
    re.I,
)


class NeedsStack(IndexError, ValueError):
    """A function has indexed one candidate as if it were a stack."""


@contextlib.contextmanager
def explaining(role: str, traced: bool, stacked: bool) -> Iterator[None]:
    """Turn the errors of a function that is written for another kind of call into the remedy."""
    try:
        yield
    except (*_NOT_TRACEABLE, ValueError, TypeError, IndexError) as error:
        if not stacked and role != "repair" and _SIGNS_OF_A_STACK.search(str(error)):
            raise NeedsStack(
                f"{error}. The {role} get one candidate; for a stack of them, pass vectorized=True"
            ) from error
        causes = (error, error.__cause__, error.__context__)
        plain = any(isinstance(c, _NOT_TRACEABLE) for c in causes) or "immutable" in str(error)
        if not (traced and plain):
            raise
        raise TypeError(
            f"JAX cannot trace the {role} ({type(error).__name__}): write them with jax.numpy, "
            "or pass host=True to run them on the host as plain Python"
        ) from error


def check_objectives_shape(shape: tuple[int, ...], stated: int | None) -> int:
    """The number of objectives, from the shape of one candidate's."""
    if len(shape) != 1 or shape[0] < 2 or stated not in (None, shape[0]):
        wanted = stated if stated and len(shape) < 2 else "two or more"
        hint = "; a function of a stack needs vectorized=True, and a pair has_constraints=True"
        raise OtherObjectives(
            f"objectives must map one candidate to {wanted} values, "
            f"got shape {shape}{hint * (len(shape) > 1)}"
        )
    return check_count("the number of objectives", shape[0], 2, MOST_OBJECTIVES)


def check_rows(shape: tuple[int, ...], count: int) -> None:
    """Refuse vectorized objectives that have no row for each of `count` candidates."""
    if len(shape) != 2 or shape[0] != count:
        raise ValueError(
            f"vectorized objectives must map {count} candidates to as many rows, got shape "
            f"{shape}; join columns with stack(columns, axis=-1)"
        )


def check_takes_key(function: Any) -> None:
    """Refuse a noisy function that has no place for its key."""
    with contextlib.suppress(ValueError):  # Not every callable has a signature.
        try:
            inspect.signature(function).bind_partial(key=None)
        except TypeError:
            raise TypeError("with noisy=True, the objectives must take an argument `key`") from None


def constraint_values(role: str, returned: Any) -> list[Any]:
    """The numbers and arrays that constraints have returned. Flags would mean their opposite."""
    if returned is None:
        raise TypeError(f"the {role} must return numbers, or NaN on failure; got None")
    leaves = jax.tree.leaves(returned)
    if any(getattr(leaf, "dtype", type(leaf)) == bool for leaf in leaves):  # noqa: E721
        wanted, sign = ("0", "==") if role == "equalities" else ("at most 0", "<=")
        raise TypeError(
            f"the {role} return True or False, and True would count as a violation of 1; "
            f"return numbers that are {wanted} where a candidate is feasible: "
            f"for x[0] {sign} 0.3, write x[0] - 0.3"
        )
    return leaves


def check_params(params: Any) -> None:
    """Refuse what JAX cannot hold."""
    for leaf in (leaf for leaf in jax.tree.leaves(params) if not isinstance(leaf, jax.Array)):
        if (array := np.asarray(leaf)).dtype.kind not in "biufc":
            raise TypeError(f"params must hold only numbers and arrays, got {leaf!r}")
        held = jax.dtypes.canonicalize_dtype(array.dtype)
        if array.dtype.kind in "iu" and held != array.dtype and (array.astype(held) != array).any():
            raise ValueError(
                f"params hold the integer {np.abs(array).max():,}, which overflows {held}; "
                "enable x64, or pass it as a float"
            )
