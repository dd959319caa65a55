"""`moeahv nondominated` and `moeahv rank`."""

from typing import Annotated

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax.cli.point_files import Inputs, on_point_files, print_files


def _first_copies(points: np.ndarray, flags: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(flags)
    first = rows[np.unique(points[rows], axis=0, return_index=True)[1]]
    return np.isin(np.arange(len(points)), first)


@on_point_files
def nondominated(
    inputs: Inputs,
    filtered: Annotated[
        bool,
        typer.Option(
            "--filter/--check",
            "-f",
            help="Print the rows, or only end with status 1 if any would be left out.",
        ),
    ] = True,
    keep_duplicates: Annotated[
        bool, typer.Option("--keep-duplicates", help="Keep all rows that have equal objectives.")
    ] = False,
) -> None:
    """Print each file without its dominated rows. Other columns and comments stay."""
    kept, dominated, copies = [], 0, 0
    for table in inputs.tables:
        flags = [np.asarray(mo.is_nondominated(p, maximize=inputs.maximize)) for p in table.sets]
        front = np.concatenate(flags)
        kept.append(
            front if keep_duplicates else np.concatenate([*map(_first_copies, table.sets, flags)])
        )
        dominated, copies = dominated + (~front).sum(), copies + (front & ~kept[-1]).sum()
    if copies:
        inputs.note(f"{copies:,} row(s) repeat an earlier one's objectives; see --keep-duplicates")
    if filtered:
        listings = zip((table.listing() for table in inputs.tables), kept, strict=True)
        print_files([listing.only(flags, inputs.joined) for listing, flags in listings])
    elif dominated or copies:
        inputs.note(f"{dominated:,} of {sum(map(len, kept)):,} points are dominated")
        raise typer.Exit(1)


@on_point_files
def rank(
    inputs: Inputs,
    alone: Annotated[
        bool,
        typer.Option(
            "--rank/--rows", "-r", help="Print the ranks alone, or the rows with one more column."
        ),
    ] = True,
) -> None:
    """Print the Pareto rank of each point.

    Ranks count from 0. Each point gets one line, and a blank line separates the sets.
    """
    ranks = [[mo.pareto_rank(p, maximize=inputs.maximize) for p in t.sets] for t in inputs.tables]
    if alone:
        print("\n".join(inputs.lines_of_each_set(own for some in ranks for own in some)), end="")
        return
    contents = []
    for table, column in zip(inputs.tables, map(np.concatenate, ranks), strict=True):
        everyone = np.ones(len(column), bool)
        contents.append(table.listing().only(everyone, inputs.joined, ("rank", column.tolist())))
    print_files(contents)
