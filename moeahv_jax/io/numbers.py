"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Sequence

import numpy as np

_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([.,' ])\d{3})(?:\1\d{3})*(?!\1)([.,]\d*)?", re.A)
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]\d+$)")
_ONLY_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
_OTHER = {".": ",", ",": "."}


class CellError(ValueError):
    """A cell that cannot be read; `position` says which of those that were given."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


def _as_float(cell: str, decimal: str) -> float | None:
    """The cell's value if its decimal mark is `decimal`."""
    text = _FORTRAN_EXPONENT.sub("e", cell.translate(_SPELLINGS).strip())
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[1] != decimal:
        text = text.replace(grouped[1], "")
    if _OTHER[decimal] in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(cell)) or any(_as_float(cell, m) is not None for m in _OTHER)


def _decimal_mark(cells: Sequence[str], usual: str) -> str:
    """The mark that the cells show. A cell such as 1,234 shows none, as it reads either way."""
    doubtful = None
    for position, cell in enumerate(cells):
        if "." in cell or "," in cell:
            marks = [mark for mark in _OTHER if _as_float(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and doubtful is None and usual not in cell:
                doubtful = position
    if doubtful is not None and _ONE_GROUP.fullmatch(cells[doubtful].translate(_SPELLINGS)):
        raise CellError(
            doubtful,
            f"{cells[doubtful]!r} may have a decimal mark or a thousands separator; "
            "say which mark is decimal with --decimal (decimal= in Python)",
        )
    return usual


def parse_numbers(cells: Sequence[str], decimal: str | None, usual: str) -> np.ndarray:
    """The cells as float64. `usual` is the decimal mark that goes with the file's delimiter."""
    mark = decimal or _decimal_mark(cells, usual)
    if mark == "." and _ONLY_PLAIN.fullmatch("\n".join(cells)):
        try:
            values = np.array(cells, float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass  # The loop below names the cell.
    values = np.empty(len(cells))
    for position, cell in enumerate(cells):
        value = _as_float(cell, mark)
        if value is None and is_number(cell):
            raise CellError(position, f"{cell!r} does not go with the decimal mark {mark!r}")
        if value is None:
            raise CellError(
                position, f"{cell[:40]!r} is not a number" if cell else "a value is missing"
            )
        if np.isnan(value):
            raise CellError(position, "NaN is not a value to measure")
        if np.isinf(value) and "inf" not in cell.lower():
            raise CellError(position, f"{cell!r} is too large for float64")
        values[position] = value
    return values
