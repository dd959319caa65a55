"""`moeahv compare` and `moeahv reproduce`."""

import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax._util.checks import check_choice
from moeahv_jax._util.names import (
    DEFAULT_EVALUATIONS,
    EXPERIMENT_NAMES,
    MEASURES,
    TABLE_FORMATS,
    algorithm_name,
)
from moeahv_jax.cli import options
from moeahv_jax.cli.options import find_problem
from moeahv_jax.cli.plot import check_figure_path, save_figure
from moeahv_jax.io.files import check_writable, write_text
from moeahv_jax.studies.paper import PAPER_ALGORITHMS, PAPER_PROBLEMS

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
    digits: Annotated[
        int | None, typer.Option(min=1, max=17, help="Significant digits. [default: 4; in CSV all]")
    ] = None,
    history: Annotated[
        Path | None,
        typer.Option(help="Draw the first measure against the evaluations, into this picture."),
    ] = None,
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
    if history is not None:
        check_figure_path(history)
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
        history=history is not None,
        folder=folder,
    )
    tables = [study.table(m, format=style, digits=digits) for m in measures if study.summary(m)]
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
        + "; * is the best mean" * (style == "text")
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
    if history is not None:
        save_figure(study.plot_history(measures[0]), history)


_QUICK_PROBLEMS, _QUICK_SEEDS = ("zdt1", "zdt3", "dtlz2", "dtlz7"), 2


def _chosen(kind: str, names: Sequence[str] | None, known: Sequence[str]) -> list[str]:
    wanted = {
        check_choice(kind, n.lower().replace("-", "_"), known) for n in options.listed(names or ())
    }
    return [name for name in known if name in wanted]


def reproduce(
    experiments: Annotated[
        list[str] | None,
        typer.Argument(help=f"Some of {', '.join(EXPERIMENT_NAMES)}. [default: all]"),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Run only four problems, with two seeds.")
    ] = False,
    problems: Annotated[
        list[str] | None,
        typer.Option("--problems", "-p", help="The problems, separated by commas."),
    ] = None,
    algorithms: Annotated[
        list[str] | None,
        typer.Option(
            "--algorithms",
            "-a",
            help="The algorithms, separated by commas. Only the tables are run.",
        ),
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, help="The number of runs. [default: 10]")
    ] = None,
    format: Annotated[str, typer.Option(help=f"One of {', '.join(TABLE_FORMATS)}.")] = "text",
    folder: Annotated[
        Path, typer.Option(help="The folder for finished runs, tables.md and the figures.")
    ] = Path("moeahv-reproduction"),
    x64: options.X64 = False,
    cache: options.Cache = True,
    repeats: Annotated[
        int, typer.Option(min=1, max=100, help="How often to repeat the runs, for their times.")
    ] = 1,
) -> None:
    """Run the paper's experiments.

    It prints our results beside the paper's, and draws the paper's figures.
    """
    options.configure(x64=x64, cache=cache)
    check_choice("format", format, TABLE_FORMATS)
    rows = _chosen("problem", problems, PAPER_PROBLEMS) or (
        _QUICK_PROBLEMS if quick else PAPER_PROBLEMS
    )
    narrowed = _chosen("algorithm", algorithms, PAPER_ALGORITHMS)
    wanted = _chosen("experiment", experiments, EXPERIMENT_NAMES) or (
        ["tables"] if narrowed else EXPERIMENT_NAMES
    )
    from moeahv_jax.studies.reproduce import (
        EXPERIMENTS,
        Outcomes,
        paper_figures,
        run_columns,
        tables_of,
    )
    from moeahv_jax.studies.tables import render

    everything: Outcomes = {}
    report = []
    folders = [folder / "cells", *(folder / f"cells-{k}" for k in range(2, repeats + 1))]
    for experiment in wanted:
        columns = (experiment == "tables" and narrowed) or EXPERIMENTS[experiment]
        outcomes = run_columns(rows, columns, seeds or (_QUICK_SEEDS if quick else 10), folders)
        everything |= outcomes
        for title, table in tables_of(experiment, outcomes, rows, columns):
            print(f"{title}\n\n{render(table, format)}", flush=True)
            report.append(f"### {title}\n\n{render(table, 'markdown')}")
    write_text(folder / "tables.md", "\n".join(report))
    if importlib.util.find_spec("matplotlib") is None:
        print("# the figures need matplotlib, which the plot extra installs", file=sys.stderr)
    else:
        for name, figure in paper_figures(everything, rows):
            save_figure(figure, folder / f"{name}.png")
    print(f"# tables, figures and finished cells are in {folder}", file=sys.stderr)
