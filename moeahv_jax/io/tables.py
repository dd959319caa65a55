"""From rows of cells to points: the header, the columns of the objectives, and their values."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from moeahv_jax.io.listing import LineNumbers, Listing
from moeahv_jax.io.numbers import CellError, is_number, parse_numbers
from moeahv_jax.io.rows import SAMPLE_LINES, SPACE, Row, Sheet

_INDEX_NAME = re.compile(r"|#|id|idx|index|no\.?|nr\.?|row|point|unnamed: ?0")
_COUNTER_NAME = re.compile(r"i|k|n|num|number")
_LABEL_NAME = re.compile(r"run|seed|set|trial|gen|generation|iter|iteration|rank|violation")
_OBJECTIVE_NAME = re.compile(r"(f|y|obj\w*)[ _]?\d+")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median):?", re.I)
_MISSING = re.compile(r"|-|\?|[+-]?nan|na|<na>|n/a|null|none|#n/a|#[a-z/0]+[!?]", re.I)
SKIP_ADVICE = "to leave such rows out, pass --skip-missing (skip_missing= in Python)"
_CHOOSE = "name the objectives with --columns (columns= in Python)"
_GROUP = f"group the rows by it with --by, or {_CHOOSE}"


def _is_heading(row: Row, width: int, is_headed: bool) -> bool:
    """Whether a row above the data is a title, a header or its units, and not a broken point."""
    filled = [cell for cell in row.cells if cell]
    if re.match(r"[+-]?\.?\d", filled[0]) and not re.search(r"[^\W\d_]{2}", filled[0]):
        return False
    is_title = row.width != width and not (is_headed or is_number(filled[0]))
    return is_title or not any(map(is_number, filled))


def _counts_up(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def _ends_a_front(data: list[Row]) -> bool:
    """Whether the first row trades off with each other, as in jMetal's fronts that start at 0 1."""
    try:
        first, *rest = np.array([row.cells[: data[0].width] for row in data], float)
    except ValueError:
        return False
    return bool(((rest < first).any(axis=1) & (rest > first).any(axis=1)).all())


def _numbers_name_columns(data: list[Row], delimiter: str, header: bool | None) -> bool:
    """Whether the first row is a header of numbers, as pandas writes for unnamed columns."""
    top = data[0].cells
    if header is not None or len(data) < 2 or len(top) < 2:
        return bool(header) and len(data) > 1
    if top[0] == "" and _counts_up(top[1:], [0]) and _counts_up([r.cells[0] for r in data[1:]]):
        return True
    whole = (cell.lstrip("+-").isdigit() for row in data[1:] for cell in row.cells)
    if delimiter != SPACE and _counts_up(top, [0]) and not any(whole):
        if delimiter == "\t" and _ends_a_front(data):
            return False
        raise data[0].error(
            "this may be a point or the numbers of the columns; "
            "say which with --header or --no-header (header= in Python)"
        )
    return False


def _numbers_its_columns(names: Sequence[str], row: Row) -> bool:
    """Whether a row counts the columns under one name, as in Optuna's header of two rows."""
    places = [k for k, cell in enumerate(row.cells[: len(names)]) if is_number(cell)]
    named = {names[k] for k in places} - {""}
    return len(places) > len(named) == 1 and _counts_up([row.cells[k] for k in places], [0])


