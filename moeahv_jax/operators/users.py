"""Users' code in the place of ours. Bounds, feasibility and failures remain the library's job."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.control import select
from moeahv_jax._backend.indexing import invert, take
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import positions
from moeahv_jax._backend.scope import on_users_mesh
from moeahv_jax._backend.sorting import stable_rank
from moeahv_jax._cache.recent import recall, remember
from moeahv_jax._cache.traces import trace_of
from moeahv_jax._cache.users_code import check_repeatable, holds_users_code
from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.pytree import Module, as_pytree, replace
from moeahv_jax.operators.base import Crossover, Mutation, Selection, Survival
from moeahv_jax.operators.population import Population, extent, merge
from moeahv_jax.problems.spaces import Space

T = TypeVar("T", bound=Module)


def check_users_code(role: str, function: Any, call: Callable[[Any], Any]) -> None:
    """Refuse a function with its own random numbers. `call` gives it its arguments.

    That takes two more traces, so code that has passed is not checked again.
    """
    if type(function) is jax.tree_util.Partial and not (function.args or function.keywords):
        function = function.func
    source = function
    while hasattr(source, "func"):
        source = source.func
    source = inspect.unwrap(source)
    key: Any = "repeatable", getattr(source, "__code__", type(source))

    def outcome(function: Any) -> str:
        # A new lambda each time, since JAX would keep the trace of the same one.
        return trace_of(jax.make_jaxpr(lambda: call(function))()).digest()

    if not recall(key):
        check_repeatable(role, "draw with jax.random from its `key`", outcome, function)
        remember(key, True)


def call_users(role: str, function: Callable[..., Any], key: Key, *arguments: Any) -> Any:
    """A user's function of a key and some arrays."""
    key = random.as_jax_key(key)
    check_users_code(role, function, lambda function: on_users_mesh(function)(key, *arguments))
    return on_users_mesh(function)(key, *arguments)


def penalised(population: Population) -> Population:
    """The population with finite objectives, in which less violation always dominates."""
    feasible, n = population.feasible, len(population.f)
    low, high = (jnp.where(feasible.any(), end, 0) for end in extent(population.f, feasible))
    step = jnp.maximum(jnp.maximum(high - low, jnp.abs(high) / 2**10), 2.0**-40)
    behind = 1 + stable_rank(population.violation).astype(step.dtype) / n
    worse = high[None] + behind[:, None] * step[None]
    return population._replace(f=jnp.where(feasible[:, None], population.f, worse))


def as_rows(role: str, returned: Any, count: int, n: int) -> Array:
    """`count` of `n` rows, from the numbers or the flags that a user's code has returned."""
    rows = jnp.asarray(returned)
    if rows.dtype == bool and rows.shape == (n,):
        return positions(stable_rank(~rows) < count, count)
    if not jnp.issubdtype(rows.dtype, jnp.integer) or rows.shape != (count,):
        raise ValueError(
            f"{role} must give the numbers of {count} rows, got {rows.dtype} of shape {rows.shape}"
        )
    return jnp.clip(jnp.where(rows < 0, rows + n, rows), 0, n - 1).astype(jnp.int32)


def _flags_of(rows: Array, n: int) -> Array:
    return jnp.zeros(n, bool).at[rows].set(True)


def feasible_first(rows: Array, violation: Array) -> Array:
    """Chosen rows, of which each gives way to one that was left out and has less violation."""
    waiting = jnp.where(_flags_of(rows, len(violation)), jnp.inf, violation)
    candidates = take(invert(stable_rank(waiting)), stable_rank(-take(violation, rows)))
    return jnp.where(take(waiting, candidates) < take(violation, rows), candidates, rows)


