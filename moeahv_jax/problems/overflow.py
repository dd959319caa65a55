"""Finding integer overflow that changes the values of a JAX function.

Its trace is evaluated twice, and the second time every integer that has wrapped around is
scrambled. Comparing with a 64-bit run would not serve: JAX draws other random numbers there, and a
chaotic or stepped function differs by its rounding alone.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal

from moeahv_jax._backend.scope import mesh_of
from moeahv_jax._cache.recent import recall, remember
from moeahv_jax._cache.traces import equations, trace_of
from moeahv_jax._util.arrays import own_transfers
from moeahv_jax.problems.spaces import Binary, Bounded, Real, Space, Weights, parts_of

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
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
# Sums of smaller numbers need tens of thousands of terms to overflow.
_LARGE_TERM = 10**5
# The candidates that are tried, unless together they would take more than so many bytes.
_PROBES, _MOST_BYTES = 77, 1 << 28
_QUICKLY_COMPILED = {"xla_backend_optimization_level": 0}


def _is_signed(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.signedinteger)


def _on_integers(equation: Any, operations: dict[str, Any]) -> bool:
    return equation.primitive.name in operations and _is_signed(equation.outvars[0].aval)


def _may_overflow(jaxpr: Jaxpr, inputs: Sequence[Any]) -> bool:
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


def _step(equation: Any, inputs: list[Any], scramble: Array) -> list[Any]:
    name, params = equation.primitive.name, equation.params

    def inner(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
        return _evaluate(jaxpr, inputs, scramble)

    if name in _CALLS:
        return inner(params.get("jaxpr") or params["call_jaxpr"], *inputs)
    if name == "cond":
        branches = [lambda *a, b=b: inner(b, *a) for b in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name == "while":
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: inner(params["cond_jaxpr"], *inputs[:first], *carry)[0],
            lambda carry: inner(params["body_jaxpr"], *inputs[first:last], *carry),
            inputs[last:],
        )
    if name == "scan":
        first, last = _carry_of(params)

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = inner(params["jaxpr"], *inputs[:first], *carry, *row)
            return results[: last - first], results[last - first :]

        carry, rows = lax.scan(
            body, inputs[first:last], inputs[last:], params["length"], params["reverse"]
        )
        return [*carry, *rows]
    result = equation.primitive.bind(*inputs, **params)
    if not _on_integers(equation, _PRODUCTS | _SUMS):
        return list(result) if equation.primitive.multiple_results else [result]
    true = (_PRODUCTS | _SUMS)[name](*(jnp.asarray(a).astype(float) for a in inputs), **params)
    wrapped = jnp.abs(true) > 1.001 * float(jnp.iinfo(result.dtype).max)
    return [jnp.where(wrapped & scramble, result ^ (jnp.iinfo(result.dtype).max // 3), result)]


def _evaluate(jaxpr: Any, inputs: Sequence[Any], scramble: Array) -> list[Any]:
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip(jaxpr.constvars, constants, strict=False))
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _step(equation, [read(atom) for atom in equation.invars], scramble)
        values |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _probes(space: Space, count: int) -> list[Array]:
    """The leaves of random candidates, of which the first two are the corners of the space."""

    def with_corners(part: Space, x: Array) -> Array:
        if isinstance(part, Bounded) and not isinstance(part, Weights):
            return x.at[0].set(part.lower).at[1].set(part.upper)
        return x.at[0].set(True) if isinstance(part, Binary) else x

    leaves = jax.tree.leaves(space.sample(jax.random.key(0), count))
    return list(map(with_corners, parts_of(space), leaves))


def _overflows(jaxpr: Jaxpr, space: Space, params: Any, count: int) -> bool:
    def differs(space: Space, held: list[Any]) -> Array:
        inputs = [*_probes(space, count), jnp.zeros((count, 2), jnp.uint32)]  # And any key.
        own = zip(inputs, jaxpr.in_avals[: len(jaxpr.in_avals) - len(held)], strict=False)
        calls = [array.reshape(-1, *like.shape) for array, like in own]

        def values(scramble: Array) -> list[Array]:
            return lax.map(lambda x: _evaluate(jaxpr, x + held, scramble), calls)

        pairs = lax.map(values, jnp.array([False, True]))
        return ~jnp.stack([jnp.array_equal(a[0], a[1], equal_nan=True) for a in pairs]).all()

    key = "overflow", trace_of(jaxpr).digest()
    program = recall(key) or remember(key, jax.jit(differs, compiler_options=_QUICKLY_COMPILED))
    with jax.core.eval_context(), own_transfers(), jax.numpy_rank_promotion("allow"):
        return bool(jax.device_get(program(space, jax.tree.leaves(params))))


def check_overflow(name: str, jaxpr: Jaxpr, space: Space, params: Any, scratch: int) -> None:
    """Refuse a function whose values at the corners, or at a few candidates, rest on overflow."""
    count = _PROBES
    if count * scratch > _MOST_BYTES:
        if all(isinstance(part, Real) for part in parts_of(space)):
            return  # A large model multiplies integers only to index its arrays.
        stacked = jaxpr.out_avals[0].ndim > 1
        count = jaxpr.out_avals[0].shape[0] if stacked else 4
    try:
        may = _may_overflow(jaxpr, jax.tree.leaves((space, params))) and mesh_of(params).empty
        wrapped = may and _overflows(jaxpr, space, params, count)
    except Exception:  # A trace that cannot be followed must not refuse a right function.
        return
    if wrapped:
        wider = "" if jax.enable_x64.value else ", or enable x64 for 64-bit integers"
        raise ValueError(
            f"an integer overflows in {name!r} and wraps around. Convert whole variables first, as "
            f"in x.astype(float){wider}. A hash that is meant to wrap around can use uint32"
        )
