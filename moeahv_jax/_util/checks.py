"""Checks of arguments, whose errors name the cause; and warnings and notes."""

import difflib
import inspect
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from moeahv_jax._util.arrays import is_jax_array, is_traced
from moeahv_jax._util.parallel import is_leader

# Code is written out for each objective, and the smallest population holds two candidates.
MOST_OBJECTIVES, MOST_VARIABLES = 1000, 50_000_000
LARGEST_COUNT = 2**31 - 1
_EXAMPLES = {"problem": 'get_problem("dtlz2") or Problem(...)', "algorithm": "moea_hv()"}

T = TypeVar("T")


def check_count(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    """`value` as an int from `minimum` to `maximum`."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it must be a plain integer, not a traced value")
    is_array = (is_jax_array(value) or isinstance(value, np.ndarray)) and value.ndim == 0
    number = value.item() if is_array else value
    if isinstance(number, bool) or not isinstance(number, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    if maximum is not None and int(number) > maximum:
        raise ValueError(f"{name} is limited to {maximum:,}, got {number:,}")
    return int(number)


def check_population_size(pop_size: int, n_var: int) -> None:
    """Survival compares all pairs, and a step holds several copies of the population."""
    if pop_size > 50_000 or pop_size * n_var > 2 * MOST_VARIABLES:
        raise ValueError(
            f"pop_size is limited to 50,000 and pop_size * n_var to {2 * MOST_VARIABLES:,}; "
            f"got {pop_size:,} and {n_var:,} variables"
        )


def _as_number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}")
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, got shape {array.shape}; to sweep it, "
            "hand minimize a list of algorithms or build the algorithm inside jax.vmap"
        )
    return float(array)


def check_positive(name: str, value: Any) -> Any:
    """`value` as a finite positive float. Traced values pass unchecked."""
    if is_traced(value):
        return value
    if not 0 < (number := _as_number(name, value)) < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return number


def check_within(name: str, value: Any, least: float, most: float = np.inf) -> Any:
    """`value` as a finite float between two limits. Traced values pass unchecked."""
    if is_traced(value):
        return value
    if not (least <= (number := _as_number(name, value)) <= most and number < np.inf):
        limits = f"from {least} to {most}" if most < np.inf else f"finite and at least {least}"
        raise ValueError(f"{name} must be {limits}, got {value}")
    return number


def check_choice(kind: str, name: Any, known: Collection[str]) -> str:
    """`name` if it is known; the error suggests the nearest known name."""
    if isinstance(name, str) and name in known:
        return name
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {kind} {name!r}{hint} (known: {', '.join(known)})")


def check_key(key: Any) -> Any:
    """`key` if it is one JAX random key, of the new kind or the old."""
    import jax

    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape in ((2,), (4,))):
        got = repr(key) if shape is None else f"{dtype} of shape {shape}"
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {got}")
    return key


_PACKAGE = str(Path(__file__).parents[1])


def quoted(names: Iterable[str]) -> str:
    """Names for a message, each once."""
    return ", ".join(map(repr, dict.fromkeys(names)))


def warn(message: str) -> None:
    """A warning that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def note(message: str) -> None:
    """A line on standard error about something that is no mistake."""
    if is_leader():
        print(f"# {message}", file=sys.stderr)


def check_type(value: Any, kind: type[T]) -> T:
    """`value` if it is a problem, or an algorithm."""
    if not isinstance(value, kind):
        role = kind.__name__.lower()
        raise TypeError(f"{role} must be one such as {_EXAMPLES[role]}, got {value!r}")
    return value
