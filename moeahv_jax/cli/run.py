"""`moeahv run`."""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax._util.names import ALGORITHM_NAMES, AUTOMATIC, DEFAULT_GENERATIONS, algorithm_name
from moeahv_jax.cli import options
from moeahv_jax.cli.options import find_problem
from moeahv_jax.io.files import check_writable
from moeahv_jax.io.npz import check_no_checkpoint


def _report(problem: "mo.Problem", result: "mo.Result", ref: np.ndarray | None) -> None:
    from moeahv_jax.studies.study import summarise
    from moeahv_jax.studies.tables import number_format

    runs, size, m = result.f.shape
    if ref is None and not problem.has_front:
        untimed = dataclasses.replace(result, run_seconds=None)  # The last line has the times.
        print(f"{untimed!r}\nThe true front is not known; give --reference to see HV.")
        return
    print(
        f"{result.algorithm} on {problem.name}: {m} objectives, {problem.n_var} variables, "
        f"{runs} run{'s' * (runs != 1)} of {size} individuals, "
        f"{result.evaluations.max():,} evaluations a run, {result.f.dtype}"
    )
    if result.objective_calls is not None:
        print(f"the objectives were called for {result.objective_calls.sum():,} of all evaluations")
    if result.failures.any():
        print(f"{result.failures.sum():,} evaluations failed (NaN or infinite)")
    if stuck := (result.violation.min(axis=1) > 0).sum():
        print(f"{stuck} of the runs found no feasible candidate")
    quality = mo.score(problem, result, ref)
    print(f"{'':4}{'mean':>14}{'deviation':>14}{'median':>14}")
    for label, values in (("IGD", quality.igd), ("HV", quality.hv)):
        if values is not None:
            mean, deviation, median, *_ = summarise(values)
            spec = number_format([mean], [mean, median], 6)
            spread = "-" if np.isnan(deviation) else f"{deviation:{spec}}"
            print(f"{label:4}{mean:14{spec}}{spread:>14}{median:14{spec}}")


def _check_out(out: Path, problems: int, checkpoint: Path | None) -> None:
    if out.suffix.lower() not in (".npz", ".csv"):
        raise ValueError(f"--out must end in .npz or .csv, got {out}")
    if problems > 1:
        raise ValueError("--out holds one result, so name one problem")
    if checkpoint is not None and out.resolve() == checkpoint.resolve():
        raise ValueError("--out and --checkpoint must be different files")
    check_writable(out)
    check_no_checkpoint(out)


def _is_given(context: typer.Context, option: str) -> bool:
    source = context.get_parameter_source(option)
    return source is not None and source.name != "DEFAULT"


def run(
    context: typer.Context,
    problems: Annotated[
        list[str], typer.Argument(help="Problems by name, such as dtlz2, or as FILE.py:NAME.")
    ],
    algorithm: Annotated[
        str,
        typer.Option(
            "--algorithm",
            "-a",
            help=f"One of {', '.join(ALGORITHM_NAMES)}; or auto, to have one recommended.",
        ),
    ] = "moea_hv",
    seeds: options.Seeds = 1,
    generations: Annotated[
        int | None,
        typer.Option(
            min=0,
            help=f"The generations after the first population. [default: {DEFAULT_GENERATIONS}]",
        ),
    ] = None,
    evaluations: Annotated[
        int | None, typer.Option(help="The exact number of evaluations of a run.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(help="Stop all runs after this many seconds.")
    ] = None,
    patience: Annotated[
        int | None, typer.Option(help="Stop a run whose HV has not grown in so many generations.")
    ] = None,
    pop_size: options.PopSize = 100,
    kappa: Annotated[float | None, typer.Option(help="The scale of IBEA's fitness.")] = None,
    pressure: Annotated[
        float | None, typer.Option(help="The share of MOEA-HV's tournaments that go by fitness.")
    ] = None,
    survival: Annotated[
        str | None, typer.Option(help="IBEA's survival: contribution or fitness.")
    ] = None,
    indicator: Annotated[
        str | None, typer.Option(help="IBEA's indicator: hypervolume or epsilon.")
    ] = None,
    crossover_eta: options.CrossoverEta = None,
    crossover_prob: options.CrossoverProb = None,
    mutation_eta: options.MutationEta = None,
    mutation_prob: options.MutationProb = None,
    n_obj: options.NObj = None,
    n_var: options.NVar = None,
    shift: options.Shift = None,
    reference: options.Reference = None,
    initial: Annotated[Path | None, typer.Option(help="A saved result to start from.")] = None,
    archive: Annotated[int, typer.Option(help="How many of the best points seen to keep.")] = 0,
    history: Annotated[bool, typer.Option("--history", help="Record HV, IGD and IGD+.")] = False,
    out: Annotated[Path | None, typer.Option(help="Save the result as .npz or .csv.")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Save to, and resume from, this file.")
    ] = None,
    checkpoint_every: Annotated[
        float, typer.Option(help="The seconds between checkpoints.")
    ] = 60.0,
    x64: options.X64 = False,
    cache: options.Cache = True,
    record: Annotated[
        bool, typer.Option("--record", help="Keep every evaluation in --out.")
    ] = False,
) -> None:
    """Run an algorithm and print IGD, HV and the time taken."""
    options.configure(x64=x64, cache=cache)
    algorithm = algorithm_name(algorithm, AUTOMATIC)
    if out is not None:
        _check_out(out, len(problems), checkpoint)
    chosen = [find_problem(name, n_obj, n_var, shift, pop_size) for name in problems]
    ref = options.as_reference(reference, chosen)
    if algorithm == AUTOMATIC and _is_given(context, "pop_size"):
        algorithm, *others = {mo.recommend(problem).name for problem in chosen}
        if others:
            raise ValueError(
                "these problems get different algorithms, so --pop-size needs a run each"
            )
    method = options.build_algorithm(
        algorithm,
        pop_size=pop_size if _is_given(context, "pop_size") else None,
        kappa=kappa,
        pressure=pressure,
        survival=survival,
        indicator=indicator,
        **options.operators_of(crossover_eta, crossover_prob, mutation_eta, mutation_prob),
    )
    start = None if initial is None else mo.load(initial)
    # Without --seeds, the runs of a saved result go on under their own seeds.
    given: Any = {"seeds": range(seeds)} if start is None or _is_given(context, "seeds") else {}
    # The checkpoint of one problem loads as one result.
    problems_or_one: Any = chosen if len(chosen) > 1 else chosen[0]
    results = mo.minimize(
        problems_or_one,
        method,
        generations=generations,
        evaluations=evaluations,
        time_limit=time_limit,
        patience=patience,
        initial=start,
        archive=archive,
        history=history,
        ref=ref,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        record=record,
        **given,
    )
    results = results if len(chosen) > 1 else [results]
    if out is not None:
        as_csv = functools.partial(results[0].to_csv, evaluated=record)
        (as_csv if out.suffix.lower() == ".csv" else results[0].save)(out)
    for problem, result in zip(chosen, results, strict=True):
        _report(problem, result, ref)
    compiling = sum(result.compile_seconds for result in results)
    print(f"compile {compiling:.2f} s, run {sum(result.run_seconds for result in results):.2f} s")
