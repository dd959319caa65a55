"""`moeahv epsilon`."""

from typing import Annotated

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax.cli.point_files import Inputs, ReferenceSet, on_point_files


@on_point_files
def epsilon(
    inputs: Inputs,
    reference: ReferenceSet,
    additive: Annotated[
        bool,
        typer.Option(
            "--additive/--multiplicative",
            "-a/-m",
            help="Give the indicator as an amount, or as a factor.",
        ),
    ] = True,
) -> None:
    """Print the epsilon indicator of each set.

    It says by how much the set must improve to cover a reference set. Each set gets one line.
    """
    sets = [inputs.reference_set(reference), *inputs.sets]
    if not additive and any((points <= 0).any() for points in sets):
        raise ValueError("--multiplicative needs every value to be above 0")
    front, *sets = sets if additive else map(np.log, sets)
    for points in sets:
        value = mo.epsilon_additive(points, front, maximize=inputs.maximize)
        print(repr(float(value if additive else np.exp(value))))
