"""Rows of text as a table in four formats. Whatever a cell holds stays text."""

import io
import re
from collections.abc import Callable, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from moeahv_jax._util.arrays import Values
from moeahv_jax._util.checks import check_choice
from moeahv_jax.io.export import Bold, format_csv

Rows = Sequence[Sequence[str]]

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"±": r"$\pm$", "∞": r"$\infty$"}
)
# A mark or an exponent, whose minus would be set as a hyphen.
_SIGN = re.compile(r"(?<=\) )[-+=]$|(?<=\de)[-+](?=\d)|(?<=^\+/)-(?=/=$)")
_MOST_LEADING_ZEROS, _MOST_DECADES = 4, 4


def number_format(bests: Values, shown: Values, digits: int) -> str:
    """One format for the numbers `shown`, in which each of the `bests` has `digits` or more.

    It is a number of decimals, unless they would make some numbers long.
    """

    def decades(values: Values) -> list[int]:
        sizes = (size for size in np.abs(np.asarray(values)) if 0 < size < np.inf)
        return [int(f"{size:.{digits - 1}e}".partition("e")[2]) for size in sizes] or [-1]

    least, most = min(decades(bests)), max(decades(shown))
    if -_MOST_LEADING_ZEROS <= least < digits and most - least <= _MOST_DECADES:
        return f".{digits - 1 - least}f"
    return f".{digits - 1}e"


def _written(rows: Rows, escape: Callable[[str], str] = str, bold: str = "%s") -> list[list[str]]:
    """Each cell on one line and escaped. The `Bold` ones are put into that template."""

    def written(cell: str) -> str:
        text = escape("".join(c if c.isprintable() else " " for c in cell))
        return bold % text if isinstance(cell, Bold) else text

    return [[*map(written, row)] for row in rows]


def _text(rows: Rows) -> str:
    rows = _written(rows, bold="%s *")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in rows[0]:
        table.add_column(Text(name))
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    Console(
        file=(text := io.StringIO()), width=10_000, force_jupyter=False, color_system=None
    ).print(table)
    return "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines())


def _markdown(rows: Rows) -> str:
    # An underscore between letters or digits is no markup.
    special = re.compile(r"[\\`*\[\]<>|&~$!]|(?<![^\W_])_|_(?![^\W_])")
    rows = _written(rows, lambda cell: special.sub(r"\\\g<0>", cell), "**%s**")
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]]) + "\n"


def _latex(rows: Rows) -> str:
    rows = _written(rows, lambda c: _SIGN.sub(r"$\g<0>$", c.translate(_LATEX)), r"\textbf{%s}")
    lines = [" & ".join(row) + r" \\" for row in rows]
    begin = r"\begin{tabular}{" + "l" * len(rows[0]) + "}"
    return (
        "\n".join([begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}"])
        + "\n"
    )


FORMATS: dict[str, Callable[[Rows], str]] = {
    "text": _text,
    "csv": lambda rows: format_csv(_written(rows)),
    "markdown": _markdown,
    "latex": _latex,
}


def render(rows: Rows, format: str) -> str:
    """The table whose first row is its header."""
    return FORMATS[check_choice("format", format, FORMATS)](rows)
