"""Tables as CSV and as HTML, in which a user's text stays text."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from moeahv_jax.io.files import PathLike, write_text


def as_text(cell: Any) -> Any:
    """A cell that no spreadsheet takes for a formula."""
    risky = (
        isinstance(cell, str) and len(cell) > 1 and cell.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if risky else cell


def format_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as CSV text."""
    text = io.StringIO()
    csv.writer(text).writerows([as_text(cell) for cell in row] for row in rows)
    return text.getvalue()


def columns_of(**parts: Any) -> list[tuple[str, np.ndarray]]:
    """Stacks as named columns: `f` of two values gives f1 and f2, and a dict `x` gives x.name."""
    columns = []
    for name, part in parts.items():
        if isinstance(part, Mapping | list | tuple | None):
            items = part.items() if isinstance(part, Mapping) else enumerate(part or (), 1)
            columns += columns_of(**{f"{name}.{key}": value for key, value in items})
            continue
        flat = part.reshape(len(part), math.prod(part.shape[1:]))
        columns += [(f"{name}{k}" if part.ndim > 1 else name, c) for k, c in enumerate(flat.T, 1)]
    return columns


def write_csv(path: PathLike, tables: Sequence[list[tuple[str, np.ndarray]]]) -> None:
    """Write tables of the same columns one below the other, with all digits."""
    listed = ([(c.astype(int) if c.dtype == bool else c).tolist() for _, c in t] for t in tables)
    rows = (row for columns in listed for row in zip(*columns, strict=True))
    write_text(path, format_csv([[name for name, _ in tables[0]], *rows]))


class Bold(str):
    """A cell of a table that stands out."""


_CELL_STYLE = "text-align: left; white-space: nowrap; padding: 0.2em 0.6em"


def html_table(caption: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """A table whose first row and first column are its headers, with lines of notes below."""

    def cell(tag: str, text: str) -> str:
        content = f"<strong>{escape(text)}</strong>" if isinstance(text, Bold) else escape(text)
        return f'<{tag} style="{_CELL_STYLE}">{content}</{tag}>'

    head = "".join(cell("th", name) for name in rows[0])
    body = "".join(
        f"<tr>{cell('th', label)}{''.join(cell('td', text) for text in rest)}</tr>"
        for label, *rest in rows[1:]
    )
    # The classes keep a notebook from reading dollar signs as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
        f"<p><strong>{escape(caption)}</strong></p>"
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        f"<p>{'<br>'.join(map(escape, notes))}</p></div>"
    )
