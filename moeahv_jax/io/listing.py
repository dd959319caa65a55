"""A file of points written out again, with fewer rows or one more column."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moeahv_jax.io.rows import MARKDOWN_RULE, SPACE, Sheet


class LineNumbers(NamedTuple):
    """Lines of a file, numbered from 1."""

    points: Sequence[int]
    skipped: Sequence[int] = ()
    header: int | None = None


class Listing(NamedTuple):
    """The lines of a file, and what they hold."""

    lines: dict[int, str]  # By their numbers. A row with a quoted line break is one entry.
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
            gone |= set(range(min(points), max(points))).difference(points)
        cells: dict[int | None, object] = {}
        if column is not None:
            cells = dict(zip([header, *points], [column[0], *column[1]], strict=True))
            if header and MARKDOWN_RULE.fullmatch(self.lines.get(header + 1, "")):
                cells[header + 1] = "---"
        lines = [
            self._extended(line, cells[number]) if number in cells else line
            for number, line in self.lines.items()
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
    places = LineNumbers(numbers[~skipped].tolist(), numbers[skipped].tolist())
    return Listing(dict(enumerate(lines, 1)), places)


def listing_of_sheet(sheet: Sheet, places: LineNumbers, encoding: str) -> Listing:
    """A text as it was written."""
    lines = dict(enumerate(sheet.lines, 1))
    for row in sheet.rows:
        for number in range(row.line + 1, row.line + row.height):
            lines[row.line] += "\n" + lines.pop(number)
    return Listing(lines, places, sheet.delimiter, encoding)
