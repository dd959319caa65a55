"""The one run loop. Everything here is pure and concerns a single run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.loops import branch, repeat
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._backend.scope import scoped
from moeahv_jax._util import random
from moeahv_jax._util.random import Key, Stream
from moeahv_jax.algorithms.base import Algorithm, State
from moeahv_jax.operators._parts.archive import empty_archive, select_down, update_archive
from moeahv_jax.operators.population import Population, evaluated
from moeahv_jax.problems.problem import Evaluation
from moeahv_jax.problems.spaces import Space

# From candidates, and the data of a key for each.
Assess = Callable[[Any, Array], Evaluation]


class Run(NamedTuple):
    """All that a run carries from one step to the next."""

    key: Stream
    state: State
    evaluations: Any
    failures: Any
    archive: Population | None


def _keys(key: Key, step: Array | int) -> list[Stream]:
    """Keys to ask, tell, archive and evaluate. They depend on the step's number alone."""
    return random.split(random.derive(key, step), 4)


def noise(key: Key, step: Array | int, count: int) -> Array:
    """The data of a key for each evaluation of a step."""
    return random.key_words(_keys(key, step)[3], count)


def first_candidates(key: Key, space: Space, count: int) -> Any:
    """The random candidates that a run starts from."""
    return space.sample(_keys(key, 0)[0], count)


def begin(
    key: Key, space: Space, algorithm: Algorithm, given: Population, known: Any, archive: int
) -> Run:
    """A run from `pop_size` or more evaluated candidates, the first `known` of them for free."""
    _, beginning, archiving, _ = _keys(key, 0)
    everyone = evaluated(*given)
    state = algorithm.init(beginning, space, *select_down(everyone, algorithm.pop_size))
    paid = jnp.arange(len(everyone.f)) >= known
    kept = (
        update_archive(archiving, empty_archive(everyone, archive), everyone) if archive else None
    )
    failures = count_of(paid & jnp.isinf(everyone.violation))
    return Run(random.as_stream(key), state, jnp.int32(len(paid) - known), failures, kept)


def start(key: Key, space: Space, algorithm: Algorithm, assess: Assess, archive: int = 0) -> Run:
    """A run with its first population drawn and evaluated."""
    x = first_candidates(key, space, algorithm.pop_size)
    first = Population(*assess(x, noise(key, 0, algorithm.pop_size))[:3])
    return begin(key, space, algorithm, first, 0, archive)


def propose(run: Run, algorithm: Algorithm) -> Any:
    """The first half of a step."""
    return algorithm.ask(_keys(run.key, run.state.steps + 1)[0], run.state)


def absorb(run: Run, algorithm: Algorithm, children: Population, count: Any) -> Run:
    """The second half. Only the first `count` children were evaluated; the others lose."""
    _, telling, archiving, _ = _keys(run.key, run.state.steps + 1)
    paid = jnp.arange(algorithm.batch_size) < count
    children = evaluated(children.x, children.f, jnp.where(paid, children.violation, jnp.inf))
    return Run(
        run.key,
        algorithm.tell(telling, run.state, *children),
        run.evaluations + jnp.int32(count),
        run.failures + count_of(paid & jnp.isinf(children.violation)),
        None if run.archive is None else update_archive(archiving, run.archive, children),
    )


def assess_first(assess: Assess, x: Any, keys: Array, count: Array) -> Evaluation:
    """Evaluate `count` candidates and no more, which takes one at a time."""

    def one(k: Array, values: Evaluation) -> Evaluation:
        new = assess(*jax.tree.map(lambda part: part[k][None], (x, keys)))
        return jax.tree.map(lambda all_, row: all_.at[k].set(row[0]), values, new)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(assess, x, keys))
    return repeat(count, one, blank._replace(x=x))


@scoped
def advance(
    run: Run,
    algorithm: Algorithm,
    assess: Assess,
    evaluations: Array | int,
    record: Callable[[State], Any] | None = None,
    capacity: int = 0,
    ragged: bool = False,
) -> tuple[Run, Any]:
    """The run after more evaluations, whose number may be traced, and what was recorded.

    Unless `ragged`, they are a whole number of steps. Entry `g` of the `capacity + 1` records is
    `record` of the state after `g` more generations.
    """
    size, batch = algorithm.pop_size, algorithm.batch_size

    def spend(quota: Array | int, run: Run) -> Run:
        def step(k: Array, run: Run) -> Run:
            x, keys = propose(run, algorithm), noise(run.key, run.state.steps + 1, batch)
            if not ragged:
                return absorb(run, algorithm, Population(*assess(x, keys)[:3]), batch)
            count = jnp.minimum(quota - k * batch, batch)
            values = branch(
                count == batch, assess, lambda *a: assess_first(assess, a[0], a[1], count), x, keys
            )
            return absorb(run, algorithm, Population(*values[:3]), count)

        return repeat(-(-quota // batch), step, run)

    if record is None:
        return spend(evaluations, run), None

    def recorded(g: Array, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run = spend(jnp.where(g > 0, jnp.minimum(evaluations - (g - 1) * size, size), 0), carry[0])
        return run, jax.tree.map(lambda all_, one: all_.at[g].set(one), carry[1], record(run.state))

    like = jax.eval_shape(record, run.state)
    trail = jax.tree.map(lambda one: jnp.zeros((capacity + 1, *one.shape), one.dtype), like)
    return repeat(1 - (-evaluations // size), recorded, (run, trail))