def valid_children(role: str, space: Space, children: Any, parents: PyTree) -> PyTree:
    """Children are clipped to their bounds. One that is still invalid gives way to its parent."""
    got, wanted = (jax.tree.map(jnp.shape, x) for x in (children, parents))
    if got != wanted:
        one = [jax.tree.map(lambda a: jnp.shape(a)[1:], x) for x in (parents, children)]
        raise ValueError(
            f"{role} must return one child of shape {one[0]}, got {one[1]}"
            if one[0] != one[1]
            else f"{role} must return candidates of shape {wanted}, got {got}"
        )
    children = space._clip(children)
    typed = jax.tree.map(lambda child, parent: child.astype(parent.dtype), children, parents)
    return jax.vmap(select)(space._contains(children), typed, parents)


def _child_by_child(
    role: str, function: Callable[..., Any], key: Key, space: Space, *parents: PyTree
) -> PyTree:
    numbers = jnp.arange(len(jax.tree.leaves(parents)[0]))
    keys = jax.vmap(lambda number: random.as_jax_key(random.derive(key, number)))(numbers)

    def each(function: Callable[..., Any]) -> PyTree:
        mapped = jax.vmap(function, (0, *[0] * len(parents), None))
        return on_users_mesh(mapped)(keys, *parents, space)

    check_users_code(role, function, each)
    return valid_children(role, space, each(function), parents[0])


class UsersSelection(Selection):
    function: Callable[..., Any]

    def _rows(self, key: Key, population: Population, count: int) -> Array:
        rows = call_users("selection", self.function, key, penalised(population), count)
        return as_rows("selection", rows, count, len(population.f))


class UsersSurvival(Survival):
    function: Callable[..., Any]

    def _flags(
        self, key: Key, everyone: Population, count: int, memory: PyTree
    ) -> tuple[Array, PyTree]:
        rows = call_users("survival", self.function, key, penalised(everyone), count)
        chosen = _flags_of(as_rows("survival", rows, count, len(everyone.f)), len(everyone.f))
        return stable_rank(everyone.violation, ~chosen) < count, memory


class UsersCrossover(Crossover):
    function: Callable[..., Any]

    def _children(self, key: Key, space: Space, parents: Sequence[PyTree]) -> PyTree:
        a, b = parents
        role = "variation or crossover"
        return _child_by_child(role, self.function, key, space, merge(a, b), merge(b, a))


class UsersMutation(Mutation):
    function: Callable[..., Any]

    def _mutants(self, key: Key, space: Space, x: PyTree, after_crossover: bool = False) -> PyTree:
        return _child_by_child("mutation", self.function, random.split(key)[1], space, x)


_STAND_INS: dict[type, Any] = {
    Selection: UsersSelection,
    Survival: UsersSurvival,
    Crossover: UsersCrossover,
    Mutation: UsersMutation,
}


def as_operator(kind: type[T], value: Any) -> T:
    """An operator of a kind, from one or from a plain function."""
    role = kind.__name__.lower()
    if isinstance(value, kind):
        return value
    if isinstance(value, Module):
        raise TypeError(f"{role} must be a {role} operator or a function, got {value!r}")
    if str(getattr(value, "__module__", "")).startswith("moeahv_jax.operators."):
        raise TypeError(f"{value.__name__} makes an operator; pass {role}={value.__name__}()")
    return _STAND_INS[kind](name=f"own_{role}", function=as_pytree(role, value))


def without_unused(algorithm: T, kinds: tuple[type, ...]) -> T:
    """One of our algorithms without the user's functions of some kinds, which a step never calls.

    Such a step is then our own code, which needs no tracing at each call and may go to disk.
    """

    def is_unused(node: Any) -> bool:
        return any(type(node) is _STAND_INS[kind] for kind in kinds)

    def emptied(node: Any) -> Any:
        return replace(node, function=None) if is_unused(node) else node

    if not any(map(is_unused, jax.tree.leaves(algorithm, is_leaf=is_unused))):
        return algorithm
    rest = jax.tree.map(emptied, algorithm, is_leaf=is_unused)
    return algorithm if holds_users_code(rest) else rest
