"""Sets of points from files."""

import io
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from moeahv_jax.io import npz
from moeahv_jax.io.files import Source, check_not_a_workbook, decode, name_of, read_bytes
from moeahv_jax.io.listing import listing_of, listing_of_sheet
from moeahv_jax.io.rows import SPACE, Row, split_rows
from moeahv_jax.io.tables import SKIP_ADVICE, Reading, Table, find_column, parse_table

_COCO = re.compile(r"^%\s*function evaluation\s*\|\s*(\d+) objectives", re.M)
_COUNT = re.compile(r"^#\s*(?:NumberOf)?(Variables|Objectives|Constraints)\s*=\s*(\d+)\s*$", re.M)
_MAXIMISED = re.compile(r"^#\s*Objective\.(\d+)\.Definition\s*=.*Maximize", re.M)


def _from_array(data: bytes) -> Table:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise ValueError(f"the array is damaged or holds objects ({error})") from None
    if array.dtype.kind not in "iuf" or array.ndim < 2 or 0 in array.shape:
        raise ValueError(f"expected numbers of shape (..., n, m), got {array.dtype} {array.shape}")
    return Table(list(array.astype(float).reshape(-1, *array.shape[-2:])))


def _from_result(data: bytes) -> Table:
    kind, about, arrays = npz.read(io.BytesIO(data), (npz.RESULT_FORMAT, npz.CHECKPOINT_FORMAT))
    try:
        if kind == npz.CHECKPOINT_FORMAT:
            if isinstance(about := about["results"], list):
                raise ValueError(
                    "it is a checkpoint of several problems or algorithms; save one result"
                )
            arrays = npz.under(about["prefix"], arrays)
        f, violation = (arrays[about["layout"][name]] for name in ("f", "violation"))
        if f.shape != (*violation.shape, len(about["maximize"])):
            raise KeyError("arrays of matching shapes")
    except (KeyError, TypeError) as error:
        raise ValueError(f"it is damaged: it lacks {error}") from None
    *_, n, m = f.shape
    runs = zip(f.reshape(-1, n, m), violation.reshape(-1, n), strict=True)
    sets = [f[v == 0].astype(float) for f, v in runs]
    return Table(sets, np.array(about["maximize"]), names=about.get("objective_names"))


def _in_coco(m: int, row: Row) -> list[str]:
    """A row is the number of its evaluation, the objectives, and perhaps the variables."""
    if row.width <= m:
        raise row.error(f"expected an evaluation's number and {m} objectives")
    return row.cells[1 : m + 1]


def _in_moea_framework(counts: dict[str, str], row: Row) -> list[str]:
    """A row is perhaps the variables, the objectives, and perhaps the constraints' violations."""
    d, m, c = (int(counts.get(name, 0)) for name in ("Variables", "Objectives", "Constraints"))
    if row.width not in (m, m + c, d + m, d + m + c):
        raise row.error(f"expected {d} variables and {m} objectives, found {row.width} values")
    return row.cells[: row.width - (c if row.width in (m + c, d + m + c) else 0)][-m:]


def _from_text(data: bytes, name: str, reading: Reading) -> Table:
    text, encoding = decode(data)
    is_table = bool(re.search(r"\.[ct]sv(\.\w{2,3})?$", name, re.I))
    # The comments of two tools say where the objectives are. Their values may hold commas.
    coco, counts = _COCO.search(top := text[:100_000]), dict(_COUNT.findall(top))
    is_stated, flags = coco or "Objectives" in counts, None
    sheet = written = split_rows(text, is_table, reading.decimal, SPACE if is_stated else None)
    if is_stated and reading.columns is None and not reading.by:
        pick = partial(_in_coco, int(coco[1])) if coco else partial(_in_moea_framework, counts)
        sheet = sheet._replace(rows=[r._replace(cells=pick(r)) for r in sheet.rows], legend=None)
        reading = reading._replace(columns=range(m := len(sheet.rows[0].cells)), header=False)
        if maximised := [int(number) - 1 for number in _MAXIMISED.findall(top)]:
            flags = np.isin(np.arange(m), maximised)
    table, places = parse_table(sheet, reading)
    return table._replace(
        maximize=flags, listing=partial(listing_of_sheet, written, places, encoding)
    )


def _narrowed(table: Table, reading: Reading) -> Table:
    """The chosen columns of arrays, in their whole rows."""
    if reading.by:
        raise ValueError("it is no table, so its rows cannot be grouped by a column")
    chosen, width = table, table.sets[0].shape[1]
    if reading.columns is not None:
        chosen = table.only([find_column(column, table.names, width) for column in reading.columns])
    sets = chosen.sets
    missing = [np.isnan(points).any(axis=1) for points in sets]
    for number, flags in enumerate(() if reading.skip_missing else missing):
        for row in np.flatnonzero(flags)[:1]:
            raise ValueError(f"there is a NaN in set {number}, row {row}; {SKIP_ADVICE}")
    whole = [points[~flags] for points, flags in zip(sets, missing, strict=True)]
    skipped = sum(map(np.count_nonzero, missing))
    return chosen._replace(
        sets=whole, skipped=skipped, listing=lambda: listing_of(table.sets, missing)
    )


def read_table(source: Source, reading: Reading) -> Table:
    """`read_points`, with all that is known of the file."""
    if reading.decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', got {reading.decimal!r}")
    if (columns := reading.columns) is not None and (isinstance(columns, str) or not len(columns)):
        raise ValueError(f"columns must be a list of names or positions, got {columns!r}")
    name = name_of(source)
    try:
        check_not_a_workbook(data := read_bytes(source))
        if data.startswith(b"\x93NUMPY"):
            return _narrowed(_from_array(data), reading)
        if data.startswith(b"PK\x03\x04"):
            return _narrowed(_from_result(data), reading)
        return _from_text(data, name, reading)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def read_points(
    source: Source,
    *,
    columns: Sequence[int | str] | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_missing: bool = False,
    by: int | str | Sequence[int | str] = (),
) -> list[np.ndarray]:
    r"""Read the sets of points in a file, each as a float64 array of shape `(n, m)`.

    Four kinds of files are supported, and any of them may be compressed with gzip, xz or bzip2:

    - Text with one point on each line, and blank or comment lines between sets, as COCO, jMetal
      and the MOEA Framework write it.
    - CSV, TSV and Markdown tables, which hold one set unless you group their rows.
    - .npy arrays of shape `(..., n, m)`.
    - Saved results, which give the feasible individuals of each run.

    The encoding, the delimiter, the decimal mark, title rows, a header and an index column are
    detected. A file that could be read in two ways is refused.

    Args:
        source: a path or an open file.
        columns: the objective columns, by name or by position from 0. The default is all columns
            except an index.
        decimal: the decimal mark, `"."` or `","`, for a file whose numbers leave it ambiguous.
        header: whether a first row of numbers holds the columns' names.
        skip_missing: whether to leave out rows with an empty or NaN objective, such as failed
            trials.
        by: a column, or several, such as `"seed"`. Rows that agree in them are one set, and the
            sets come in the order of their first rows.

    Returns:
        A list of the sets.

    Raises:
        ValueError: for a broken or ambiguous file, with the line and the cause.

    Examples:
        >>> import io
        >>> [points.tolist() for points in read_points(io.StringIO("cost;mass\n1,5;2\n3;0,25"))]
        [[[1.5, 2.0], [3.0, 0.25]]]
    """
    keys = [by] if isinstance(by, int | str) else by
    return read_table(source, Reading(columns, decimal, header, skip_missing, keys)).sets
