"""Telling whether saved values belong to a problem: by its fingerprint, or by evaluating again."""

import dataclasses
import functools
import hashlib
import json
import os
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._util.hashing import hash_of
from moeahv_jax._util.pytree import is_key, replace
from moeahv_jax.problems.evaluation import Evaluation, in_plain_containers
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import Memo, repaired
from moeahv_jax.problems.problem import Problem

_LISTED_VALUES = 16


def digest(content: Any) -> str:
    """A short hash of bytes, or of anything that JSON can hold."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:24]


def describe(value: Any) -> Any:
    """Settings as JSON, in part by name only. Fields that are None are left out."""
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if is_key(value):
        return describe(jax.random.key_data(value))
    if hasattr(type(value), "__array__") and not isinstance(value, type):
        if (array := np.asarray(value)).dtype.kind not in "biuf":
            return describe(array.tolist())
        array = np.asarray(value, "<f8")
        listed = array.size <= _LISTED_VALUES and np.isfinite(array).all()
        return array.tolist() if listed else f"array {array.shape} {digest(array.tobytes())}"
    if isinstance(value, dict):
        return {str(key): describe(part) for key, part in value.items() if part is not None}
    if isinstance(value, list | tuple):
        return [describe(part) for part in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return describe({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
    if isinstance(value, jax.tree_util.Partial) and not (value.args or value.keywords):
        return describe(value.func)
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, types.SimpleNamespace):
        return describe(vars(value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return getattr(value, "_description", getattr(value, "__name__", type(value).__name__))


def outline(problem: Problem) -> dict[str, Any]:
    """All that defines a problem except the code of its functions."""
    parts = {"name": problem.name, "space": problem.space, "params": problem.params}
    flags = problem.maximize if len(set(problem.maximize)) > 1 else problem.maximize[0]
    others = {"kind": str(problem.space._kind()), "constrained": problem.constraints is not None}
    # What a problem on the host learns from its evaluations must not change its outline.
    outputs = {"maximize": problem._maximized or flags, "has_aux": problem.has_aux or None}
    if not problem.host:
        outputs = outputs | {"maximize": flags, "objectives": problem.objective_names}
        outputs["aux"] = jax.tree.map(np.shape, in_plain_containers(problem._blank_aux(())))
    return describe(parts | others | outputs | {"host": problem.host})


def conventions(problem: Problem) -> tuple[str, Any]:
    """The precision, and how the functions' values are read."""
    reading = problem.equality_tolerance, problem.has_constraints, problem.noisy
    options = reading, problem.skip_infeasible
    return str(jax.dtypes.canonicalize_dtype(float)), options


class Identity(NamedTuple):
    """What is known of a problem, as it is now, without evaluating it."""

    fingerprint: str | None  # Values that were stored with it are the problem's. None matches none.
    pure: bool  # Whether it is JAX code without noise or callbacks, so that evaluating is harmless.
    calls_host: bool


def identity_of(problem: Problem) -> Identity:
    """A problem is known by its `version`, or else by its trace. Host code has no trace."""
    trace = None if problem.host else problem._trace()
    calls_host = trace is None or trace.calls_host
    pure = not calls_host and not problem.noisy
    if (code := problem.version) is None:
        if trace is None or trace.opaque:
            return Identity(None, pure, calls_host)
        code = trace.digest()
    try:
        params = hash_of(problem.params)
    except Exception:  # A user's object that cannot be pickled may raise anything.
        return Identity(None, pure, calls_host)
    parts = [outline(problem), conventions(problem), params, code]
    return Identity(digest(parts), pure, calls_host)


def ambiguous_fingerprints(
    problems: Sequence[Problem], fingerprints: Sequence[str | None]
) -> set[str | None]:
    """Those that different functions share, because their problems have one name and version."""
    first: dict[str | None, Any] = {}
    return {
        fingerprint
        for problem, fingerprint in zip(problems, fingerprints, strict=True)
        if problem.version is not None
        and first.setdefault(fingerprint, own := (problem._functions, problem.repair)) != own
    }


Values = tuple[np.ndarray, np.ndarray]  # Objectives and violation.

_values = backend_jit(Problem._values)


def _rounding(*arrays: Any) -> float:
    """The relative error by which two programs may differ in values of these types."""
    return 16 * max(float(np.finfo(a.dtype).eps) if a.dtype.kind == "f" else 0 for a in arrays)


def values_of(problem: Problem, x: Any, keys: Any, memo: Memo | None) -> Evaluation:
    """The values of candidates, in the user's signs, as NumPy arrays."""
    return (
        problem._values(x, keys, memo)
        if problem.host
        else jax.device_get(_values(problem, x, keys))
    )


@backend_jit
def _repaired_in_jax(problem: Problem, x: Any) -> tuple[Any, Any]:
    return problem._in_jax.repaired(x, problem.params)


def _needs_repair(problem: Problem, x: Any) -> bool:
    """Whether a stored stack was made with another repair than the problem's.

    Repairing it again is not harmless: that rounds anew, and a repair whose output was clipped
    moves a candidate every time.
    """

    def alike(first: Any, second: Any) -> bool:
        pairs = zip(*map(jax.tree.leaves, (first, second)), strict=True)
        return all(
            np.allclose(a, b, _rounding(np.float32(0)) * (a.dtype.kind == "f"), 0) for a, b in pairs
        )

    def repair(x: Any) -> tuple[Any, Any]:
        if problem.host and problem.repair is not None:
            with host_precision():
                return repaired(problem.repair, problem.space, problem.params, x), True
        return jax.device_get(_repaired_in_jax(problem, x))

    once, valid = repair(x)
    return not np.all(valid) or (not alike(x, once) and alike(once, repair(once)[0]))


def values_again(problem: Problem, x: Any, keys: Any, memo: Memo | None) -> Evaluation:
    """`values_of` a stack of individuals from an earlier run."""
    if problem.repair is not None and not _needs_repair(problem, x):
        problem = replace(problem, repair=None)
    return values_of(problem, x, keys, memo)


def agree(stored: Values, fresh: Values, tolerance: float = 0.0) -> np.ndarray:
    """The rows that are alike in feasibility, and equal but for rounding or a relative error."""
    tolerance = max(tolerance, _rounding(stored[0], fresh[0]))

    def close(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        # A value near 0 may be a difference of larger ones, and is as inexact as those.
        usual = np.median(np.where(np.isfinite(new), np.abs(new), 0), axis=range(stored[1].ndim))
        return np.isclose(old, new, tolerance, tolerance * usual, equal_nan=True)

    failed = np.isinf(stored[1]) & ~(np.isfinite(fresh[0]).all(axis=-1) & np.isfinite(fresh[1]))
    alike = close(stored[1], fresh[1]) & ((stored[1] == 0) == (fresh[1] == 0))
    return close(stored[0], fresh[0]).all(axis=-1) & (failed | alike)
