"""`moeahv reproduce`."""

import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from moeahv_jax._util.checks import check_choice
from moeahv_jax._util.names import EXPERIMENT_NAMES, TABLE_FORMATS
from moeahv_jax.cli import options
from moeahv_jax.cli.plot import save_figure
from moeahv_jax.io.atomic import write_text
from moeahv_jax.studies.paper import PAPER_ALGORITHMS, PAPER_PROBLEMS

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
    from moeahv_jax.studies.figures import paper_figures
    from moeahv_jax.studies.reproduce import EXPERIMENTS, Outcomes, run_columns, tables_of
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
