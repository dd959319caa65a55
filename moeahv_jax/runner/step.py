"""The step of a run and the loop around it. Everything here is pure JAX.

    propose -> evaluate -> contest -> decide -> conclude -> rate_archive -> fill_archive

Each phase is a function of one run. `start` and `survive` get `each`, which applies a phase:
directly in `run`, under vmap in a compiled loop, and as a program of its own step by step. `decide`
and `rate_archive` are most of the work, and see no candidate, so every problem shares them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.control import branch, repeat
from moeahv_jax._backend.pairs import count_of
from moeahv_jax._backend.random import Key, Stream
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._util.arrays import is_floating, is_traced
from moeahv_jax._util.checks import LARGEST_COUNT, check_count
from moeahv_jax._util.objectives import flip
from moeahv_jax._util.pytree import replace
from moeahv_jax.algorithms.base import Algorithm, Contest, State, Verdict, contest_of, verdict_of
from moeahv_jax.operators.population import (
    Population,
    evaluated,
    hashes_of,
    is_copy,
    merge,
    pick,
    violation_or_failure,
)
from moeahv_jax.operators.survival import archive_rows
from moeahv_jax.problems.differentiability import why_not_differentiable
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Space
from moeahv_jax.problems.spaces.mixed import variables_of
from moeahv_jax.result import History, Result, archive_of

T = TypeVar("T")

# A problem's values, from candidates and the data of a key for each.
Objectives = Callable[[Any, Array], Evaluation]
Each = Callable[..., Any]

_DRAWS_IN_JAX, _DRAWS_ON_HOST, _MOST_DRAWS = 32, 1, 10_000
_SPARE_DRAWS = 256
FRUGAL_ARCHIVE = 300


class Run(NamedTuple):
    """All that a run carries from one step to the next."""

    key: Stream
    state: State
    evaluations: Any
    failures: Any
    aux: Any  # Of the population, if the problem has any.
    archive: Evaluation | None = None  # Its unused rows have infinite violation.

    @property
    def individuals(self) -> Evaluation:
        """The population with its aux."""
        return Evaluation(self.state.x, self.state.f, self.state.violation, aux=self.aux)

    def rest_of_front(self, algorithm: Algorithm) -> list[Population]:
        """What progress is measured on beside the population, which a frugal run keeps small."""
        if self.archive is None or not algorithm._is_frugal:
            return []
        return [Population(None, self.archive.f, self.archive.violation)]


class Roles(NamedTuple):
    """An algorithm as each phase needs it. A phase without a user's code may go to disk."""

    breeder: Algorithm
    keeper: Algorithm
    judge: Algorithm | None

    @classmethod
    def of(cls, algorithm: Algorithm, problem: Problem) -> "Roles":
        own = algorithm if problem._is_constrained else algorithm.without_constraints()
        return cls(own._without_survival(), own._without_breeding(), own._judge(problem.space))


class Proposal(NamedTuple):
    """Candidates, and for each the data of the key that a noisy problem gets."""

    x: Any
    keys: Any


class Decision(NamedTuple):
    children: Population  # Without their candidates, and with their failures marked.
    evaluations: Array
    failures: Array
    verdict: Verdict


def key_of_seed(seed: Any) -> Stream:
    """The stream of `jax.random.key(seed)`, for a seed of 32 bits."""
    return Stream(seed * np.uint32(0), seed)


def _keys(key: Key, step: Array | int) -> list[Stream]:
    """Keys to ask, tell, archive and evaluate. They depend on the step's number alone."""
    return random.split(random.derive(key, step), 4)


@backend_jit
def draw(space: Space, key: Key, *, count: int, distinct: bool = False) -> Proposal:
    """The random candidates that a run starts from."""
    drawing, *_, noise = _keys(key, 0)
    x = space.sample(drawing, count + _SPARE_DRAWS * distinct)
    if distinct:
        x = pick(x, jnp.argsort(is_copy(hashes_of(x)))[:count])
    return Proposal(x, random.key_words(noise, count))


@backend_jit
def begin(keeper: Algorithm, space: Space, key: Key, first: Evaluation, known: Any) -> Run:
    """A run from `pop_size` or more evaluated candidates. The first `known` are not counted."""
    everyone = evaluated(*first[:3])
    counted = jnp.arange(len(everyone.f)) >= known
    state, aux = keeper._first_state(_keys(key, 0)[1], space, everyone, first.aux)
    failures = count_of(counted & jnp.isinf(everyone.violation))
    return Run(random.as_stream(key), state, jnp.int32(len(counted) - known), failures, aux)


@backend_jit
def propose(breeder: Algorithm, key: Key, state: State) -> Proposal:
    """The children of the next step."""
    asking, *_, noise = _keys(key, state.steps + 1)
    return Proposal(breeder._propose(asking, state), random.key_words(noise, breeder.batch_size))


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


