"""What the commands on files of points share: their options, and the reading."""

import contextlib
import functools
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from moeahv_jax._util.checks import note
from moeahv_jax.cli import options
from moeahv_jax.indicators._call import called_once
from moeahv_jax.io.read import read_table
from moeahv_jax.io.tables import Reading, Table, plain_name

Files = Annotated[
    list[str] | None,
    typer.Argument(help="Files of points. Give none, or -, to read standard input."),
]
Union = Annotated[bool, typer.Option("--union", "-u", "-U", help="Join the sets of each file.")]
Maximize = Annotated[
    str | None, typer.Option(help="The objectives to maximise: 'all', names, or numbers from 1.")
]
MaximiseAll = Annotated[bool, typer.Option("--maximise", "-M", help="The same as --maximize all.")]
Signs = Annotated[
    str | None,
    typer.Option(
        "--obj", "-o", help="A sign for each column: - minimises, + maximises, 0 ignores."
    ),
]
Columns = Annotated[
    str | None,
    typer.Option(
        help="The columns that are objectives, such as cost,mass or 2,3 or 2-4; -1 is the last."
    ),
]
By = Annotated[
    str | None, typer.Option(help="The columns that group the rows into sets, such as seed.")
]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, if it is in doubt.")]
Header = Annotated[
    bool | None, typer.Option(help="Whether a first row of numbers names the columns.")
]
SkipMissing = Annotated[
    bool, typer.Option("--skip-missing", help="Leave out rows with an empty or NaN objective.")
]
ReferenceSet = Annotated[
    str, typer.Option("--reference", "-r", help="The file that holds the reference set.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print no notes on standard error.")]
Verbose = Annotated[
    bool, typer.Option("--verbose", "-v", help="Say on standard error what was read.")
]


class Inputs(NamedTuple):
    """The files that a command was given."""

    tables: list[Table]
    maximize: np.ndarray
    reading: Reading
    joined: bool
    quiet: bool
    first: Table  # With any columns that --obj ignores.
    used: list[int]  # Those of its columns that are objectives.

    @property
    def sets(self) -> list[np.ndarray]:
        return [points for table in self.tables for points in table.sets]

    @property
    def labels(self) -> list[str]:
        """For each set, its cells in the columns of --by."""
        return [label for table in self.tables for label in table.labels or [""] * len(table.sets)]

    def print_line_of_each_set(self, values: Iterable[Iterable[Any]]) -> None:
        """Print each set's values on a line, after its label."""
        for label, own in zip(self.labels, values, strict=True):
            print(*filter(None, [label]), *(repr(float(v)) for v in own), sep="\t", flush=True)

    def lines_of_each_set(self, values: Iterable[Any]) -> Iterator[str]:
        """For each set, a line for each of its values, after its label."""
        for label, own in zip(self.labels, values, strict=True):
            start = f"{label}\t" if label else ""
            yield "".join(f"{start}{value!r}\n" for value in own.tolist())

    @property
    def width(self) -> int:
        return self.first.sets[0].shape[1]

    def note(self, message: str) -> None:
        if not self.quiet:
            note(message)

    def objectives_of(self, name: str, table: Table) -> Table:
        """A file's columns as in the first: by name if it has all the names, else by position."""
        names, own, width = self.first.names, table.names, table.sets[0].shape[1]
        by_position = self.used if width == self.width else list(range(width))
        if names and own and list(names) != list(own):
            found, plain = [plain_name(names[k]) for k in self.used], [*map(plain_name, own)]
            by_name = [plain.index(n) for n in dict.fromkeys(found) if n and plain.count(n) == 1]
            if len(by_name) == len(found) and by_name != by_position:
                self.note(f"{name}: its columns are matched by name to those of the first file")
                return table.only(by_name)
            differ = (
                f"{name} has the columns {', '.join(own)}, and the first file {', '.join(names)}"
            )
            is_by_number = any(isinstance(column, int) for column in self.reading.columns or ())
            if 0 < len(by_name) < len(found) and not is_by_number:
                raise ValueError(f"{differ}; rename them, or give --columns by number")
            if len(by_name) < len(found):
                self.note(f"{differ}; they are taken in their order")
        return table.only(by_position)

    def reference_set(self, name: str) -> np.ndarray:
        """All points of a further file, which may lack the columns that are no objectives."""
        m, ungrouped = len(self.maximize), self.reading._replace(by=())
        further = [] if name == "-" else [self.reading, ungrouped._replace(columns=None)]
        table = _read(name, ungrouped, *further)
        table = self.objectives_of(name, table)
        if (found := table.sets[0].shape[1]) != m:
            raise ValueError(f"{name} has {found} objectives, and the points have {m}")
        return np.concatenate(table.sets)

    def reference_point(self, text: str) -> np.ndarray:
        """A point with a value for each objective, and perhaps for the ignored columns too."""
        with contextlib.suppress(ValueError):
            return options.parse_point(text, self.width)[self.used]
        return options.parse_point(text, len(self.used))


