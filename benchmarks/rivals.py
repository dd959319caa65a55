"""Final fronts of pymoo's algorithms. They take hours, so each run is kept in a folder."""

import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import QUICK
from moeahv_jax._util.parallel import core_count
from moeahv_jax.io.files import replacing

FOLDER = Path(os.environ.get("MOEAHV_RIVALS", "moeahv-rivals"))
POP_SIZE = 100


class Task(NamedTuple):
    """One run of a rival."""

    rival: str
    problem: str
    evaluations: int
    seed: int

    @property
    def path(self) -> Path:
        return FOLDER / f"pymoo-{metadata.version('pymoo')}" / f"{'-'.join(map(str, self))}.npy"


def _directions(n_obj: int) -> np.ndarray:
    """As many as ours, which a lattice alone would not be."""
    from pymoo.util.ref_dirs import get_reference_directions

    from moeahv_jax.operators.niching import even_directions

    if n_obj == 2:
        return get_reference_directions("uniform", 2, n_partitions=POP_SIZE - 1)
    directions = even_directions(n_obj, POP_SIZE)
    return directions / directions.sum(axis=1, keepdims=True)


def algorithm_of(rival: str, n_obj: int, **operators: Any) -> Any:
    """A rival with our number of individuals, and otherwise pymoo's defaults."""
    from pymoo.algorithms.moo import ctaea, gde3, moead, nsga2, sms

    makers: dict[str, Callable[[], Any]] = {
        "NSGA-II": lambda: nsga2.NSGA2(POP_SIZE),
        "GDE3": lambda: gde3.GDE3(POP_SIZE),
        "C-TAEA": lambda: ctaea.CTAEA(_directions(n_obj)),
        "MOEAD": lambda: moead.MOEAD(_directions(n_obj)),
        # Its default reference point, at 11, suits no score in a box that ends at 1.1.
        "SMS-EMOA": lambda: sms.SMSEMOA(
            POP_SIZE, survival=sms.LeastHypervolumeContributionSurvival(0.15), **operators
        ),
    }
    return makers[rival]()


def _weld_path() -> Any:
    import jax
    from pymoo.core.problem import Problem

    import moeahv_jax as mo

    ours = mo.get_problem("weld_path")
    evaluate = jax.jit(ours.evaluate)

    class Path(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = np.array(evaluate(np.resize(x, (POP_SIZE, ours.n_var))), float)[: len(x)]

    return Path(ours.n_var, 3, xl=0, xu=ours.n_var - 1, vtype=int)


def _permutation_operators() -> dict[str, Any]:
    from pymoo.operators.crossover.ox import OrderCrossover
    from pymoo.operators.mutation.inversion import InversionMutation
    from pymoo.operators.sampling.rnd import PermutationRandomSampling

    return {
        "sampling": PermutationRandomSampling(),
        "crossover": OrderCrossover(),
        "mutation": InversionMutation(),
    }


def problem_of(name: str) -> Any:
    """pymoo's own version of a problem, at the size of ours."""
    from pymoo.problems import get_problem

    if name.startswith("dascmop"):
        return get_problem(name, 8)
    if name == "weld_path":
        return _weld_path()
    if name.startswith("wfg"):
        return get_problem(name, n_var=24, n_obj=3)
    if name.startswith("dtlz"):
        return get_problem(name, n_obj=3, n_var={"dtlz1": 7, "dtlz7": 22}.get(name, 12))
    return get_problem({"inverted_dtlz1": "dtlz1^-1"}.get(name, name))


def run(task: Task) -> np.ndarray:
    """The feasible objectives at the end of a run."""
    from pymoo.optimize import minimize

    problem = problem_of(task.problem)
    operators = _permutation_operators() if task.problem == "weld_path" else {}
    method = algorithm_of(task.rival, problem.n_obj, **operators)
    last = minimize(problem, method, ("n_eval", task.evaluations), seed=task.seed).pop
    return last.get("F")[last.get("CV")[:, 0] <= 0]


def _run_and_keep(task: Task) -> None:
    if not task.path.exists():
        front = run(task)
        task.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(task.path) as file:
            np.save(file, front)


def fronts(tasks: Iterable[Task]) -> dict[Task, np.ndarray]:
    """Of some runs, which are made on all cores unless they are in the folder."""
    if QUICK in os.environ:
        return {task: run(task) for task in tasks}
    tasks = list(tasks)
    with ProcessPoolExecutor(core_count(), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_run_and_keep, [task for task in tasks if not task.path.exists()]))
    return {task: np.load(task.path) for task in tasks}
