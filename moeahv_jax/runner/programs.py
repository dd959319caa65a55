"""The functions of `step.py` for a chunk of stacked runs, as they are compiled.

Only `evaluate_runs` and `loop_runs` depend on the objectives.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from moeahv_jax._backend.barriers import isolated
from moeahv_jax._backend.device import on_accelerator
from moeahv_jax._backend.loops import repeat
from moeahv_jax._backend.scope import sharded_by_compiler
from moeahv_jax._util.stacks import member, rows_of
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.problem import Evaluation
from moeahv_jax.problems.spaces import Space
from moeahv_jax.result import History
from moeahv_jax.runner import step
from moeahv_jax.runner.job_stack import RunSettings
from moeahv_jax.runner.problem_stack import ProblemIndex, ProblemStack
from moeahv_jax.runner.step import Proposal, Run

T = TypeVar("T")

# The generations that one call of `loop_runs` can record.
HISTORY_CAPACITY = 128


def _key(seed: Array) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


@sharded_by_compiler
def draw_runs(spaces: Space, seeds: Array, *, count: int) -> Proposal:
    return jax.vmap(lambda seed, space: step.draw(_key(seed), space, count))(seeds, spaces)


@sharded_by_compiler
def noise_of_runs(steps: Array, seeds: Array, *, count: int) -> Array:
    return jax.vmap(lambda seed, number: step.noise_keys(_key(seed), number, count))(seeds, steps)


@sharded_by_compiler
def begin_runs(settings: RunSettings, first: Evaluation, known: Array, *, archive: int) -> Run:
    def one(own: RunSettings, first: Evaluation) -> Run:
        return step.begin(_key(own.seed), own.space, own.algorithm, first, known, archive)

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
    metrics: Metrics, jobs: Array, real: Array | None, populations: Population
) -> History:
    def one(job: Array, population: Population) -> History:
        return member(metrics, job).record(population)

    return _for_each_run(one, real, History(*jnp.zeros((2, len(jobs)))), jobs, populations)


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
    mesh: Mesh | None = None,
) -> tuple[Run, History | None]:
    """Advance runs by the functions above, after starting them if they are `fresh`.

    `mesh` is our own. Under a user's, which their functions may use, XLA divides the work.
    """

    @sharded_by_compiler
    def advance(shared: Any, own: RunSettings, runs: Run, is_real: Array) -> Any:
        problems, metrics, fresh, evaluations = shared
        # An accelerator needs all runs in each kernel.
        real = None if on_accelerator() else jnp.maximum(is_real.sum(), 1)
        evaluate = functools.partial(evaluate_runs, problems, own.problem, real)
        record = metrics and functools.partial(record_runs, metrics, own.job, real)

        def start() -> Run:
            first = evaluate(draw_runs(own.space, own.seed, count=own.algorithm.pop_size))
            return begin_runs(own, first, 0, archive=archive)

        def one_step(runs: Run, count: Array | None) -> Run:
            part = functools.partial(isolated, runs.evaluations[0])
            proposals = part(propose_runs, own.algorithm, runs)
            children = evaluate(proposals, count, jacobian=own.algorithm.needs_jacobian)
            return part(survive_runs, own.algorithm, runs, children, count)

        runs = lax.cond(fresh, start, lambda: runs)
        return step.loop(
            one_step, runs, own.algorithm, evaluations, record, HISTORY_CAPACITY, partial
        )

    if mesh is not None:
        # Each device loops on its own, and waits for no other's slowest run.
        by_run = PartitionSpec(mesh.axis_names)
        specs = PartitionSpec(), by_run, by_run, by_run
        advance = jax.shard_map(
            advance, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False
        )
    return advance((problems, metrics, fresh, evaluations), settings, runs, is_real)
