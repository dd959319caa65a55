"""What the accelerator's kernels would launch on an H100. Every loop counts at its real length."""

import functools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import moeahv_jax as mo
from benchmarks.launches.cuda import compile_for_h100, count
from benchmarks.launches.loop_passes import LoopPasses
from benchmarks.measuring import sized, timed
from benchmarks.point_sets import sphere
from benchmarks.reporting import Lines
from moeahv_jax.runner import step
from moeahv_jax.runner.batch import Batch, Plan
from moeahv_jax.runner.drive import evaluate_runs, loop_runs, vmapped
from moeahv_jax.runner.minimize import make_jobs

MOST_SCRATCH, MOST_COMPILE_SECONDS = 2e9, 30
# Generations are counted from populations of this age, in which several fronts are still usual.
WARM_UP = 10


class Work(NamedTuple):
    """A function, and what makes its arguments. Only a row that is run needs their values."""

    function: Callable[..., Any]
    arguments: Callable[[], tuple[Any, ...]]


class Row(NamedTuple):
    label: str
    work: Work
    limit: tuple[int, int] | None = None  # Launches and waits.
    # The same with each loop once. The quick mode checks only this, and does not run the row.
    limit_once: tuple[int, int] | None = None


def kernels(backend: str) -> Any:
    return mock.patch.dict(os.environ, MOEAHV_KERNELS=backend)


