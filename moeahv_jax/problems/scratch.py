"""The memory that one evaluation takes, from which follows how many go at once."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from moeahv_jax._backend.chunks import scratch_budget
from moeahv_jax._backend.device import capacity, per_backend

# What the arrays of a chunk of candidates may take on a CPU, where more is only slower.
_CPU_BYTES = 64 << 20


def _bytes(variable: Any) -> int:
    itemsize = getattr(getattr(variable.aval, "dtype", None), "itemsize", 0)
    return math.prod(getattr(variable.aval, "shape", ())) * itemsize


def _nested_bytes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return max(map(_nested_bytes, value), default=0)
    return live_bytes(value) if hasattr(value, "eqns") else 0


def live_bytes(jaxpr: Any, own_inputs: int | None = None) -> int:
    """The most bytes at one time in arrays that are computed from the first inputs, or from any.

    It is as if the compiler fused nothing. Data that all candidates share does not count.
    """
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = [[v for v in one.invars if not isinstance(v, Literal)] for one in jaxpr.eqns]
    last_use = {variable: k for k, used in enumerate(inputs) for variable in used}
    live, total, peak = dict.fromkeys(jaxpr.invars[:own_inputs], 0), 0, 0
    for k, (equation, used) in enumerate(zip(jaxpr.eqns, inputs, strict=True)):
        if not any(variable in live for variable in used):
            continue
        live |= (new := {variable: _bytes(variable) for variable in equation.outvars})
        made = sum(new.values())
        peak = max(peak, total + max(made, _nested_bytes(list(equation.params.values()))))
        total += made - sum(live.pop(v, 0) for v in used if last_use[v] == k)
    return peak


def chunk_size(scratch: int) -> int:
    """How many candidates are evaluated at once, if each takes so many bytes."""
    return max(1, per_backend(cpu=_CPU_BYTES, accelerator=scratch_budget()) // max(scratch, 1))


def check_one_fits(scratch: int, evaluate: Callable[..., Any], stacks: Any, params: Any) -> None:
    """Refuse `evaluate(*stacks, params)` if even stacks of one row are beyond the device."""
    if scratch <= (memory := capacity()) or not jax.sharding.get_abstract_mesh().empty:
        return
    # The estimate knows nothing of fusion, so the compiler has the last word.
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape[1:]), a.dtype), stacks)
    shared = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), params)
    sizes = jax.jit(evaluate).lower(*one, shared).compile().memory_analysis()
    if sizes is not None and sizes.temp_size_in_bytes > memory:
        raise ValueError(
            f"evaluating one candidate needs {sizes.temp_size_in_bytes / 1e9:,.1f} GB of memory, "
            f"and the device has {memory / 1e9:,.1f} GB; make the objectives' arrays smaller, "
            "as by minibatches or jax.lax.map"
        )
