"""Finding integer overflow in a JAX function, by doing its integer arithmetic in floats as well."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal

from moeahv_jax._cache.traces import equations, trace_of

_PRODUCTS: dict[str, Any] = {
    "mul": lambda a, b, **_: a * b,
    "square": lambda a: a * a,
    "integer_pow": lambda a, y: a**y,
    "reduce_prod": lambda a, axes, **_: a.prod(axes),
    "cumprod": lax.cumprod,
    "shift_left": lambda a, b: a * 2**b,
    "dot_general": lambda a, b, dimension_numbers, **_: lax.dot_general(a, b, dimension_numbers),
}
_SUMS: dict[str, Any] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "reduce_sum": lambda a, axes, **_: a.sum(axes),
    "cumsum": lax.cumsum,
}
# Sums of smaller numbers need tens of thousands of terms to overflow.
_LARGE_TERM = 10**5


def _is_signed(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.signedinteger)


def _on_integers(equation: Any, operations: dict[str, Any]) -> bool:
    return equation.primitive.name in operations and _is_signed(equation.outvars[0].aval)


def may_overflow(jaxpr: Jaxpr, inputs: Sequence[Any]) -> bool:
    """Whether a trace multiplies integers, or adds them while it holds large ones."""
    steps = list(equations(jaxpr))
    if any(_on_integers(step, _PRODUCTS) for step in steps):
        return True
    if not any(_on_integers(step, _SUMS) for step in steps):
        return False
    numbers = [atom.val for step in steps for atom in step.invars if isinstance(atom, Literal)]
    arrays = *numbers, *trace_of(jaxpr).constants, *inputs
    held = (array if hasattr(array, "dtype") else np.asarray(array) for array in arrays)
    whole = (np.asarray(array, float) for array in held if _is_signed(array))
    return any(np.abs(array).max(initial=0) > _LARGE_TERM for array in whole)


def _carry_of(scan: dict[str, Any]) -> tuple[int, int]:
    """Where a scan's carry begins and ends among its inputs. JAX has two ways to say that."""
    if "num_carry" in scan:
        constants, carry = scan["num_consts"], scan["num_carry"]
    else:
        constants, carry, _ = map(len, scan["ft_in"].unpack())
    return constants, constants + carry


def _step(equation: Any, inputs: list[Any]) -> tuple[list[Any], Any]:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "closed_call", "custom_jvp_call"):
        return evaluate_watched(params.get("jaxpr") or params["call_jaxpr"], inputs)
    if name == "cond":
        branches = [lambda *a, b=b: evaluate_watched(b, a) for b in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name == "scan":
        first, last = _carry_of(params)

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
            results, wrapped = evaluate_watched(params["jaxpr"], [*inputs[:first], *carry, *row])
            return results[: last - first], (results[last - first :], wrapped)

        carry, (rows, wrapped) = lax.scan(
            body, inputs[first:last], inputs[last:], params["length"], params["reverse"]
        )
        return [*carry, *rows], wrapped.any()
    results = equation.primitive.bind(*inputs, **params)
    results = list(results) if equation.primitive.multiple_results else [results]
    if not _on_integers(equation, _PRODUCTS | _SUMS):
        return results, False
    true = (_PRODUCTS | _SUMS)[name](*(jnp.asarray(a).astype(float) for a in inputs), **params)
    return results, (jnp.abs(true) > 1.001 * float(jnp.iinfo(results[0].dtype).max)).any()


def evaluate_watched(jaxpr: Jaxpr, inputs: Sequence[Any]) -> tuple[list[Any], Array]:
    """The results of a trace, and whether a signed integer wrapped around on the way."""
    values = dict(zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=False))
    values |= zip(jaxpr.jaxpr.invars, inputs, strict=True)
    wrapped = jnp.bool_(False)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    with jax.numpy_rank_promotion("allow"):
        for equation in jaxpr.eqns:
            results, own = _step(equation, [read(atom) for atom in equation.invars])
            values |= zip(equation.outvars, results, strict=True)
            wrapped |= own
    return [read(atom) for atom in jaxpr.jaxpr.outvars], wrapped
