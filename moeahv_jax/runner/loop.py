"""The one run loop. Everything here is pure and concerns a single run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax.algorithms.base import Algorithm, State
from moeahv_jax.core import random
from moeahv_jax.core.loops import count_of
from moeahv_jax.core.random import Key, Stream
from moeahv_jax.operators.population import evaluated
from moeahv_jax.problems.spaces import Space

Assess = Callable[[Any], tuple[Array, Array]]


class Run(NamedTuple):
    """All that a run carries from one step to the next."""

    key: Stream
    state: State
    evaluations: Array
    failures: Array


def _keys(key: Stream, step: Array | int) -> list[Stream]:
    """Keys for asking and telling. They depend on the step's number, not on the steps before."""
    return random.split(random.derive(key, step))


def _failures(f: Array, violation: Array) -> Array:
    return count_of(jnp.isinf(evaluated(None, f, violation).violation))


def start(key: Key, space: Space, algorithm: Algorithm, assess: Assess) -> Run:
    """A run with its first population drawn and evaluated."""
    stream = random.as_stream(key)
    sampling, beginning = _keys(stream, 0)
    x = space.sample(sampling, algorithm.pop_size)
    f, violation = assess(x)
    state = algorithm.init(beginning, space, x, f, violation)
    return Run(stream, state, jnp.int32(algorithm.pop_size), _failures(f, violation))


def step(run: Run, algorithm: Algorithm, assess: Assess) -> Run:
    """Ask, evaluate and tell."""
    asking, telling = _keys(run.key, run.state.steps + 1)
    x = algorithm.ask(asking, run.state)
    f, violation = assess(x)
    state = algorithm.tell(telling, run.state, x, f, violation)
    return Run(run.key, state, run.evaluations + len(f), run.failures + _failures(f, violation))


def advance(
    run: Run,
    algorithm: Algorithm,
    assess: Assess,
    generations: Array | int,
    record: Callable[[State], Any] | None = None,
    capacity: int = 0,
) -> tuple[Run, Any]:
    """The run after more generations, whose number may be traced, and what was recorded.

    Entry `g` of the `capacity + 1` records is `record` of the state after `g` of them.
    """
    per_generation = algorithm.pop_size // algorithm.batch_size

    def take_steps(count: Array | int, run: Run) -> Run:
        return lax.fori_loop(0, count, lambda _, run: step(run, algorithm, assess), run)

    if record is None:
        return take_steps(generations * per_generation, run), None

    def recorded(g: Array, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run = take_steps(jnp.where(g > 0, per_generation, 0), carry[0])
        return run, jax.tree.map(lambda all_, one: all_.at[g].set(one), carry[1], record(run.state))

    like = jax.eval_shape(record, run.state)
    trail = jax.tree.map(lambda one: jnp.zeros((capacity + 1, *one.shape), one.dtype), like)
    return lax.fori_loop(0, generations + 1, recorded, (run, trail))
