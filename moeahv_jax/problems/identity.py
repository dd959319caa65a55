"""Telling whether saved values belong to a problem, or to an algorithm."""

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

from moeahv_jax._util.hashing import hash_of
from moeahv_jax._util.random import is_key
from moeahv_jax.problems.auxiliary import in_plain_containers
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
    data = hash_of(outline(problem), *conventions(problem), problem.params)
    return Identity(digest([data, code]), pure, calls_host)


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
