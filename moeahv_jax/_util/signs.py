"""Maximised objectives: the user's flags, and the one place where signs change."""

from typing import Any

import numpy as np

from moeahv_jax._util.arrays import Flags, as_array, is_jax_array, is_traced, xp


def as_maximize(maximize: Flags, n_obj: int) -> Any:
    """`maximize` as one flag per objective."""
    flags = as_array("maximize", maximize)
    if flags.dtype != bool:
        raise TypeError(f"maximize must be True, False or one of them per objective: {maximize!r}")
    if flags.shape not in ((), (n_obj,)):
        raise ValueError(f"maximize has shape {flags.shape}, but there are {n_obj} objectives")
    return for_each_objective(flags, n_obj)


def for_each_objective(value: Any, m: int) -> Any:
    return (xp if is_traced(value) else np).full(m, value)


def flip(values: Any, maximize: Any) -> Any:
    """Negate the maximised objectives: from the user's signs to minimisation, or back."""
    numpy = xp if is_jax_array(values) or is_traced(maximize) else np
    return numpy.where(numpy.broadcast_to(numpy.asarray(maximize), values.shape), -values, values)
