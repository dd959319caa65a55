"""The functions of `step.py` for a chunk of stacked runs, as they are compiled.

Only `evaluate_runs` and `loop_runs` depend on the objectives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from moeahv_jax._backend.barriers import isolated
from moeahv_jax._backend.device import on_accelerator
from moeahv_jax._backend.loops import repeat, update_if
from moeahv_jax._backend.scope import sharded_by_compiler
from moeahv_jax._util.stacks import member, rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics, Reading
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.spaces import Space
from moeahv_jax.runner import step
from moeahv_jax.runner.job_stack import RunSettings
from moeahv_jax.runner.noise import mean_values
from moeahv_jax.runner.problem_stack import ProblemIndex, ProblemStack
from moeahv_jax.runner.step import Proposal, Run, key_of_seed

T = TypeVar("T")

# The generations of which one call of `loop_runs` can hand back the history.
HISTORY_CAPACITY = 128
# Likewise, the generations whose evaluations it can hand back.
EVALUATIONS_CAPACITY = 16


class Looped(NamedTuple):
    """Stacked runs within `loop_runs`, and their evaluations in this call if those are kept."""

    runs: Run
    evaluated: Evaluation | None


@sharded_by_compiler
def draw_runs(spaces: Space, seeds: Array, *, count: int) -> Proposal:
    return jax.vmap(lambda seed, space: step.draw(key_of_seed(seed), space, count))(seeds, spaces)


@sharded_by_compiler
def noise_of_runs(steps: Array, seeds: Array, *, count: int) -> Array:
    return jax.vmap(lambda seed, number: step.noise_keys(key_of_seed(seed), number, count))(
        seeds, steps
    )


@sharded_by_compiler
def begin_runs(settings: RunSettings, first: Evaluation, known: Array, *, archive: int) -> Run:
    def one(own: RunSettings, first: Evaluation) -> Run:
        return step.begin(key_of_seed(own.seed), own.space, own.algorithm, first, known, archive)

    return jax.vmap(one)(settings, first)


@sharded_by_compiler
def propose_runs(algorithms: Algorithm, runs: Run) -> Proposal:
    return jax.vmap(step.propose)(runs, algorithms)


def _for_each_run(function: Callable[..., T], real: Array | None, blank: T, *stacked: Any) -> T:
    """`vmap` of a function; or, given the number of `real` runs, a loop over those.

    The loop's results, which are like `blank`, cannot depend on the chunk's width. The other runs
    are copies of the last real one, and get its result at no cost.
    """
    if real is None:
        return jax.tree.map(lambda a, new: new.astype(a.dtype), blank, jax.vmap(function)(*stacked))

    def add(k: Array, results: T) -> T:
        new = function(*rows_of(stacked, k))
        return jax.tree.map(lambda a, one: a.at[k].set(one.astype(a.dtype)), results, new)

    width = len(jax.tree.leaves(blank)[0])
    return rows_of(repeat(real, add, blank), jnp.minimum(jnp.arange(width), real - 1))


@sharded_by_compiler
def evaluate_runs(
    problems: ProblemStack,
    indices: ProblemIndex,
    real: Array | None,
    proposals: Proposal,
    count: Array | None = None,
    *,
    jacobian: bool = False,
) -> Evaluation:
    def one(index: ProblemIndex, proposal: Proposal) -> Evaluation:
        objectives = functools.partial(problems.minimised_values, index, jacobian=jacobian)
        return step.evaluate(objectives, proposal, count)

    return _for_each_run(one, real, problems.blank(proposals.x, jacobian, 2), indices, proposals)


@sharded_by_compiler
def survive_runs(
    algorithms: Algorithm, runs: Run, children: Evaluation, count: Array | None
) -> Run:
    return jax.vmap(step.survive, (0, 0, 0, None))(runs, algorithms, children, count)


@sharded_by_compiler
def record_runs(
    metrics: Metrics,
    problems: ProblemStack | None,
    jobs: Array,
    indices: ProblemIndex,
    seeds: Array,
    real: Array | None,
    evaluations: Array,
    populations: Population,
    *,
    draws: int = 0,
) -> Reading:
    """The quality of populations. That of a noisy one is read from so many fresh draws."""

    def one(job: Array, index: ProblemIndex, seed: Array, made: Array, own: Population) -> Reading:
        def redrawn(old: Population) -> Population:
            objectives = functools.partial(problems.minimised_values, index, jacobian=False)  # type: ignore[union-attr]
            return Population(
                old.x, *mean_values(objectives, key_of_seed(seed), made, old.x, draws)[1:3]
            )

        measure = member(metrics, job)
        return measure.record(update_if(measure.noisy, redrawn, own) if draws else own)

    zeros = jnp.zeros(len(jobs))
    blank = Reading(zeros, zeros.astype(jnp.int32), zeros)
    return _for_each_run(one, real, blank, jobs, indices, seeds, evaluations, populations)


def _room_for_evaluations(problems: ProblemStack, runs: Run) -> Evaluation:
    """Zeros for a first population, and for the most generations that one call makes."""

    def longer(x: Array) -> Array:
        return jnp.zeros((len(x), (EVALUATIONS_CAPACITY + 1) * x.shape[1], *x.shape[2:]), x.dtype)

    return problems.blank(jax.tree.map(longer, runs.state.x), False, 2)


def loop_runs(
    problems: ProblemStack,
    metrics: Metrics | None,
    settings: RunSettings,
    runs: Run,
    is_real: Array,
    fresh: Array,
    evaluations: Array,
    *,
    archive: int = 0,
    partial: bool = False,
    draws: int = 0,
    keep_evaluations: bool = False,
    mesh: Mesh | None = None,
) -> tuple[Looped, Reading | None]:
    """Advance runs by the functions above, after starting them if they are `fresh`.

    `mesh` is our own. Under a user's, which their functions may use, XLA divides the work.
    """

    @sharded_by_compiler
    def advance(shared: Any, own: RunSettings, runs: Run, is_real: Array) -> Any:
        problems, metrics, fresh, evaluations = shared
        # An accelerator needs all runs in each kernel.
        real = None if on_accelerator() else jnp.maximum(is_real.sum(), 1)
        evaluate = functools.partial(evaluate_runs, problems, own.problem, real)

        entered = Looped(runs, _room_for_evaluations(problems, runs) if keep_evaluations else None)

        def kept(before: Looped, new: Evaluation) -> Evaluation | None:
            if before.evaluated is None:
                return None
            row = before.runs.evaluations[0] - runs.evaluations[0]
            write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=row, axis=1)
            return jax.tree.map(write, before.evaluated, new.kept)

        def record(now: Looped) -> Reading:
            fixed = metrics, problems, own.job, own.problem, own.seed, real
            return record_runs(*fixed, now.runs.evaluations, now.runs.population, draws=draws)

        def start() -> Looped:
            first = evaluate(draw_runs(own.space, own.seed, count=own.algorithm.pop_size))
            return Looped(begin_runs(own, first, 0, archive=archive), kept(entered, first))

        def one_step(before: Looped, count: Array | None) -> Looped:
            part = functools.partial(isolated, before.runs.evaluations[0])
            proposals = part(propose_runs, own.algorithm, before.runs)
            children = evaluate(proposals, count, jacobian=own.algorithm.needs_jacobian)
            after = part(survive_runs, own.algorithm, before.runs, children, count)
            return Looped(after, kept(before, children))

        begun = lax.cond(fresh, start, lambda: entered)
        return step.loop(
            one_step,
            begun,
            own.algorithm,
            evaluations,
            metrics and record,
            HISTORY_CAPACITY,
            partial,
        )

    if mesh is not None:
        # Each device loops on its own, and waits for no other's slowest run.
        by_run = PartitionSpec(mesh.axis_names)
        specs = PartitionSpec(), by_run, by_run, by_run
        advance = jax.shard_map(
            advance, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False
        )
    return advance((problems, metrics, fresh, evaluations), settings, runs, is_real)
