"""From text to rows of cells: the delimiter, comments, and what parts the sets."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moeahv_jax.io.numbers import is_number

SPACE = " "
SAMPLE_LINES = 200
# A spreadsheet's error value also starts with #, and must not pass for a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#{2,}[,;\t])|%|//)")
_FENCE = re.compile(r"\s*(?:```|~~~)")
MARKDOWN_RULE = re.compile(r"[\s|:]*-{1,}[\s:]*\|[-\s|:]*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    group: int  # The number of partings before it.

    @property
    def width(self) -> int:
        """The number of cells, without empty ones at the end."""
        return max((k for k, cell in enumerate(self.cells, 1) if cell), default=0)

    def error(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {cause}")


class Sheet(NamedTuple):
    rows: list[Row]  # Those that hold anything.
    legend: Row | None  # The last comment before them, which may name the columns.
    delimiter: str
    comments: list[str]  # All before the rows.


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == SPACE else [c.strip() for c in line.split(delimiter)]
    line = line.strip() if delimiter == SPACE else line
    return [c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _holds_several(cell: str) -> bool:
    """Whether a cell between tabs is itself a list, so that the tabs are only spacing."""
    parts = cell.replace(", ", " ").rstrip(",").split()
    several = len(parts) > 1 or cell.endswith(",")
    return several and not is_number(cell) and all(map(is_number, parts))


def _delimiter(lines: Sequence[str]) -> str:
    sample = [line for line in lines[: 10 * SAMPLE_LINES] if not _COMMENT.match(line)]
    numeric = [line for line in sample if any(map(is_number, re.split(r'[;,|\s"]+', line)))]
    numeric = numeric[:SAMPLE_LINES]
    # A semicolon or a tab between values is never part of one, whereas a comma or a space can be.
    for delimiter in (";", "\t"):
        rows = [_cells(line.strip(), delimiter) for line in numeric]
        usual = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        if usual and not any(_holds_several(cell) for row in rows for cell in row):
            return delimiter

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [[is_number(cell) for cell in _cells(line, delimiter) if cell] for line in numeric]
        return sum(map(all, rows)), sum(map(sum, rows))

    return max(
        (SPACE, ",", "|") if not any("," in x for x in numeric) else (",", "|", SPACE), key=merit
    )


def _without_markdown(lines: list[str]) -> list[str]:
    """What lies within fences, if there are any, and a table without its rule and its rim."""
    if any(map(_FENCE.match, lines)):
        fences = itertools.accumulate(bool(_FENCE.match(line)) for line in lines)
        lines = [
            line if count % 2 and not _FENCE.match(line) else ""
            for count, line in zip(fences, lines, strict=True)
        ]
    if any(map(MARKDOWN_RULE.fullmatch, lines[:SAMPLE_LINES])):
        return [
            ""
            if "|" not in line or MARKDOWN_RULE.fullmatch(line)
            else line.strip().removeprefix("|")
            for line in lines
        ]
    return lines


def _is_comment(line: str, delimiter: str, at_top: bool) -> bool:
    """A cell of a table may begin with % or //, as in a header "% yield,cost"."""
    if not _COMMENT.match(line):
        return False
    if line.lstrip()[0] == "#" or delimiter == SPACE or len(cells := _cells(line, delimiter)) < 2:
        return True
    return "=" in line or not (at_top or any(map(is_number, cells)))


def split_lines(text: str) -> list[str]:
    """The lines, whatever ends them."""
    return re.split(r"\r*\n|\r", text)


def split_rows(text: str, suffix: str, decimal: str | None) -> Sheet:
    """The rows of a text. Blank and comment lines part sets, unless it is a CSV or TSV table."""
    lines = split_lines(text)
    lines = _without_markdown(lines) if any(mark in text for mark in ("```", "~~~", "|")) else lines
    try:
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0].strip(" ")):
            lines[0], delimiter = "", declared[1]
        else:
            delimiter = _delimiter(lines)
        if delimiter == "," == decimal and '"' not in text:
            delimiter = SPACE
        parts = delimiter in (SPACE, "\t") and suffix not in (".csv", ".tsv")
        rows: list[Row] = []
        legend, group, comments = None, 0, []
        for number, line in enumerate(lines, 1):
            if _is_comment(line, delimiter, not rows):
                if not rows:
                    legend = Row(number, _cells(line.lstrip("#%/ "), delimiter), 0)
                    comments.append(line.strip())
                group += parts
            elif any(cells := _cells(line, delimiter)):
                rows.append(Row(number, cells, group))
            else:
                # A line of tabs is a spreadsheet's empty row, and parts nothing.
                group += parts and not (delimiter == "\t" and "\t" in line)
    except csv.Error as error:
        raise ValueError(f"its quotes are broken ({error})") from None
    if not rows:
        raise ValueError("it holds no points")
    if parts and delimiter == "\t" and len({sum(map(bool, row.cells)) for row in rows}) == 1:
        # Every row has as many values, so further tabs only align them.
        rows = [row._replace(cells=[cell for cell in row.cells if cell]) for row in rows]
    return Sheet(rows, legend, delimiter, comments)


class LineNumbers(NamedTuple):
    """Lines of a file, numbered from 1."""

    points: Sequence[int]
    skipped: Sequence[int] = ()
    header: int | None = None


class Listing(NamedTuple):
    """The lines of a file, and what they hold."""

    lines: list[str]
    places: LineNumbers
    delimiter: str = SPACE
    encoding: str = "utf-8"

    def only(
        self, kept: np.ndarray, joined: bool, column: tuple[str, Sequence[int]] | None = None
    ) -> bytes:
        """The file with only the points that are kept, and perhaps with one more named column.

        If the sets are `joined`, the lines that part them go too.
        """
        points, skipped, header = self.places
        gone = {*skipped, *np.array(points, int)[~kept].tolist()}
        if joined and points:
            gone |= set(range(points[0], points[-1])).difference(points)
        cells: dict[int | None, object] = {}
        if column is not None:
            cells = dict(zip([header, *points], [column[0], *column[1]], strict=True))
            if header and MARKDOWN_RULE.fullmatch(self.lines[header]):
                cells[header + 1] = "---"
        lines = [
            self._extended(line, cells[number]) if number in cells else line
            for number, line in enumerate(self.lines, 1)
            if number not in gone
        ]
        return ("\n".join(lines).rstrip("\n") + "\n").encode(self.encoding, "replace")

    def _extended(self, line: str, cell: object) -> str:
        if self.delimiter == "|" and re.search(r"\|\s*$", line):
            return f"{line.rstrip()} {cell} |"
        return f"{line.rstrip(SPACE)}{self.delimiter}{cell}"


def listing_of(sets: Sequence[np.ndarray], missing: Sequence[np.ndarray]) -> Listing:
    """Arrays as text: a row a line, and a blank line after each set."""
    lines = []
    for points in sets:
        lines += [*(" ".join(map(repr, row)) for row in points.tolist()), ""]
    numbers = np.flatnonzero([bool(line) for line in lines]) + 1
    skipped = np.concatenate(missing)
    return Listing(lines, LineNumbers(numbers[~skipped].tolist(), numbers[skipped].tolist()))