def _split_header(sheet: Sheet, header: bool | None) -> tuple[Row | None, list[Row]]:
    """The row with the names of the columns, if any, and the rows of data."""
    rows = sheet.rows
    widths = Counter(r.width for r in rows[:SAMPLE_LINES][::-1] if any(map(is_number, r.cells)))
    if not widths:
        raise rows[min(1, len(rows) - 1)].error("no numbers were found")
    width = widths.most_common(1)[0][0]
    above: list[Row] = []
    fitting: list[Row] = []
    while len(above) < len(rows) - 1 and _is_heading(row := rows[len(above)], width, bool(fitting)):
        above.append(row)
        fitting += [row] * (row.width == width)
    data = rows[len(above) :]
    fitting += [row for row in above if width < row.width <= len(data[0].cells)]
    if fitting:
        names = fitting[0].cells[: max(fitting[0].width, width)]
        if header is False or len(data) < 2 or not _numbers_its_columns(names, data[0]):
            return fitting[0]._replace(cells=names), data
        joined = [f"{a}_{b}".strip("_") for a, b in zip(names, data[0].cells, strict=False)]
        return fitting[0]._replace(cells=joined), data[1:]
    if above and above[-1].width == width - 1 > 1 and _counts_up([row.cells[0] for row in data]):
        # R leaves the index out of the header.
        return above[-1]._replace(cells=["", *above[-1].cells]), data
    if above and above[-1].width > 1 and sheet.delimiter != SPACE and len(above[-1].cells) != width:
        raise data[0].error(f"it has {width} values under a header of {above[-1].width} names")
    if _numbers_name_columns(data, sheet.delimiter, header):
        return data[0]._replace(cells=data[0].cells[: data[0].width]), data[1:]
    return None, data


def plain_name(name: str) -> str:
    """A name without its case, spacing and choice of code points."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_column(column: int | str, names: Sequence[str] | None, width: int) -> int:
    """The position of a column that is given by name or by position."""
    if not isinstance(column, str):
        if not -width <= column < width:
            raise ValueError(f"there are only {width} columns")
        return column % width
    if names is None:
        raise ValueError(f"there is no header in which to find the column {column!r}")
    spelt = str if column in names else plain_name
    matches = [k for k, name in enumerate(names) if spelt(name) == spelt(column)]
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} columns are called {column!r}; choose by number")
    if not matches:
        nearest = difflib.get_close_matches(column, names, n=1)
        hint = f"did you mean {nearest[0]!r}?" if nearest else f"there are {', '.join(names)}"
        if not column.isascii():
            hint += " (names in a code page other than Western European need a file in UTF-8)"
        raise ValueError(f"no column is called {column!r}; {hint}")
    return matches[0]


def _objectives(
    names: list[str] | None, data: list[Row], among: list[int], delimiter: str
) -> list[int]:
    """All columns but an index and those with neither name nor values."""
    labels = {k: plain_name(name) for k, name in enumerate(names or ()) if k in among}
    columns = [k for k in among if labels.get(k) or any(row.cells[k] for row in data)]
    for label in filter(_LABEL_NAME.fullmatch, labels.values()):
        raise data[0].error(f"the column {label!r} does not look like an objective; {_GROUP}")
    label, first = labels.get(columns[0], "?"), [row.cells[columns[0]] for row in data]
    counts = _counts_up(first)
    is_index = _INDEX_NAME.fullmatch(label) and all(c.isdigit() or not is_number(c) for c in first)
    if len(columns) > 1 and (is_index or (counts and _COUNTER_NAME.fullmatch(label))):
        return columns[1:]
    if counts and min(len(columns), len(data)) > 2 and delimiter != SPACE:
        # A few small whole numbers may well count up by chance.
        whole = (row.cells[k].lstrip("-").isdigit() for row in data for k in columns)
        if not _OBJECTIVE_NAME.fullmatch(label) and (len(data) > 5 or not all(whole)):
            raise data[0].error(f"the first column counts the rows, like an index; {_CHOOSE}")
    return columns


class Reading(NamedTuple):
    """The user's say in how a file is read."""

    columns: Sequence[int | str] | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_missing: bool = False
    by: Sequence[int | str] = ()


