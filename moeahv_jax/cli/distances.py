"""`moeahv igd` and `moeahv epsilon`."""

import functools
import math
from typing import Annotated

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax.cli.point_files import Inputs, ReferenceSet, on_point_files
from moeahv_jax.indicators.distance import power_mean_distance


def _values(
    points: np.ndarray, front: np.ndarray, names: list[str], p: float, inputs: Inputs
) -> list[float]:
    @functools.cache
    def distance(inverted: bool, power: float) -> float:
        sets = (points, front) if inverted else (front, points)
        return float(power_mean_distance(*sets, power)) if len(points) else math.inf

    measures = {
        "GD": lambda: distance(False, 1),
        "IGD": lambda: distance(True, 1),
        "GD_p": lambda: distance(False, p),
        "IGD_p": lambda: distance(True, p),
        "IGD+": lambda: float(mo.igd_plus(points, front, maximize=inputs.maximize)),
        "Hausdorff": lambda: max(distance(False, p), distance(True, p)),
    }
    return [measures[name]() for name in names]


def _reference_set(inputs: Inputs, name: str, drop_dominated: bool) -> np.ndarray:
    points = inputs.reference_set(name)
    if inputs.quiet and not drop_dominated:
        return points
    front = points[mo.is_nondominated(points, maximize=inputs.maximize)]
    if dominated := len(points) - len(front):
        fate = "are left out" if drop_dominated else "count; --drop-dominated leaves them out"
        inputs.note(f"{name}: {dominated:,} of {len(points):,} points are dominated, and {fate}")
    return front if drop_dominated else points


@on_point_files
def igd(
    inputs: Inputs,
    reference: ReferenceSet,
    gd: Annotated[
        bool, typer.Option("--gd", help="Print GD, the mean distance to the reference set.")
    ] = False,
    plain: Annotated[
        bool,
        typer.Option("--igd", help="Print IGD, the mean distance from it. This is the default."),
    ] = False,
    gd_p: Annotated[bool, typer.Option("--gd-p", help="Print GD as a power mean.")] = False,
    igd_p: Annotated[bool, typer.Option("--igd-p", help="Print IGD as a power mean.")] = False,
    plus: Annotated[bool, typer.Option("--igd-plus", "--plus", help="Print IGD+.")] = False,
    hausdorff: Annotated[
        bool, typer.Option("--hausdorff", help="Print the larger of GD_p and IGD_p.")
    ] = False,
    everything: Annotated[
        bool, typer.Option("--all", "-a", help="Print all six measures.")
    ] = False,
    power: Annotated[
        float, typer.Option("--exponent-p", "-p", help="The exponent of the power means.")
    ] = 1,
    drop_dominated: Annotated[
        bool, typer.Option("--drop-dominated", help="Leave out dominated reference points.")
    ] = False,
) -> None:
    """Print IGD and other distances to a reference set.

    Each set gets one line, with tabs between its values.
    """
    if not 0 < power < math.inf:
        raise ValueError(f"-p must be a positive number, got {power}")
    asked = {"GD": gd, "IGD": plain, "GD_p": gd_p, "IGD_p": igd_p, "IGD+": plus}
    asked["Hausdorff"] = hausdorff
    names = [name for name, flag in asked.items() if flag or everything] or ["IGD_p"]
    front = _reference_set(inputs, reference, drop_dominated)
    if len(names) > 1:
        inputs.note("\t".join(names))
    inputs.print_line_of_each_set(_values(p, front, names, power, inputs) for p in inputs.sets)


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
    values = (mo.epsilon_additive(points, front, maximize=inputs.maximize) for points in sets)
    inputs.print_line_of_each_set([value if additive else np.exp(value)] for value in values)
