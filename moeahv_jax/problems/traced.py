"""Evaluation of functions that are written in JAX, in chunks that fit the memory."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Literal

from moeahv_jax._backend.chunks import in_chunks, scratch_budget
from moeahv_jax._backend.control import select
from moeahv_jax._backend.device import capacity, per_backend
from moeahv_jax._backend.scope import on_users_mesh
from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.objectives import Names, in_order
from moeahv_jax.problems.evaluation import AuxForm, form_of
from moeahv_jax.problems.functions import Function, Functions, Invocation, Simulation
from moeahv_jax.problems.spaces import Space, candidate_like, real_parts

# Stacks of these lengths are traced. The second serves where the first could be taken for a width.
STACK_LENGTHS = (7, 11)


class Traced(NamedTuple):
    """A JAX problem's functions, and their space."""

    functions: Functions
    repair: Function | None
    vectorized: bool
    space: Space
    scratch: int  # What `scratch_of` has found.
    names: Names | None  # What `outputs` has found, as is the next.
    aux_form: AuxForm | None

    def _repair_one(self, x: PyTree, params: PyTree) -> PyTree:
        assert self.repair is not None
        new = Invocation(jnp, self.space._for_users(x), params, None, ()).of("repair", self.repair)
        try:
            new = self.space._from_users("repair's result", new)
            new = jax.tree.map(lambda _, part: jnp.asarray(part), x, new)
        except (TypeError, ValueError):
            new = None
        if (got := jax.tree.map(jnp.shape, new)) != (wanted := jax.tree.map(jnp.shape, x)):
            raise ValueError(f"repair must return a candidate of shape {wanted}, got {got}")
        return new

    def repaired(self, x: PyTree, params: PyTree) -> tuple[PyTree, Array]:
        """A stack, repaired and clipped; and where that has given a candidate of the space."""
        new = on_users_mesh(jax.vmap(self._repair_one, (0, None)))(x, params)
        valid = self.space._contains(new := self.space._clip(new))
        typed = jax.tree.map(lambda part, old: part.astype(old.dtype), new, x)
        return jax.vmap(select)(valid, typed, x), valid

    def _call(self, x: PyTree, words: Any, params: PyTree) -> Invocation:
        stack = jax.tree.leaves(x)[0].shape[:1] if self.vectorized else ()
        key = None
        if words is not None:
            key = jax.random.wrap_key_data(words[0] if stack else words, impl="threefry2x32")
        return Invocation(jnp, self.space._for_users(x), params, key, stack)

    def _of_call(self, x: PyTree, words: Any, params: PyTree, objectives: bool = True) -> list[Any]:
        """The objectives, the violation and the aux."""
        call = self._call(x, words, params)
        f, violation, aux, names = (
            self.functions.simulate(call) if objectives else Simulation(None, 0)
        )
        if aux is not None and self.aux_form is not None:
            aux = jax.tree.map(lambda a, like: a.astype(like.dtype), aux, self.aux_form.like())
        f = in_order(f, names, self.names)
        return [f, violation + self.functions.separate_violation(call), aux]

    def _each(self, objectives: bool) -> Function:
        """`_of_call` for a stack."""

        def of_call(*arguments: Any) -> list[Any]:
            return self._of_call(*arguments, objectives=objectives)  # type: ignore[misc]

        return of_call if self.vectorized else jax.vmap(of_call, (0, 0, None))

    def _in_chunks(self, each: Function, x: PyTree, keys: Any, params: PyTree, scratch: int) -> Any:
        check_one_fits(scratch, each, (x, keys), params)
        return in_chunks(
            lambda *chunk: on_users_mesh(each)(*chunk, params),
            (x, keys),
            chunk_size(scratch),
            large=True,
        )

    def values(self, x: PyTree, keys: Any, params: PyTree, objectives: bool) -> list[Any]:
        """`_of_call` for a stack, a chunk at a time. The violation alone needs no `objectives`."""
        return self._in_chunks(self._each(objectives), x, keys, params, self.scratch)

    def jacobians(self, x: PyTree, keys: Any, params: PyTree, m: int) -> list[Any]:
        """`values`, and the gradient of each objective and, with constraints, of the violation."""

        def of_chunk(x: PyTree, keys: Any, params: PyTree) -> list[Any]:
            def of_reals(reals: PyTree) -> tuple[list[Any], PyTree]:
                whole = jax.tree.map(lambda part, real: part if real is None else real, x, reals)
                *values, aux = self._each(True)(whole, keys, params)
                return values, aux

            values, pull_back, aux = jax.vjp(of_reals, real_parts(x), has_aux=True)

            def row(weights: Array) -> PyTree:
                shares = weights[None, :m], weights[m]
                pairs = zip(shares, values, strict=True)
                return pull_back([share + jnp.zeros_like(like) for share, like in pairs])[0]

            # Candidates are independent, so one backward pass gives a row of each one's Jacobian.
            count = m + self.functions.is_constrained
            return [*values, aux, jax.vmap(row, out_axes=1)(jnp.eye(count, m + 1))]

        # A backward pass keeps the arrays of the forward one, and has its own for each row.
        return self._in_chunks(of_chunk, x, keys, params, (m + 3) * self.scratch)

    def scratch_of(self, jaxpr: Jaxpr) -> int:
        """About the bytes that one candidate takes in that trace."""
        own = len(jax.tree.leaves(candidate_like(self.space))) + self.functions.noisy
        return live_bytes(jaxpr, own) // (jaxpr.in_avals[0].shape[0] if self.vectorized else 1)

    def _abstract_call(self, *stack: int) -> tuple[PyTree, Any]:
        """The shapes of a call's candidates, and of the words of its key."""
        like = candidate_like(self.space)
        x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(stack + a.shape, a.dtype), like)
        words = jax.ShapeDtypeStruct((*stack, 2), jnp.uint32) if self.functions.noisy else None
        return x if stack else like, words

    def outputs(self, params: PyTree) -> tuple[Names | None, AuxForm | None]:
        """The names of the objectives, in the order in which the user wrote them, and the aux."""
        stack, found = STACK_LENGTHS[: self.vectorized], list[Simulation]()

        def trace(functions: Functions) -> PyTree:
            def aux_of(*arguments: Any) -> PyTree:
                found.append(functions.simulate(self._call(*arguments)))
                return found[-1].aux

            return jax.eval_shape(aux_of, *self._abstract_call(*stack), params)

        aux, objectives = trace(self.functions), self.functions.objectives
        if found[-1].names and isinstance(objectives, jax.stages.Wrapped):
            # `jit` has sorted the keys, so the function within it is asked.
            inner = inspect.unwrap(objectives, stop=lambda f: not isinstance(f, jax.stages.Wrapped))
            trace(self.functions._replace(objectives=inner))
        return found[-1].names, form_of(aux, len(stack))

    def jaxpr(self, params: PyTree) -> Jaxpr:
        """The trace of one call of each function, with what they read at this moment."""

        def everything(x: PyTree, words: Any, params: PyTree) -> list[Any]:
            if self.repair is None:
                return self._of_call(x, words, params)
            each = jax.vmap(self._repair_one, (0, None)) if self.vectorized else self._repair_one
            return [*self._of_call(x, words, params), each(x, params)]

        def for_stack(*stack: int) -> Jaxpr:
            return jax.make_jaxpr(everything)(*self._abstract_call(*stack), params)

        if not self.vectorized:
            return for_stack()
        jaxpr = for_stack(STACK_LENGTHS[0])
        square = jaxpr.out_avals[0].shape[1] == STACK_LENGTHS[0]
        return for_stack(STACK_LENGTHS[1]) if square else jaxpr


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