class Table(NamedTuple):
    """The sets of points in a file, and what else is known of them."""

    sets: list[np.ndarray]
    maximize: np.ndarray | None = None  # If the file says.
    skipped: int = 0  # The rows with a missing value.
    listing: Callable[[], Listing] = lambda: Listing({}, LineNumbers([]))
    names: Sequence[str] | None = None  # Of the objectives, if the file has any.
    labels: Sequence[str] | None = None  # Of the sets, if they are grouped by some columns.

    def only(self, columns: Sequence[int]) -> "Table":
        """Some of the objectives, in a new order."""
        return self._replace(
            sets=[points[:, columns] for points in self.sets],
            maximize=None if self.maximize is None else self.maximize[list(columns)],
            names=self.names and [self.names[k] for k in columns],
        )


def _grouped(data: list[Row], keys: list[int]) -> tuple[list[Row], list[str]]:
    """The rows by their cells in some columns, and those cells, in the order in which they come."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in data:
        if not all(key := tuple(row.cells[k] for k in keys)):
            raise row.error("the cell to group by is empty")
        groups.setdefault(key, []).append(row)
    rows = [row._replace(group=k) for k, own in enumerate(groups.values()) for row in own]
    return rows, ["\t".join(" ".join(cell.split()) for cell in key) for key in groups]


def parse_table(sheet: Sheet, reading: Reading) -> tuple[Table, LineNumbers]:
    """The sets of points in some rows, and where they stand."""
    columns, decimal, header, skip_missing, by = reading
    heading, data = _split_header(sheet, header)
    width = max(data[0].width, len(heading.cells) if heading else 0)
    # Any comment may happen to fit between spaces, so there it serves only to find columns.
    if not heading and sheet.legend and sheet.legend.width == width:
        heading = sheet.legend if columns or by or sheet.delimiter != SPACE else None
    names = heading.cells if heading else None
    for row in data:
        if skip_missing and sheet.delimiter != SPACE:  # A failed trial's row may end early.
            row.cells.extend([""] * (width - len(row.cells)))
        if len(row.cells) != width and (len(row.cells) < width or row.width > width):
            raise row.error(f"expected {width} values, found {row.width}")
    keys = [find_column(column, names, width) for column in by]
    if not (others := [k for k in range(width) if k not in keys]):
        raise ValueError("no column is left for the objectives")
    if columns is None:
        chosen = _objectives(names, data, others, sheet.delimiter)
    else:
        chosen = [find_column(column, names, width) for column in columns]
    for row in data if len(chosen) < width else ():
        if _SUMMARY.fullmatch(row.cells[0]):
            raise row.error(
                f"{row.cells[0]!r} looks like a summary and not a point; remove the row"
            )
    labels = None
    if keys:
        data, labels = _grouped(data, keys)
    groups, lines = [row.group for row in data], {row.line for row in data}
    if skip_missing:
        data = [row for row in data if not any(_MISSING.fullmatch(row.cells[k]) for k in chosen)]
        if not data:
            raise ValueError("every row lacks a value")
    cells = [row.cells[k] for row in data for k in chosen]
    try:
        values = parse_numbers(cells, decimal, "," if sheet.delimiter == ";" else ".")
    except CellError as error:
        at, k = divmod(error.position, len(chosen))
        textual = columns is None and not any(map(is_number, cells[k :: len(chosen)]))
        missing = _MISSING.fullmatch(cells[error.position])
        advice = f"; {_CHOOSE}" if textual else f"; {SKIP_ADVICE}" if missing else ""
        raise ValueError(f"line {data[at].line}, column {chosen[k] + 1}: {error}{advice}") from None
    # A set whose rows are all skipped stays, so that the others keep their places.
    starts = np.searchsorted([row.group for row in data], np.unique(groups)[1:])
    points = [row.line for row in data]
    places = LineNumbers(points, sorted(lines.difference(points)), heading and heading.line)
    sets = np.split(values.reshape(-1, len(chosen)), starts)
    named = [names[k] for k in chosen] if names and max(chosen) < len(names) else None
    return Table(sets, skipped=len(places.skipped), names=named, labels=labels), places
