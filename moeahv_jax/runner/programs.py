"""The functions that are compiled, each for a chunk of stacked runs.

Many runs get one program, with the objectives inside its loop. A few get the parts of a step as
programs of their own, of which only `assess_for_runs` depends on the objectives.
"""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from moeahv_jax._backend.scope import sharded_by_compiler
from moeahv_jax._util.stacks import member
from moeahv_jax.algorithms.base import Algorithm, State
from moeahv_jax.metrics import Metrics
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.spaces import Space
from moeahv_jax.runner import step as loop
from moeahv_jax.runner.problem_stack import ProblemIndex, ProblemStack

# The generations that one call can record.
HISTORY_CAPACITY = 128


class Lane(NamedTuple):
    """What sets one run of a batch apart from the others."""

    seed: Any
    job: Any
    problem: ProblemIndex
    space: Space
    algorithm: Algorithm

    def without_breeding(self) -> "Lane":
        return self._replace(algorithm=self.algorithm._without_breeding())


def _key(seed: Array) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


def advance_runs(
    problems: ProblemStack,
    metrics: Metrics | None,
    lanes: Lane,
    runs: loop.Run,
    fresh: Array,
    evaluations: Array,
    *,
    archive: int = 0,
    ragged: bool = False,
    mesh: Mesh | None = None,
) -> tuple[loop.Run, Any]:
    """Advance runs, after starting them if they are `fresh`. The metrics are stacked by job.

    `mesh` is our own. Under a user's, which their functions may use, XLA divides the work.
    """

    def one(shared: Any, lane: Lane, run: loop.Run) -> Any:
        problems, metrics, fresh, evaluations = shared
        assess = functools.partial(problems.assess, lane.problem)
        start = functools.partial(
            loop.start, _key(lane.seed), lane.space, lane.algorithm, assess, archive
        )
        run = lax.cond(fresh, start, lambda: run)
        record = None if metrics is None else member(metrics, lane.job).record
        return loop.advance(
            run, lane.algorithm, assess, evaluations, record, HISTORY_CAPACITY, ragged
        )

    every = jax.vmap(sharded_by_compiler(one), (None, 0, 0))
    if mesh is not None:
        # Each device loops on its own, and waits for no other's slowest lane.
        by_run = PartitionSpec(mesh.axis_names)
        specs = PartitionSpec(), by_run, by_run
        every = jax.shard_map(every, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False)
    return every((problems, metrics, fresh, evaluations), lanes, runs)


@sharded_by_compiler
def draw_for_runs(seeds: Array, spaces: Space, *, count: int) -> Any:
    """The random candidates that each run starts from."""
    return jax.vmap(lambda s, space: loop.first_candidates(_key(s), space, count))(seeds, spaces)


@sharded_by_compiler
def begin_runs(lanes: Lane, first: Population, known: Array, *, archive: int) -> loop.Run:
    """Start runs from candidates that were evaluated elsewhere."""

    def one(lane: Lane, first: Population) -> loop.Run:
        return loop.begin(_key(lane.seed), lane.space, lane.algorithm, first, known, archive)

    return jax.vmap(one)(lanes, first)


@sharded_by_compiler
def noise_for_runs(seeds: Array, step: Array, *, count: int) -> Array:
    return jax.vmap(lambda seed: loop.noise(_key(seed), step, count))(seeds)


def assess_for_runs(
    problems: ProblemStack,
    index: ProblemIndex,
    seeds: Array,
    x: Any,
    step_and_count: Array,
    *,
    ragged: bool,
) -> Population:
    """Each run's candidates of a step with their values; if `ragged`, only the first few have any.

    The candidates are left out unless a problem repairs them.
    """
    step, count = step_and_count

    def one(index: ProblemIndex, seed: Array, x: Any) -> Population:
        assess = functools.partial(problems.assess, index)
        keys = loop.noise(_key(seed), step, len(jax.tree.leaves(x)[0]))
        values = loop.assess_first(assess, x, keys, count) if ragged else assess(x, keys)
        repairs = any(family.repair for family in problems.families)
        return Population(values.x if repairs else None, values.f, values.violation)

    return jax.vmap(one)(index, seeds, x)


@sharded_by_compiler
def propose_for_runs(runs: loop.Run, algorithms: Algorithm) -> Any:
    return jax.vmap(loop.propose)(runs, algorithms)


@sharded_by_compiler
def absorb_into_runs(
    runs: loop.Run, algorithms: Algorithm, children: Population, count: Array
) -> loop.Run:
    return jax.vmap(loop.absorb, (0, 0, 0, None))(runs, algorithms, children, count)


@sharded_by_compiler
def record_runs(metrics: Metrics, jobs: Array, states: State) -> Any:
    return jax.vmap(lambda job, state: member(metrics, job).record(state))(jobs, states)
