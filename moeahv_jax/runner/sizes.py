"""The size of a batch's runs, in memory and in steps, and the driver that follows from it."""

from typing import Any

import jax
import numpy as np

from moeahv_jax._backend.scope import scoped
from moeahv_jax._cache.programs import recent_jit
from moeahv_jax._geometry.volume import volume_bytes
from moeahv_jax._geometry.work import linear_bytes
from moeahv_jax._util.processes import machine_memory
from moeahv_jax._util.stacks import bytes_of, rows_of
from moeahv_jax.metrics import measuring_bytes
from moeahv_jax.operators._parts.contribution import is_exact
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.spaces import candidate_like
from moeahv_jax.result import History
from moeahv_jax.runner.job_stack import JobStack
from moeahv_jax.runner.placement import choose_placement
from moeahv_jax.runner.programs import EVALUATIONS_CAPACITY, begin_runs
from moeahv_jax.runner.stagnation import StagnationState
from moeahv_jax.runner.state import Snapshot
from moeahv_jax.runner.step import Run

# What a step takes beside the kernels' scratch, in copies of a run's state.
_STATE_COPIES = 8
# A step of a chunk takes about a millisecond, of which the compiled loop saves a third or more. So
# many steps therefore repay the ten seconds of compiling it.
_STEP_SECONDS, _FUSED_FROM_STEPS = 1e-3, 30_000


def _check_memory(needed: int, what: str) -> None:
    """Refuse to hold more than a third of the machine's memory; saving needs a copy."""
    if needed > (limit := machine_memory() // 3):
        raise ValueError(
            f"{what} need {needed / 1e9:,.1f} GB, and the limit is a third of this machine's "
            f"memory, {limit / 1e9:.1f} GB; run fewer at a time"
        )


@scoped
def _shapes_of_runs(arguments: tuple[Any, ...], archive: int) -> Run:
    return jax.eval_shape(recent_jit(begin_runs, arguments, {"archive": archive}), *arguments)


def blank_snapshot(stack: JobStack) -> Snapshot:
    """Arrays for all runs, of which none has started."""
    plan, problem, dtype = stack.plan, stack.jobs[0].problem, jax.dtypes.canonicalize_dtype(float)
    settings, shape = stack.settings(np.zeros(1, int)).without_breeding(), (1, stack.pop_size)
    one = candidate_like(rows_of(settings.space, 0))
    x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(shape + a.shape, a.dtype), one)
    f, violation = np.zeros((*shape, stack.n_obj), dtype), np.zeros(shape, dtype)
    first = Evaluation(x, f, violation, aux=problem._blank_aux(shape))
    run = _shapes_of_runs((settings, first, np.int32(0)), plan.archive)
    stagnation = plan.patience and StagnationState(f, violation, np.zeros(1, bool))
    recorded = (plan.generations or 0) if plan.history else 0
    each = bytes_of((run, stagnation)) + 32 * recorded
    _check_memory(stack.size * each, f"{stack.size:,} runs of this size")
    runs, stagnation = jax.tree.map(
        lambda a: np.zeros((stack.size, *a.shape[1:]), a.dtype), (run, stagnation)
    )
    runs.state.steps[:] = -1
    history = History(*np.zeros((2, stack.size, 0))) if plan.history else None
    skips = problem.memoize or problem.skip_infeasible
    return Snapshot(runs, stagnation, history, np.zeros(stack.size, np.int32) if skips else None)


def scratch_bytes(stack: JobStack, state_bytes: int) -> int:
    """About the bytes that one run takes while it advances, if its objectives take few."""
    m, rivals = stack.n_obj, 2 * stack.pop_size + stack.plan.archive
    kernels = volume_bytes(rivals, m) if is_exact(rivals, m, None) else linear_bytes(rivals, m)
    if stack.metrics is not None:
        kernels += measuring_bytes(stack.pop_size, m, stack.metrics.front.shape[1])
    copies = stack.needs_jacobian * (m + 1) + stack.plan.record * (EVALUATIONS_CAPACITY + 1)
    return kernels + (_STATE_COPIES + copies) * state_bytes


def should_fuse(stack: JobStack, runs: int, state_bytes: int, scratch: int) -> bool:
    """Whether so many runs advance in a compiled loop.

    It follows from the arguments and the devices, and not from how far a checkpoint has come.
    """
    plan, placement = stack.plan, choose_placement(spread=runs > 1)
    if stack.on_host or plan.fuse is not None:
        return not stack.on_host and bool(plan.fuse)
    chunks = -(-runs // placement.fixed_width(stack.step_rows, state_bytes, scratch))
    # Chunks that Python steps would take turns on one device, and leave most of it idle.
    if placement.mesh is not None or (placement.target.accelerator and chunks > 1):
        return True
    generations = plan.budget(stack.jobs[0].first_cost, stack.pop_size)[0]
    steps = chunks * generations * (stack.pop_size // stack.batch_size)
    return min(steps, plan.time_limit / _STEP_SECONDS) >= _FUSED_FROM_STEPS