def on_fronts(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Work:
    return Work(function, lambda: tuple(sphere(*shape).astype(np.float32) for shape in shapes))


def on_cloud(function: Callable[..., Any], *shape: int) -> Work:
    return Work(function, lambda: (np.random.default_rng(0).random(shape, np.float32),))


def generation(algorithm: mo.Algorithm, name: str, runs: int = 1024) -> Work:
    """`ask`, `evaluate` and `tell` under vmap."""
    problem = mo.get_problem(name)

    def one_step(key: jax.Array, state: Any) -> Any:
        asking, telling = jax.random.split(key)
        x = algorithm.ask(asking, state)
        return algorithm.tell(telling, state, x, problem.evaluate(x))

    def warmed_up(key: jax.Array) -> tuple[jax.Array, Any]:
        x = problem.space.sample(key, algorithm.pop_size)
        first = algorithm.init(key, problem.space, x, problem.evaluate(x))
        steps = WARM_UP * algorithm.pop_size // algorithm.batch_size
        return key, jax.lax.fori_loop(
            0, steps, lambda k, s: one_step(jax.random.fold_in(key, k), s), first
        )

    def arguments() -> Any:
        keys = jax.random.split(jax.random.PRNGKey(0), runs)
        return jax.lax.map(warmed_up, keys, batch_size=16)

    return Work(jax.vmap(one_step), arguments)


def program_of_minimize(seeds: int, names: Sequence[str] = ("dtlz2",), archive: int = 0) -> Work:
    """The compiled loop of MOEA-HV, for the first generation of its runs."""
    plan = Plan(np.arange(seeds, dtype=np.uint32), 600, archive=archive, history=archive > 0)
    jobs = make_jobs([*map(mo.get_problem, names)], [[mo.moea_hv()]] * len(names), plan)
    batch = Batch(jobs, plan)
    own, shared = batch.settings(np.arange(batch.size)), (batch.families, np.int32(100))

    def arguments() -> Any:
        drawn = vmapped(step.draw, own.space, own.key, count=100)
        first = evaluate_runs((batch.families, None), own.place, None, drawn, jacobian=False)
        known, empty = np.zeros(batch.size, np.int32), batch.runs.run.archive
        return (
            shared,
            own,
            None,
            step.start(vmapped, own.roles, own.space, own.key, first, known, empty),
        )

    kept = {"history": plan.history, "draws": 0, "record": False}
    return Work(functools.partial(loop_runs, partial=False, **kept), arguments)


def gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.grad(lambda points: (function(points) ** 2).sum())


def rows() -> Iterator[Row]:
    hv, own, loss = (
        functools.partial(f, ref=1.1) for f in (mo.hypervolume, mo.hv_contributions, mo.hv_loss)
    )
    yield Row("HV, 1,024 x 100, 2-D", on_fronts(hv, (1024, 100, 2)), (10, 0))
    yield Row("HV, 1,024 x 100, 3-D", on_fronts(hv, (1024, 100, 3)), (20, 0))
    yield Row("Contributions, 1,024 x 100, 3-D", on_fronts(own, (1024, 100, 3)), (30, 0))
    yield Row("HV, 32 x 1,000, 3-D", on_fronts(hv, (32, 1000, 3)), (40, 0))
    yield Row("HV, 100,000, 3-D", on_fronts(hv, (100_000, 3)), (400, 0))
    yield Row("pareto_rank, 1,024 x 200, 3-D", on_cloud(mo.pareto_rank, 1024, 200, 3), (100, 18))
    yield Row("pareto_rank, 10,000, 3-D", on_cloud(mo.pareto_rank, 10_000, 3), (370, 66))
    yield Row("is_nondominated, 20,000, 4-D", on_cloud(mo.is_nondominated, 20_000, 4), (10, 0))
    distances = on_fronts(mo.igd, (1024, 100, 3), (10_000, 3))
    yield Row("IGD, 1,024 x 100 against 10,000", distances, (10, 0))
    yield Row("NSGA-III, DTLZ2", generation(mo.nsga3(), "dtlz2"), (80, 6), (74, 2))
    yield Row("NSGA-II, ZDT1", generation(mo.nsga2(), "zdt1"), (150, 20), (85, 3))
    yield Row("MOEA-HV, DTLZ2", generation(mo.moea_hv(), "dtlz2"), (730, 45), (158, 10))
    yield Row("MOEA-HV+, DTLZ2", generation(mo.moea_hv_plus(), "dtlz2"), (460, 24), (177, 4))
    yield Row("MOEA-HV+, ZDT1", generation(mo.moea_hv_plus(), "zdt1"), (230, 22), (130, 4))
    yield Row(
        "NSGA-III, DTLZ2, one run of 10,000",
        generation(mo.nsga3(10_000), "dtlz2", 1),
        (150, 11),
        (96, 2),
    )
    yield Row("HV, 256 x 4,096, 5-D, clouds", on_cloud(hv, 256, 4096, 5), (2000, 110), (115, 4))

    yield Row("minimize, MOEA-HV, 1,024 runs", program_of_minimize(1024))
    yield Row("minimize, 32 runs, archive and history", program_of_minimize(32, archive=200))
    yield Row("IBEA, DTLZ2, 32 runs", generation(mo.ibea(), "dtlz2", 32))
    yield Row("SMS-EMOA, DTLZ2, 32 runs, one child", generation(mo.sms_emoa(), "dtlz2", 32))
    yield Row("HypE, ZDT1, 32 runs", generation(mo.hype(), "zdt1", 32))
    yield Row("HypE, DTLZ2, 32 runs", generation(mo.hype(), "dtlz2", 32))
    yield Row("MO-CMA-ES, ZDT1, 32 runs", generation(mo.mo_cma_es(), "zdt1", 32))
    yield Row("Contributions, 100,000, 3-D", on_fronts(own, (100_000, 3)))
    yield Row("HV, 1,000,000, 3-D", on_fronts(hv, (10**6, 3)))
    yield Row("HV, 64 x 100, 5-D", on_fronts(hv, (64, 100, 5)))
    yield Row("HV, 256 x 4,000, 4-D, clouds", on_cloud(hv, 256, 4000, 4))
    yield Row("pareto_rank, 10,000, 2-D", on_cloud(mo.pareto_rank, 10_000, 2))
    yield Row("Gradient of HV, 1,024 x 100, 3-D", on_fronts(gradient(hv), (1024, 100, 3)))
    yield Row("Gradient of HV, 64 x 100, 5-D", on_fronts(gradient(hv), (64, 100, 5)))
    yield Row("Gradient of hv_loss, 1,024 x 100, 3-D", on_cloud(gradient(loss), 1024, 100, 3))


def measure(row: Row) -> tuple[list[str], bool]:
    """A line of the table, and whether the row is within its limits."""
    loops, likes = LoopPasses(), jax.eval_shape(row.work.arguments)
    with kernels("accelerator"), loops.tracing(counting=False):
        seconds, compiled = timed(lambda: compile_for_h100(row.work.function, *likes))
    hlo, scratch = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
    once = count(hlo)
    if once.waits and sized(True, not row.limit_once):
        with kernels("cpu"):
            arguments = jax.device_get(row.work.arguments())
        with kernels("accelerator"), loops.tracing(counting=True):
            jax.block_until_ready(jax.jit(row.work.function)(*arguments))
    counts = count(hlo, loops.each_time)
    met = scratch < MOST_SCRATCH and all(np.less_equal(counts, row.limit or np.inf))
    met &= all(np.less_equal(once, row.limit_once or np.inf))
    limit = "{:,} / {:,}".format(*row.limit) if row.limit else ""
    verdict = limit + " MISSED" * (not met) + " SLOW" * (seconds > MOST_COMPILE_SECONDS)
    passes = [f"{loops.total:,}", "{:,} / {:,}".format(*once)] if once.waits else ["", ""]
    real = "{:,.0f} / {:,.0f}".format(*counts)
    line = [row.label, real, verdict, *passes, f"{scratch / 1e6:,.0f}"]
    print(" | ".join(line), file=sys.stderr, flush=True)
    return line, met


def table() -> Lines:
    chosen = [row for row in rows() if sized(True, row.limit)]
    lines, verdicts = zip(*(measure(row) for row in chosen), strict=True)
    if not all(verdicts):
        sys.exit("A count is past its limit.")
    header = ["Work", "Launches / waits", "Limit", "Passes", "With each loop once", "Scratch MB"]
    return [header, *lines]