@backend_jit
def decide(
    judge: Algorithm | None, key: Key, rows: Contest, counts: tuple[Array, Array], count: Any
) -> Decision:
    """Who survives. Only the first `count` children have values, and the others lose."""
    hashes, f, violation = rows.children
    counted = jnp.arange(len(f)) < count
    children = evaluated(hashes, f, jnp.where(counted, violation, jnp.inf))
    telling = _keys(key, rows.state.steps + 1)[1]
    verdict = verdict_of(judge, telling, rows._replace(children=children))
    failures = counts[1] + count_of(counted & jnp.isinf(children.violation))
    return Decision(children._replace(x=None), counts[0] + jnp.int32(count), failures, verdict)


@backend_jit
def conclude(
    keeper: Algorithm, key: Key, state: State, aux: Any, values: Evaluation, verdict: Verdict
) -> tuple[tuple[Population, Array, Any], Any]:
    """The next population, number of steps and memory; and the survivors' aux."""
    telling, children = _keys(key, state.steps + 1)[1], Population(*values[:3])
    after, rows = keeper._next_state(telling, state, children, verdict, values.jacobian)
    return after[1:4], pick(merge(aux, values.aux), rows)


@backend_jit
def rate_archive(
    key: Key, steps: Array, ranges: Array, archive: Population, new: Population, own: Population
) -> tuple[Array, Array]:
    return archive_rows(_keys(key, steps)[2], archive, evaluated(*new), own, ranges)


@backend_jit
def fill_archive(archive: Evaluation, new: Evaluation, rows: Array, used: Array) -> Evaluation:
    """Unused rows get objectives of 0, since a NaN would stop a user with `jax_debug_nans`."""
    kept = pick(merge(archive, new), rows)
    violation = jnp.where(used, 0, jnp.inf).astype(kept.f.dtype)
    return kept._replace(f=jnp.where(used[:, None], kept.f, 0), violation=violation)


def _with_archive(each: Each, run: Run, archive: Evaluation | None, new: Evaluation) -> Run:
    if archive is None:
        return run
    values = (Population(None, rows.f, rows.violation) for rows in (archive, new, run.state))
    chosen = each(rate_archive, run.key, run.state.steps, run.state.first_ranges, *values)
    return run._replace(archive=each(fill_archive, archive, new.kept, *chosen))


def start(
    each: Each, roles: Roles, space: Space, key: Key, first: Evaluation, known: Any, archive: Any
) -> Run:
    """A run from evaluated candidates, which also enter an empty `archive` if there is one."""
    return _with_archive(each, each(begin, roles.keeper, space, key, first, known), archive, first)


def survive(each: Each, roles: Roles, run: Run, values: Evaluation, count: Any) -> Run:
    """The run after a step, whose first `count` children have these values."""
    hashing = each if run.state.space._discrete else directly
    rows = hashing(contest_of, roles.judge, run.state, Population(*values[:3]))
    decision = each(decide, roles.judge, run.key, rows, (run.evaluations, run.failures), count)
    values = values._replace(f=decision.children.f, violation=decision.children.violation)
    (population, steps, memory), aux = each(
        conclude, roles.keeper, run.key, run.state, run.aux, values, decision.verdict
    )
    state = State(run.state.space, population, steps, memory, run.state.first_ranges)
    after = Run(run.key, state, decision.evaluations, decision.failures, aux)
    return _with_archive(each, after, run.archive, values)


