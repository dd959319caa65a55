"""Rows of text as a table in four formats. Whatever a cell holds stays text."""

import io
import re
from collections.abc import Callable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from moeahv_jax._util.checks import check_choice
from moeahv_jax.io.export import format_csv

Rows = Sequence[Sequence[str]]

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
)


def _one_line(cell: str) -> str:
    return "".join(c if c.isprintable() else " " for c in cell)


def _text(rows: Rows) -> str:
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
    lines = [
        "| " + " | ".join(special.sub(r"\\\g<0>", cell) for cell in row) + " |" for row in rows
    ]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]]) + "\n"


def _latex(rows: Rows) -> str:
    lines = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in rows]
    begin = r"\begin{tabular}{" + "l" * len(rows[0]) + "}"
    return (
        "\n".join([begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}"])
        + "\n"
    )


FORMATS: dict[str, Callable[[Rows], str]] = {
    "text": _text,
    "csv": format_csv,
    "markdown": _markdown,
    "latex": _latex,
}


def render(rows: Rows, format: str) -> str:
    """The table whose first row is its header."""
    return FORMATS[check_choice("format", format, FORMATS)](
        [[*map(_one_line, row)] for row in rows]
    )
