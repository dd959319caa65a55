"""`moeahv run`."""

from typing import Annotated

import numpy as np
import typer

from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.api.minimize import DEFAULT_GENERATIONS, minimize
from moeahv_jax.api.score import score
from moeahv_jax.cli import options
from moeahv_jax.io.result import Result
from moeahv_jax.problems.catalog import get_problem
from moeahv_jax.problems.problem import Problem


def _report(problem: Problem, result: Result) -> None:
    runs, size, m = result.f.shape
    print(
        f"{result.algorithm} on {problem.name}: {m} objectives, {problem.n_var} variables, "
        f"{runs} run{'s' * (runs != 1)} of {size} individuals, "
        f"{result.evaluations.max():,} evaluations each, {result.f.dtype}"
    )
    quality = score(problem, result)
    print(f"{'':4}{'mean':>14}{'deviation':>14}{'median':>14}")
    for label, values in (("IGD", quality.igd), ("HV", quality.hv)):
        deviation = f"{np.std(values, ddof=1, dtype=float):.2e}" if runs > 1 else "-"
        print(f"{label:4}{np.mean(values):14.6g}{deviation:>14}{np.median(values):14.6g}")


def run(
    problems: Annotated[list[str], typer.Argument(help="Test problems, such as zdt1 or dtlz2.")],
    algorithm: Annotated[
        str, typer.Option("--algorithm", "-a", help=f"One of {', '.join(ALGORITHMS)}.")
    ] = "moea_hv",
    seeds: options.Seeds = 1,
    generations: Annotated[
        int | None,
        typer.Option(help=f"After the first population. [default: {DEFAULT_GENERATIONS}]"),
    ] = None,
    pop_size: options.PopSize = 100,
    kappa: Annotated[float | None, typer.Option(help="The scale of IBEA's fitness.")] = None,
    survival: Annotated[str | None, typer.Option(help="contribution or fitness.")] = None,
    indicator: Annotated[str | None, typer.Option(help="hypervolume or epsilon.")] = None,
    n_obj: options.NObj = None,
    n_var: options.NVar = None,
    x64: options.X64 = False,
    cache: options.Cache = True,
) -> None:
    """Run an algorithm on problems, and print IGD, HV and the time taken."""
    options.configure(x64=x64, cache=cache)
    chosen = [get_problem(name, n_obj=n_obj, n_var=n_var) for name in problems]
    method = options.build_algorithm(
        algorithm, pop_size=pop_size, kappa=kappa, survival=survival, indicator=indicator
    )
    results = minimize(chosen, method, generations=generations, seeds=range(seeds))
    for problem, result in zip(chosen, results, strict=True):
        _report(problem, result)
    compiling = sum(result.compile_seconds for result in results)
    print(f"compile {compiling:.2f} s, run {sum(result.run_seconds for result in results):.2f} s")
