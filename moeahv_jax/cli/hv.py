"""`moeahv hv`."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax._geometry.work import MAX_WORK, PastWorkLimit
from moeahv_jax._util.checks import check_choice
from moeahv_jax.cli.point_files import Inputs, on_point_files

Measure = Callable[[np.ndarray], Any]

# Each name or number of a method of moocore's stands for the nearest of ours.
_METHODS = dict.fromkeys(("polar", "1", "dz2019-mc", "2", "dz2019-hw", "3", "rphi-fwe+"), "polar")
_METHODS |= dict.fromkeys(("qmc", "4", "fpras"), "qmc")


def _default_reference(inputs: Inputs) -> np.ndarray:
    points = np.concatenate(inputs.sets)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("there is no finite point to take a reference from; give one with -r")
    low, high = points.min(axis=0), points.max(axis=0)
    point = np.where(inputs.maximize, low - 0.1 * (high - low), high + 0.1 * (high - low))
    inputs.note(f"reference: {' '.join(map(repr, point.tolist()))}")
    if (low == high).any():
        inputs.note("an objective is constant, so every volume is 0; give -r")
    return point


def _given_reference(inputs: Inputs, text: str) -> np.ndarray:
    ref, points = inputs.reference_point(text), np.concatenate(inputs.sets)
    if beyond := (~np.where(inputs.maximize, points > ref, points < ref).all(axis=1)).sum():
        inputs.note(
            f"{beyond:,} of {len(points):,} points do not beat the reference, and add nothing"
        )
    return ref


def _exact(inputs: Inputs, ref: np.ndarray, function: Callable[..., Any], limit: bool) -> Measure:
    settings: dict[str, Any] = {
        "maximize": inputs.maximize,
        "max_work": MAX_WORK if limit else None,
    }
    if inputs.quiet and function is not mo.cumulative_hypervolume:
        settings["progress"] = False

    def measure(points: np.ndarray) -> Any:
        try:
            return function(points, ref, **settings)
        except PastWorkLimit as error:
            text = str(error).replace("max_work=None", "--no-limit")
            raise ValueError(text.replace("hv_estimate", "--estimate")) from None

    return measure


def _method(inputs: Inputs, given: str, own: bool) -> str:
    method = _METHODS[check_choice("method", given.lower(), tuple(_METHODS))]
    if own and method != "polar":
        raise ValueError("contributions are estimated by the polar method alone")
    if method != given.lower():
        inputs.note(f"the method {given} is moocore's; the nearest of ours is used, {method}")
    return method


def _estimated(
    inputs: Inputs, ref: np.ndarray, own: bool, samples: int | None, seed: int, method: str
) -> Measure:
    import jax

    key, given = jax.random.key(seed), {} if samples is None else {"samples": samples}
    settings: dict[str, Any] = {"maximize": inputs.maximize, **given}

    def measure(points: np.ndarray) -> Any:
        if own:
            return mo.hv_contributions_estimate(key, points, ref, **settings)
        front = points[mo.is_nondominated(points, maximize=inputs.maximize)]
        value, error = mo.hv_estimate(key, front, ref, method=method, **settings)
        inputs.note(f"standard error: {float(error):.3g}")
        return value

    return measure


def _contributions(inputs: Inputs, measure: Measure, keep_dominated: bool) -> Iterator[np.ndarray]:
    kept = [
        np.ones(len(p), bool) if keep_dominated else mo.is_nondominated(p, maximize=inputs.maximize)
        for p in inputs.sets
    ]
    if not all(flags.all() for flags in kept):
        inputs.note("dominated points are left out; see --keep-dominated")
    for points, flags in zip(inputs.sets, kept, strict=True):
        values = np.zeros(len(flags))
        values[flags] = measure(points[flags])
        yield values


@on_point_files
def hv(
    inputs: Inputs,
    reference: Annotated[
        str | None,
        typer.Option(
            "--reference",
            "-r",
            help='The reference point, such as "10 10". '
            "[default: max + 0.1 (max - min) of all input]",
        ),
    ] = None,
    contributions: Annotated[
        bool, typer.Option("--contributions", "-c", help="Print each point's contribution.")
    ] = False,
    keep_dominated: Annotated[
        bool,
        typer.Option(
            "--keep-dominated",
            help="With -c, let dominated points lower the others' contributions.",
        ),
    ] = False,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="Print the hypervolume after each row.")
    ] = False,
    limit: Annotated[bool, typer.Option(help="Refuse sets past the work limit.")] = True,
    estimate: Annotated[
        bool,
        typer.Option("--estimate", help="Estimate the hypervolume, which suits many objectives."),
    ] = False,
    samples: Annotated[
        int | None,
        typer.Option("--samples", "--nsamples", "-n", help="The number of samples of an estimate."),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option("--seed", "-S", min=0, help="The seed of an estimate. [default: 0]"),
    ] = None,
    method: Annotated[
        str | None, typer.Option("--method", "-m", help="Estimate by this method: polar or qmc.")
    ] = None,
) -> None:
    """Print the hypervolume of each set of points.

    It prints one value on each line, and computes in float64.
    """
    estimate |= method is not None
    if not estimate and (samples, seed) != (None, None):
        raise ValueError("--samples and --seed need --estimate")
    if cumulative and (estimate or contributions):
        raise ValueError("--cumulative goes with neither --estimate nor --contributions")
    ref = _default_reference(inputs) if reference is None else _given_reference(inputs, reference)
    if estimate:
        method = _method(inputs, method or "polar", contributions)
        measure = _estimated(inputs, ref, contributions, samples, seed or 0, method)
    else:
        exact = mo.hv_contributions if contributions else mo.hypervolume
        measure = _exact(inputs, ref, mo.cumulative_hypervolume if cumulative else exact, limit)
    if contributions or cumulative:
        rows = (
            _contributions(inputs, measure, keep_dominated)
            if contributions
            else map(measure, inputs.sets)
        )
        for lines in inputs.lines_of_each_set(rows):
            print(lines, flush=True)
    else:
        inputs.print_line_of_each_set([measure(points)] for points in inputs.sets)
