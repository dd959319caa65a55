"""`moeahv rank`."""

from typing import Annotated

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax.cli.point_files import Inputs, on_point_files, print_files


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
    contents = []
    for table in inputs.tables:
        ranks = [mo.pareto_rank(points, maximize=inputs.maximize).tolist() for points in table.sets]
        if alone:
            contents += ["".join(f"{front}\n" for front in own).encode() for own in ranks]
        else:
            column = [front for own in ranks for front in own]
            everyone = np.ones(len(column), bool)
            contents.append(table.listing().only(everyone, inputs.joined, ("rank", column)))
    print_files(contents)
