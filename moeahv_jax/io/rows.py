"""From text to rows of cells: the delimiter, comments, and what parts the sets."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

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
    group: int = 0  # The number of partings before it.
    height: int = 1  # Its lines, of which a quoted cell may have several.

    @property
    def width(self) -> int:
        """The number of cells, without empty ones at the end."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)

    def error(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {cause}")


class Sheet(NamedTuple):
    rows: list[Row]  # Those that hold anything.
    legend: Row | None  # The last comment before them, which may name the columns.
    delimiter: str
    lines: list[str]  # As they were written.


def _cells(delimiter: str, line: str, later: Iterable[str] = ()) -> tuple[list[str], int]:
    """The cells of the row that begins in a line, and its height. It takes more lines if needed."""
    line = " ".join(line.split()) if delimiter == SPACE else line
    if '"' not in line:  # The parser would give the same, in thrice the time.
        return [cell.strip() for cell in line.split(delimiter)], 1
    lines = (text + "\n" for text in itertools.chain([line], later))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)], reader.line_num


def _rows(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """Every row in turn. A comment is one without cells."""
    # A quote that is never closed takes the empty line at the end too.
    remaining, number, at_top = iter([*lines, ""]), 1, True
    for line in remaining:
        cells, height = list[str](), 1
        if not _is_comment(line, delimiter, at_top):
            try:
                cells, height = _cells(delimiter, line, remaining)
            except csv.Error:  # The cell is too long.
                height = len(lines) + 1
        if height > 1 and number + height > len(lines) + 1:
            raise ValueError(f"line {number}: a quote is not closed")
        yield Row(number, cells, 0, height)
        number, at_top = number + height, at_top and not any(cells)


def _fit(lines: Sequence[str], delimiter: str) -> tuple[int, tuple[bool, bool, int]]:
    """How many rows with a number a delimiter parts; and signs that it is the file's, by weight."""
    rows: list[Row] = []
    with contextlib.suppress(ValueError):  # The rows before a broken quote still count.
        rows.extend(itertools.islice((r for r in _rows(lines, delimiter) if r.width), SAMPLE_LINES))
    data = [row for row in rows if len(row.cells) > 1 and any(map(is_number, row.cells))]
    above = rows[: rows.index(data[0])] if data else []
    leaves_commas = any(re.search(r"^[-+.\deE]+,$", cell) for row in data for cell in row.cells)
    has_header = any(len(row.cells) == len(data[0].cells) for row in above)
    only_numbers = sum(all(map(is_number, filter(None, row.cells))) for row in data)
    return len(data), (not leaves_commas, has_header, only_numbers)


def _delimiter(lines: Sequence[str]) -> str:
    """The one that fits best. Among equals it is the one that is least likely within a cell."""
    sample = lines[: 10 * SAMPLE_LINES]
    fits = {mark: _fit(sample, mark) for mark in ";\t|," if any(mark in line for line in sample)}
    fits[SPACE] = _fit(sample, SPACE) if fits else (0, (False, False, 0))
    most = max(sum(map(is_number, sample[:SAMPLE_LINES])), *(count for count, _ in fits.values()))
    usual = [mark for mark, (count, _) in fits.items() if 2 * count > most]
    return max(usual, key=lambda mark: fits[mark][1], default=SPACE)


def _without_markdown(lines: list[str]) -> list[str]:
    """What lies within fences, if there are any, and a table without its rule and its rim."""
    if any(map(_FENCE.match, lines)):
        fences = itertools.accumulate(bool(_FENCE.match(line)) for line in lines)
        inside = (line if count % 2 else "" for count, line in zip(fences, lines, strict=True))
        lines = ["" if _FENCE.match(line) else line for line in inside]
    if any(map(MARKDOWN_RULE.fullmatch, lines[:SAMPLE_LINES])):
        rows = ("" if "|" not in line or MARKDOWN_RULE.fullmatch(line) else line for line in lines)
        lines = [line.strip().removeprefix("|") for line in rows]
    return lines


def _is_comment(line: str, delimiter: str, at_top: bool) -> bool:
    """A cell of a table may begin with % or //, as in a header "% yield,cost"."""
    if not _COMMENT.match(line):
        return False
    cells = [] if line.lstrip()[0] == "#" or delimiter == SPACE else _cells(delimiter, line)[0]
    return len(cells) < 2 or "=" in line or not (at_top or any(map(is_number, cells)))


def split_rows(text: str, is_table: bool, decimal: str | None, delimiter: str | None) -> Sheet:
    """The rows of a text. Blank and comment lines part sets, unless it is a CSV or TSV table."""
    lines = written = re.split(r"\r*\n|\r", text)
    if any(mark in text for mark in ("```", "~~~", "|")):
        lines = _without_markdown(lines)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0].strip(" ")):
        lines, delimiter = ["", *lines[1:]], declared[1]
    delimiter = delimiter or _delimiter(lines)
    if delimiter == "," == decimal and '"' not in text:
        delimiter = SPACE
    parts = delimiter in (SPACE, "\t") and not is_table
    rows: list[Row] = []
    legend, group = None, 0
    for number, cells, _, height in _rows(lines, delimiter):
        if any(cells):
            rows.append(Row(number, cells, group, height))
        elif len(cells) < 2:  # A line of tabs is a spreadsheet's empty row, and parts nothing.
            group += parts
            if not rows and (line := "".join(lines[number - 1 : number]).strip()):
                legend = Row(number, _cells(delimiter, line.lstrip("#%/ "))[0])
    if not rows:
        raise ValueError("it holds no points")
    if parts and delimiter == "\t" and len({sum(map(bool, row.cells)) for row in rows}) == 1:
        # Every row has as many values, so further tabs only align them.
        rows = [row._replace(cells=[cell for cell in row.cells if cell]) for row in rows]
    return Sheet(rows, legend, delimiter, written)