def _read(name: str, reading: Reading, *further: Reading) -> Table:
    """A file by the first reading that works. If none does, the error is that of the first."""
    try:
        return read_table(sys.stdin.buffer if name == "-" else name, reading)
    except ValueError:
        with contextlib.suppress(ValueError):
            if further:
                return _read(name, *further)
        raise


def _words(text: str) -> list[str]:
    return [word.strip() for word in (text.split(",") if "," in text else text.split())]


def _columns(text: str | None) -> list[int | str] | None:
    if text is None:
        return None
    words = text.split() if re.fullmatch(r"[\d\s]+", text) else [w.strip() for w in text.split(",")]
    columns: list[int | str] = []
    for word in words:
        if not (numbers := re.fullmatch(r"(-?\d+)(?:-(\d{1,4}))?", word)):
            columns.append(word)
            continue
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        if first > last or first <= 0 <= last:
            raise ValueError(f"a column's number counts from 1, and a range upwards; got {word}")
        columns += [k - (k > 0) for k in range(first, last + 1)]
    return columns


def _maximized(text: str, columns: Sequence[int | str], names: Sequence[str], m: int) -> np.ndarray:
    known = {name: k for k, name in enumerate(names) if names.count(name) == 1}
    known |= {str(k + 1): k for k in range(m)}
    known |= {c: k for k, c in enumerate(columns) if isinstance(c, str)}
    words = [] if text == "all" else [text] if text in known else _words(text)
    for word in words:
        if word not in known:
            raise ValueError(f"--maximize takes 'all' or some of {', '.join(known)}; got {word!r}")
    return np.isin(np.arange(m), [known[word] for word in words]) | (text == "all")


def _used(signs: str | None, width: int) -> list[int]:
    """The columns that --obj does not ignore."""
    if signs is None:
        return list(range(width))
    if len(signs) != width or set(signs) - set("+-0i"):
        raise ValueError(
            f"--obj takes a +, a - or a 0 for each of {width} objectives; got {signs!r}"
        )
    if not (used := [k for k, sign in enumerate(signs) if sign in "+-"]):
        raise ValueError(f"--obj {signs} ignores every column")
    return used


def _describe(inputs: Inputs, files: Sequence[str]) -> None:
    for name, table in zip(files, inputs.tables, strict=True):
        points = sum(map(len, table.sets))
        inputs.note(f"{name}: {len(table.sets):,} set(s), {points:,} point(s) in all")
    labels = inputs.tables[0].names or [f"column {k + 1}" for k in inputs.used]
    aims = np.where(inputs.maximize, "maximise", "minimise")
    inputs.note(", ".join(f"{aim} {label}" for aim, label in zip(aims, labels, strict=True)))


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
    by: By = None,
    decimal: Decimal = None,
    header: Header = None,
    skip_missing: SkipMissing = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    cache: options.Cache = True,
) -> Inputs:
    options.configure(x64=True, cache=cache)
    if not files and sys.stdin.isatty():
        raise ValueError("name a file of points, or pipe one in")
    if (maximize is not None) + (signs is not None) + maximise_all > 1:
        raise ValueError("give only one of --maximize, --maximise and --obj")
    reading = Reading(_columns(columns), decimal, header, skip_missing, _columns(by) or ())
    files = files or ["-"]
    first = _read(files[0], reading)
    m = len(used := _used(signs, first.sets[0].shape[1]))
    inputs = Inputs([], np.zeros(0, bool), reading, union, quiet, first, used)
    for k, name in enumerate(files):
        table = inputs.objectives_of(name, _read(name, reading) if k else first)
        if table.skipped:
            inputs.note(f"{name}: {table.skipped:,} row(s) with a missing value are left out")
        if (own := table.sets[0].shape[1]) != m:
            raise ValueError(f"{name} has {own} objectives, and the first file {m}")
        joined = table._replace(sets=[np.concatenate(table.sets)], labels=None) if union else table
        inputs.tables.append(joined)
    if signs is not None:
        flags = np.array([signs[k] == "+" for k in used])
    elif maximize is None and not maximise_all:
        flags = _stated(inputs.tables, m)
    else:
        chosen = "all" if maximize is None else maximize
        flags = _maximized(chosen, reading.columns or [], first.names or [], m)
    inputs = inputs._replace(maximize=flags)
    if verbose:
        _describe(inputs, files)
    return inputs


def on_point_files(command: Callable[..., None]) -> Callable[..., None]:
    """A command whose first argument, its `Inputs`, comes from the options that all share."""
    shared = inspect.signature(_read_inputs).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        inputs = _read_inputs(**{name: given.pop(name) for name in shared})
        with called_once():
            command(inputs, **given)

    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (*own, *shared.values())}
    return run


def print_files(contents: Sequence[bytes]) -> None:
    """Write files to standard output as they are, with a blank line between them."""
    sys.stdout.flush()
    sys.stdout.buffer.write(b"\n".join(contents))
    sys.stdout.buffer.flush()