def loop(
    step: Callable[[T, Any], T],
    carry: T,
    algorithm: Algorithm,
    evaluations: Array | int,
    observe: Callable[[T], Any] | None = None,
    capacity: int = 0,
) -> tuple[T, Any]:
    """Repeat `step(carry, count)` for a number of evaluations that may be traced.

    The observations have a first axis of `capacity + 1`, whose entry `g` is after `g` generations.
    """
    size, batch = algorithm.pop_size, algorithm.batch_size

    def spend(quota: Array | int, carry: T) -> T:
        def counted_step(k: Array, carry: T) -> T:
            return step(carry, jnp.minimum(quota - k * batch, batch))

        return repeat(-(-quota // batch), counted_step, carry)

    if observe is None:
        return spend(evaluations, carry), None

    def generation(g: Array, both: tuple[T, Any]) -> tuple[T, Any]:
        quota = jnp.where(g > 0, jnp.minimum(evaluations - (g - 1) * size, size), 0)
        new = observe(carry := spend(quota, both[0]))
        return carry, jax.tree.map(lambda all_, one: all_.at[g].set(one), both[1], new)

    like = jax.eval_shape(observe, carry)
    blank = jax.tree.map(lambda one: jnp.zeros((capacity + 1, *one.shape), one.dtype), like)
    return repeat(1 - (-evaluations // size), generation, (carry, blank))


def draws_for(problem: Problem, final_draws: Any) -> int:
    """The fresh draws that each individual gets, since a noisy problem's survivors were lucky."""
    if final_draws is None:
        return (_DRAWS_ON_HOST if problem.host else _DRAWS_IN_JAX) * problem.noisy
    return check_count("final_draws", final_draws, 0, _MOST_DRAWS) * problem.noisy


def fresh_keys(key: Key, evaluations: Any, *, draws: int, count: int) -> Array:
    """The data `(draws, count, 2)` of keys that no step has. A row's do not depend on `count`."""
    own = random.derive(random.derive(key, LARGEST_COUNT), evaluations)
    return random.key_words(own, count * draws).reshape(count, draws, 2).swapaxes(0, 1)


def fresh_draws(objectives: Objectives, x: Any, keys: Array) -> Evaluation:
    """The values of candidates for each row of keys, with their failures marked."""

    def one(keys: Array) -> Evaluation:
        values = objectives(x, keys)
        violation = violation_or_failure(jnp, values.f, values.violation)
        return Evaluation(None, values.f, violation, aux=values.aux)

    return jax.lax.map(one, keys)


def average_draws(numpy: Any, draws: Evaluation) -> Evaluation:
    """The means along the first axis, of the draws that gave values.

    The violation is the median. Its mean would be positive wherever a single draw is infeasible.
    """
    sound = numpy.isfinite(draws.f).all(axis=-1)
    rows = numpy.arange(sound.shape[1])

    def mean(values: Any) -> Any:
        first = values[sound.argmax(axis=0), rows]
        if not is_floating(values.dtype):
            return first
        flags = sound.reshape(*sound.shape, *[1] * (values.ndim - 2))
        total = numpy.where(flags, values, 0).sum(axis=0)
        return numpy.where(flags.any(axis=0), total / numpy.maximum(flags.sum(axis=0), 1), first)

    middle = numpy.maximum(numpy.isfinite(draws.violation).sum(axis=0) - 1, 0) // 2
    violation = numpy.sort(draws.violation, axis=0)[middle, rows]
    return Evaluation(None, mean(draws.f), violation, aux=jax.tree.map(mean, draws.aux))


def mean_values(objectives: Objectives, key: Key, made: Any, x: Any, draws: int) -> Evaluation:
    """The means of fresh draws for the candidates of a run that has `made` so many evaluations."""
    keys = fresh_keys(key, made, draws=draws, count=len(jax.tree.leaves(x)[0]))
    return average_draws(jnp, fresh_draws(objectives, x, keys))


def with_history(result: Result, history: History, problem: Problem, first_cost: int) -> Result:
    """The result with these measures of each generation, and the evaluations that they follow."""
    numpy = jnp if is_traced(result.evaluations) else np
    whole = first_cost + result.f.shape[-2] * np.arange(history.hv.shape[-1])
    made = numpy.minimum(
        whole.clip(max=LARGEST_COUNT).astype(np.int32), result.evaluations[..., None]
    )
    distances = history[1:3] if problem.has_front else (None, None)
    return replace(result, history=History(history.hv, *distances, made))


def result_of(run: Run, problem: Problem, algorithm: Algorithm, first_cost: int) -> Result:
    """A run, or a stack of runs, as the user sees it. Its first population took `first_cost`."""
    trim, archive, names = problem.space._trim, None, problem.objective_names
    if (kept := run.archive) is not None:
        f = flip(kept.f, problem.maximize)
        archive = archive_of(trim(kept.x), f, kept.violation == 0, kept.aux, names)
    return Result(
        x=trim(run.state.x),
        f=problem._in_users_signs(run.state.f),
        violation=run.state.violation,
        evaluations=run.evaluations,
        failures=run.failures,
        gradient_evaluations=run.evaluations - first_cost if algorithm.needs_jacobian else None,
        archive=archive,
        problem=problem.name,
        algorithm=algorithm.name,
        maximize=problem.maximize,
        noisy=problem.noisy,
        objective_names=names,
        aux=run.aux,
        _keys_were_sorted=problem._keys_were_sorted,
        _variables=variables_of(problem.space),
    )


def check_generations(generations: Any, algorithm: Algorithm) -> int:
    """`generations` as an int whose evaluations can be counted."""
    count = check_count("generations", generations, 0)
    if (count + 1) * algorithm.pop_size > LARGEST_COUNT:
        raise ValueError(f"{count:,} generations are past a run's {LARGEST_COUNT:,} evaluations")
    return count


def check_fit(problem: Problem, algorithm: Algorithm) -> None:
    """Refuse an algorithm that cannot run on a problem."""
    algorithm._check(problem.space)
    if algorithm.needs_jacobian and (why := why_not_differentiable(problem)):
        raise ValueError(
            f"{algorithm.name} needs gradients, but {why}; moea_hv_plus and moea_hv_es need none"
        )


def directly(phase: Callable[..., T], *arguments: Any) -> T:
    return phase(*arguments)
