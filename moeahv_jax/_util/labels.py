"""Data frames, series and dicts as arrays, matched by their labels. pandas is not imported."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from moeahv_jax._util.arrays import as_array, is_jax_array, xp

Labels = tuple[Hashable, ...]


def _is_pandas(values: Any) -> bool:
    return hasattr(values, "iloc")


def labels_in(values: Any) -> Labels | None:
    """The keys of a dict, the columns of a frame or the index of a series. None for an array.

    A list has those of its first item.
    """
    if isinstance(values, list | tuple):
        return labels_in(values[0]) if values else None
    if isinstance(values, Mapping) or _is_pandas(values):
        return tuple(values.keys())
    return tuple(values.columns) if hasattr(values, "columns") else None


def _only_count(labels: Labels) -> bool:
    """Whether they are those that pandas gives to data without any."""
    return labels == tuple(range(len(labels)))


def _positions(role: str, values: Any, own: Labels, wanted: Labels | None) -> list[int]:
    """Where the wanted labels stand among an argument's own."""
    if wanted is not None and own != wanted and len(set(own)) == len(own) == len(wanted):
        places = {label: k for k, label in enumerate(own)}
        if places.keys() == set(wanted):
            return [places[label] for label in wanted]
    if wanted is None or _only_count(wanted):
        if isinstance(values, Mapping) and own != wanted:
            raise ValueError(
                f"{role} has the names {list(own)!r:.200}, but the points have none; give the "
                f"points as a data frame or a dict, or {role} as a list"
            )
    elif own != wanted and not _only_count(own):
        raise ValueError(
            f"{role} has the labels {list(own)!r:.200}, and needs {list(wanted)!r:.200}; rename "
            "them, or pass an array to go by position"
        )
    return list(range(len(own)))


def _from_pandas(role: str, table: Any, needed: Any) -> np.ndarray:
    """A frame's or a series' numbers. A missing one is refused, if its row is needed."""
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes):
        return table.to_numpy()
    missing = table.isna().to_numpy(bool)
    for row, *column in np.argwhere(missing if needed is None else (missing.T & needed).T)[:1]:
        where = "".join(f", column {table.columns[k]!r}" for k in column)
        raise ValueError(
            f"{role} lacks a value in row {table.index.tolist()[row]!r}{where}; fill it in, or "
            "leave the row out, as with dropna()"
        )
    cells = np.where(missing, np.nan, table.to_numpy(object))
    for name, column in zip(table.columns, cells.T, strict=True) if table.ndim == 2 else ():
        if np.array(column.tolist()).dtype.kind not in "biuf":
            raise TypeError(f"the column {name!r} of {role} is not of numbers; leave it out")
    return np.array(cells.tolist()).reshape(table.shape)


def in_order_of(labels: Labels | None, role: str, values: Any, needed_rows: Any = None) -> Any:
    """A labelled argument as an array whose last axis follows the labels; any other as it is."""
    if (own := labels_in(values)) is None:
        return values
    if isinstance(values, list | tuple):
        return [in_order_of(labels, role, item) for item in values]
    order = _positions(role, values, own, labels)
    if not isinstance(values, Mapping):
        array = _from_pandas(role, values, needed_rows) if _is_pandas(values) else values
        return np.asarray(array)[..., order]
    columns = [as_array(role, in_order_of(None, role, values[own[k]])) for k in order]
    if len(shapes := {column.shape for column in columns}) != 1:
        raise ValueError(f"the objectives in {role} differ in shape: {sorted(shapes)}")
    return (xp if any(map(is_jax_array, columns)) else np).stack(columns, axis=-1)


def as_mapping(values: Any) -> Any:
    """A series as a dict, if it has labels. Anything else stays as it is."""
    is_named = _is_pandas(values) and values.ndim == 1 and not _only_count(tuple(values.index))
    return values.to_dict() if is_named else values
