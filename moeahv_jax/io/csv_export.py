"""Tables as CSV, in which a user's text stays text."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from moeahv_jax.io.atomic import PathLike, write_text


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
