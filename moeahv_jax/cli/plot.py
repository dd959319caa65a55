"""`moeahv plot`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax._util.checks import check_choice
from moeahv_jax.io.files import check_writable, replacing

_KINDS = "front", "parallel", "attainment", "history", "igd", "igd_plus"


def check_figure_path(path: Path) -> None:
    """Refuse a place that a figure cannot be written to."""
    check_choice("file type", path.suffix.lower(), (".png", ".svg", ".pdf"))
    check_writable(path)


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure in the format of its suffix, and close it."""
    from matplotlib import pyplot

    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
    pyplot.close(figure)


def _test_problem(result: "mo.Result") -> "mo.Problem | None":
    """The test problem that gave a result. A user's own may share its name, not its values."""
    with contextlib.suppress(ValueError, AttributeError):
        problem = mo.get_problem(result.problem, n_obj=result.f.shape[-1], n_var=result.x.shape[-1])
        x, f = (array.reshape(-1, array.shape[-1])[:10] for array in (result.x, result.f))
        return problem if np.allclose(problem.evaluate(x), f, 1e-2, 1e-2) else None
    return None


def plot(
    files: Annotated[list[Path], typer.Argument(help="The saved results to draw together.")],
    kind: Annotated[
        str | None,
        typer.Option(
            help=f"One of {', '.join(_KINDS)}. [default: front, or parallel above 3 objectives]"
        ),
    ] = None,
    run: Annotated[int, typer.Option(help="The run to draw, counted from 0.")] = 0,
    labels: Annotated[
        str | None, typer.Option(help="The objectives' names, separated by commas.")
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", "-o", help="The .png, .svg or .pdf file to write.")
    ] = Path("plot.png"),
) -> None:
    """Draw saved results. The paper's figures come from `moeahv reproduce`."""
    check_choice("kind", kind or _KINDS[0], _KINDS)
    check_figure_path(out)
    from moeahv_jax.result import each_result

    results = each_result([mo.load(path) for path in files])
    kind = kind or ("front" if results[0].f.shape[-1] <= 3 else "parallel")
    names = None if labels is None else [name.strip() for name in labels.split(",")]
    if kind == "front":
        ax = mo.plot_front(results, _test_problem(results[0]), run=run, labels=names)
    elif kind == "attainment":
        ax = mo.plot_attainment(results, _test_problem(results[0]), labels=names)
    elif kind == "parallel":
        ax = mo.plot_parallel(results, run=run, labels=names)
    else:
        ax = mo.plot_history(results, "hv" if kind == "history" else kind)
    save_figure(ax.figure, out)
    print(out)
