"""The one step of a run: propose, evaluate, survive. Everything here is pure JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.loops import branch, repeat
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._util import random
from moeahv_jax._util.random import Key, Stream
from moeahv_jax.algorithms.base import Algorithm, State
from moeahv_jax.operators._parts.archive import empty_archive, select_down, update_archive
from moeahv_jax.operators.population import Population, evaluated, merge, origins, pick
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.spaces import Space

# A problem's minimised values, from candidates and the data of a key for each.
Objectives = Callable[[Any, Array], Evaluation]


R = TypeVar("R")


class Run(NamedTuple):
    """All that a run carries from one step to the next."""

    key: Stream
    state: State
    evaluations: Any
    failures: Any
    archive: Population | None
    aux: Any = None  # Of the `individuals`, if the problem has any.

    @property
    def population(self) -> Population:
        return self.state.population

    @property
    def individuals(self) -> Population:
        """The population and then the archive."""
        return self.population if self.archive is None else merge(self.population, self.archive)


class Proposal(NamedTuple):
    """Candidates, and for each the data of the key that a noisy problem gets."""

    x: Any
    keys: Any


def key_of_seed(seed: Any) -> Stream:
    """The stream of `jax.random.key(seed)`, for a seed of 32 bits."""
    return Stream(seed * np.uint32(0), seed)


def _keys(key: Key, step: Array | int) -> list[Stream]:
    """Keys to ask, tell, archive and evaluate. They depend on the step's number alone."""
    return random.split(random.derive(key, step), 4)


def noise_keys(key: Key, step: Array | int, count: int) -> Array:
    """The data of a key for each evaluation of a step."""
    return random.key_words(_keys(key, step)[3], count)


def draw(key: Key, space: Space, count: int) -> Proposal:
    """The random candidates that a run starts from."""
    return Proposal(space.sample(_keys(key, 0)[0], count), noise_keys(key, 0, count))


def _archived(key: Key, archive: Population | None, new: Population, state: State) -> Any:
    return archive and update_archive(key, archive, new, state.population, state.first_ranges)


def _with_aux(run: Run, rivals: Callable[[], Population], *aux: Any) -> Run:
    """The run with the aux of its individuals, which were chosen from rivals that had this aux.

    They are found again by their values, so no algorithm and no archive needs to know of aux.
    """
    if aux[0] is None:
        return run
    return run._replace(aux=pick(merge(*aux), origins(run.individuals, rivals())))


def begin(
    key: Key, space: Space, algorithm: Algorithm, first: Evaluation, known: Any, archive: int
) -> Run:
    """A run from `pop_size` or more evaluated candidates. The first `known` are not counted."""
    _, beginning, archiving, _ = _keys(key, 0)
    everyone = evaluated(*first[:3])
    state = algorithm._first_state(beginning, space, select_down(everyone, algorithm.pop_size))
    counted = jnp.arange(len(everyone.f)) >= known
    kept = _archived(
        archiving, empty_archive(everyone, archive) if archive else None, everyone, state
    )
    failures = count_of(counted & jnp.isinf(everyone.violation))
    run = Run(random.as_stream(key), state, jnp.int32(len(counted) - known), failures, kept)
    return _with_aux(run, lambda: everyone, first.aux)


def propose(run: Run, algorithm: Algorithm) -> Proposal:
    """The children of the next step."""
    step = run.state.steps + 1
    x = algorithm.ask(_keys(run.key, step)[0], run.state)
    return Proposal(x, noise_keys(run.key, step, algorithm.batch_size))


def evaluate(objectives: Objectives, proposal: Proposal, count: Array | None = None) -> Evaluation:
    """The candidates with their values. With a `count`, only so many are evaluated."""

    def whole(proposal: Proposal) -> Evaluation:
        return objectives(*proposal)

    def one_by_one(proposal: Proposal) -> Evaluation:
        def add(k: Array, values: Evaluation) -> Evaluation:
            new = whole(jax.tree.map(lambda part: part[k][None], proposal))
            return jax.tree.map(lambda all_, row: all_.at[k].set(row[0]), values, new)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(whole, proposal))
        return repeat(count, add, blank._replace(x=proposal.x))

    if count is None:
        return whole(proposal)
    return branch(count == len(proposal.keys), whole, one_by_one, proposal)


def survive(run: Run, algorithm: Algorithm, values: Evaluation, count: Array | None = None) -> Run:
    """The run after a step. With a `count`, only so many children have values; the others lose."""
    _, telling, archiving, _ = _keys(run.key, run.state.steps + 1)
    evaluations = algorithm.batch_size if count is None else count
    counted = jnp.arange(algorithm.batch_size) < evaluations
    children = evaluated(values.x, values.f, jnp.where(counted, values.violation, jnp.inf))
    state = algorithm._next_state(telling, run.state, children, values.jacobian)
    after = Run(
        run.key,
        state,
        run.evaluations + jnp.int32(evaluations),
        run.failures + count_of(counted & jnp.isinf(children.violation)),
        _archived(archiving, run.archive, children, state),
    )
    return _with_aux(after, lambda: merge(run.individuals, children), run.aux, values.aux)


def loop(
    step: Callable[[R, Array | None], R],
    run: R,
    algorithm: Algorithm,
    evaluations: Array | int,
    record: Callable[[R], Any] | None = None,
    capacity: int = 0,
    partial: bool = False,
) -> tuple[R, Any]:
    """Repeat a step, of one run or of stacked ones, for a number of evaluations that may be traced.

    The step gets the `count` of its children to evaluate if the last one may be `partial`, and else
    None. The records have a last axis of `capacity + 1`, whose entry `g` is of the population after
    `g` more generations.
    """
    size, batch = algorithm.pop_size, algorithm.batch_size

    def spend(quota: Array | int, run: R) -> R:
        def counted_step(k: Array, run: R) -> R:
            return step(run, jnp.minimum(quota - k * batch, batch) if partial else None)

        return repeat(-(-quota // batch), counted_step, run)

    if record is None:
        return spend(evaluations, run), None

    def recorded(g: Array, carry: tuple[R, Any]) -> tuple[R, Any]:
        run = spend(jnp.where(g > 0, jnp.minimum(evaluations - (g - 1) * size, size), 0), carry[0])
        new = record(run)
        return run, jax.tree.map(lambda all_, one: all_.at[..., g].set(one), carry[1], new)

    like = jax.eval_shape(record, run)
    records = jax.tree.map(lambda one: jnp.zeros((*one.shape, capacity + 1), one.dtype), like)
    return repeat(1 - (-evaluations // size), recorded, (run, records))
