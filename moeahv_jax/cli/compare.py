"""`moeahv compare`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax._util.checks import check_choice
from moeahv_jax._util.names import DEFAULT_EVALUATIONS, MEASURES, TABLE_FORMATS, algorithm_name
from moeahv_jax.cli import options
from moeahv_jax.cli.problems import find_problem
from moeahv_jax.io.atomic import check_writable, write_text

_SUFFIXES = {".csv": "csv", ".md": "markdown", ".tex": "latex"}


def compare(
    problems: Annotated[list[str], typer.Argument(help="Problems by name, or as FILE.py:NAME.")],
    algorithms: Annotated[
        list[str] | None,
        typer.Option(
            "--algorithms",
            "-a",
            help="Algorithms with commas between them. The first is the baseline. "
            "[default: moea_hv,nsga3]",
        ),
    ] = None,
    seeds: options.Seeds = 10,
    evaluations: Annotated[
        int, typer.Option(help="The number of evaluations of each run.")
    ] = DEFAULT_EVALUATIONS,
    pop_size: options.PopSize = 100,
    crossover_eta: options.CrossoverEta = None,
    crossover_prob: options.CrossoverProb = None,
    mutation_eta: options.MutationEta = None,
    mutation_prob: options.MutationProb = None,
    n_obj: options.NObj = None,
    n_var: options.NVar = None,
    shift: options.Shift = None,
    reference: options.Reference = None,
    measure: Annotated[
        str, typer.Option(help="The measure: hv, igd or igd_plus, or several separated by commas.")
    ] = "hv,igd",
    format: Annotated[
        str | None,
        typer.Option(
            help=f"One of {', '.join(TABLE_FORMATS)}. [default: by the suffix of --out, or text]"
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Write the tables to this file.")] = None,
    folder: Annotated[Path, typer.Option(help="The folder that keeps finished runs.")] = Path(
        "moeahv-cells"
    ),
    x64: options.X64 = False,
    cache: options.Cache = True,
) -> None:
    """Compare algorithms at an equal budget.

    It runs each algorithm on each problem, and prints tables with rank-sum tests.
    """
    options.configure(x64=x64, cache=cache)
    measures = [check_choice("measure", name, MEASURES) for name in options.listed([measure])]
    style = check_choice(
        "format", format or _SUFFIXES.get(out.suffix if out else "", "text"), TABLE_FORMATS
    )
    if out is not None:
        check_writable(out)
    names = [algorithm_name(name) for name in options.listed(algorithms or ["moea_hv,nsga3"])]
    chosen = [
        find_problem(name, n_obj, n_var, shift, pop_size) for name in options.listed(problems)
    ]
    operators = options.operators_of(crossover_eta, crossover_prob, mutation_eta, mutation_prob)
    study = mo.compare(
        chosen,
        [options.build_algorithm(name, pop_size=pop_size, **operators) for name in names],
        evaluations=evaluations,
        seeds=range(seeds),
        ref=options.as_reference(reference, chosen),
        folder=folder,
    )
    tables = [study.table(name, format=style) for name in measures if study.summary(name)]
    if style == "csv":
        text = "".join(table.partition("\n")[2] if k else table for k, table in enumerate(tables))
    else:
        text = "\n".join(tables)
    if out is None:
        print(text, end="")
    else:
        write_text(out, text)
    notes = [
        f"cells are mean ± deviation (median); + is better than {study.algorithms[0]}, - worse"
    ]
    notes += [
        f"{algorithm} on {problem}: {why}" for (problem, algorithm), why in study.refused.items()
    ]
    notes += [
        f"the reference of {p} is {np.asarray(ref).tolist()}"
        for p, ref in study.refs.items()
        if ref is not None
    ]
    print(*(f"# {note}" for note in notes), sep="\n", file=sys.stderr)
