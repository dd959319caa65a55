"""What the commands on files of points share: their options, and the reading."""

import functools
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from moeahv_jax._util.notices import note
from moeahv_jax.cli import options
from moeahv_jax.indicators._dispatch.apply import numpy_results
from moeahv_jax.io.points import read_table
from moeahv_jax.io.tables import Reading, Table

Files = Annotated[
    list[str] | None, typer.Argument(help="Files of points; none or - is standard input.")
]
Union = Annotated[bool, typer.Option("--union", "-u", "-U", help="Join the sets of each file.")]
Maximize = Annotated[
    str | None, typer.Option(help="'all', or objectives by number from 1 or name in --columns.")
]
MaximiseAll = Annotated[bool, typer.Option("--maximise", "-M", help="The same as --maximize all.")]
Signs = Annotated[
    str | None, typer.Option("--obj", "-o", help="For each objective, - to minimise or + not to.")
]
Columns = Annotated[
    str | None, typer.Option(help="The objectives, by name or number from 1: cost,mass or 2,3.")
]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, if it is in doubt.")]
Header = Annotated[
    bool | None, typer.Option(help="Whether a first row of numbers names the columns.")
]
SkipMissing = Annotated[
    bool, typer.Option("--skip-missing", help="Leave out rows with an empty or NaN objective.")
]
ReferenceSet = Annotated[
    str, typer.Option("--reference", "-r", help="A file with the points to reach.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="No notes on standard error.")]


class Inputs(NamedTuple):
    """The files that a command was given."""

    tables: list[Table]
    maximize: np.ndarray
    reading: Reading
    joined: bool
    quiet: bool

    @property
    def sets(self) -> list[np.ndarray]:
        return [points for table in self.tables for points in table.sets]

    def note(self, message: str) -> None:
        if not self.quiet:
            note(message)

    def reference_set(self, name: str) -> np.ndarray:
        """All points of a further file, which may lack the columns that are no objectives."""
        m = len(self.maximize)
        try:
            table = _read(name, self.reading)
        except ValueError as error:
            if self.reading.columns is None or name == "-":
                raise
            try:
                table = _read(name, self.reading._replace(columns=None))
            except ValueError:
                raise error from None
        if (found := table.sets[0].shape[1]) != m:
            raise ValueError(f"{name} has {found} objectives, and the points have {m}")
        return np.concatenate(table.sets)


def _read(name: str, reading: Reading) -> Table:
    return read_table(sys.stdin.buffer if name == "-" else name, reading)


def _words(text: str) -> list[str]:
    return [word.strip() for word in (text.split(",") if "," in text else text.split())]


def _columns(text: str | None) -> list[int | str] | None:
    if text is None:
        return None
    words = text.split() if re.fullmatch(r"[\d\s]+", text) else [w.strip() for w in text.split(",")]
    if "0" in words:
        raise ValueError("--columns counts from 1")
    return [int(word) - 1 if word.isdecimal() else word for word in words]


def _maximized(text: str, columns: Sequence[int | str], m: int) -> np.ndarray:
    known = {str(k + 1): k for k in range(m)} | {
        c: k for k, c in enumerate(columns) if isinstance(c, str)
    }
    words = [] if text == "all" else [text] if text in known else _words(text)
    for word in words:
        if word not in known:
            raise ValueError(f"--maximize takes 'all' or some of {', '.join(known)}; got {word!r}")
    return np.isin(np.arange(m), [known[word] for word in words]) | (text == "all")


def _signed(text: str, m: int) -> np.ndarray:
    if len(text) != m or set(text) - set("+-"):
        raise ValueError(f"--obj takes a + or a - for each of {m} objectives; got {text!r}")
    return np.array([sign == "+" for sign in text])


def _stated(tables: Sequence[Table], m: int) -> np.ndarray:
    stated = {tuple(table.maximize) for table in tables if table.maximize is not None}
    if len(stated) > 1:
        raise ValueError("the results maximise different objectives; choose with --maximize")
    return np.array(stated.pop() if stated else [False] * m)


def _read_inputs(
    files: Files = None,
    union: Union = False,
    maximize: Maximize = None,
    maximise_all: MaximiseAll = False,
    signs: Signs = None,
    columns: Columns = None,
    decimal: Decimal = None,
    header: Header = None,
    skip_missing: SkipMissing = False,
    quiet: Quiet = False,
    cache: options.Cache = True,
) -> Inputs:
    options.configure(x64=True, cache=cache)
    if not files and sys.stdin.isatty():
        raise ValueError("name a file of points, or pipe one in")
    if (maximize is not None) + (signs is not None) + maximise_all > 1:
        raise ValueError("give only one of --maximize, --maximise and --obj")
    reading = Reading(_columns(columns), decimal, header, skip_missing)
    inputs = Inputs([], np.zeros(0, bool), reading, union, quiet)
    for name in files or ["-"]:
        table = _read(name, reading)
        if table.skipped:
            inputs.note(f"{name}: {table.skipped:,} row(s) with a missing value are left out")
        inputs.tables.append(table._replace(sets=[np.concatenate(table.sets)]) if union else table)
        m, own = (t.sets[0].shape[1] for t in (inputs.tables[0], table))
        if own != m:
            raise ValueError(f"{name} has {own} objectives, and the first file {m}")
    if signs is not None:
        return inputs._replace(maximize=_signed(signs, m))
    if maximize is None and not maximise_all:
        return inputs._replace(maximize=_stated(inputs.tables, m))
    chosen = "all" if maximize is None else maximize
    return inputs._replace(maximize=_maximized(chosen, reading.columns or [], m))


def on_point_files(command: Callable[..., None]) -> Callable[..., None]:
    """A command whose first argument, its `Inputs`, comes from the options that all share."""
    shared = inspect.signature(_read_inputs).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        inputs = _read_inputs(**{name: given.pop(name) for name in shared})
        with numpy_results():
            command(inputs, **given)

    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (*own, *shared.values())}
    return run


def print_files(contents: Sequence[bytes]) -> None:
    """Write files to standard output as they are, with a blank line between them."""
    sys.stdout.flush()
    sys.stdout.buffer.write(b"\n".join(contents))
    sys.stdout.buffer.flush()
