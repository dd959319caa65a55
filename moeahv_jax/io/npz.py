"""Versioned .npz files without pickles: `format`, `version`, JSON in `about`, and arrays."""

import contextlib
import json
import lzma
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from moeahv_jax.io.files import PathLike, Source, name_of, replacing

RESULT_FORMAT, CHECKPOINT_FORMAT = "moeahv_jax.result", "moeahv_jax.checkpoint"
VERSIONS = {RESULT_FORMAT: 4, CHECKPOINT_FORMAT: 6}

# In a layout, a list or a tuple is a JSON list that begins with the name of its type.
_SEQUENCES = {"list": list, "tuple": tuple}

Arrays = dict[str, np.ndarray]
_DAMAGE = (
    ValueError,
    EOFError,
    KeyError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    NotImplementedError,
)


def safe_name(key: object) -> str:
    """A user's key as one step in an array's name: with no slash, dot or other special sign."""
    return quote(str(key), safe=" ").replace(".", "%2E")


def flatten(tree: Mapping[str, Any], prefix: str = "") -> tuple[Arrays, dict[str, Any]]:
    """Nested containers as arrays named by path, and the nesting with those names."""
    arrays: Arrays = {}
    layout: dict[str, Any] = {}
    for key, value in tree.items():
        name = prefix + safe_name(key)
        value = value._asdict() if hasattr(value, "_asdict") else value
        if isinstance(value, Mapping):
            inner, layout[key] = flatten(value, name + "/")
            arrays |= inner
        elif isinstance(value, list | tuple):
            inner, by_position = flatten({str(k): part for k, part in enumerate(value)}, name + "/")
            arrays, layout[key] = arrays | inner, [type(value).__name__, *by_position.values()]
        elif value is None:
            layout[key] = None
        else:
            arrays[name], layout[key] = np.asarray(value), name
    return arrays, layout


def unflatten(layout: Any, arrays: Arrays) -> Any:
    """The inverse of `flatten`, with dicts for named tuples."""
    if isinstance(layout, dict):
        return {key: unflatten(value, arrays) for key, value in layout.items()}
    if isinstance(layout, list):
        return _SEQUENCES[layout[0]](unflatten(part, arrays) for part in layout[1:])
    return None if layout is None else arrays[layout]


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with a prefix, without it."""
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}


def write(
    path: PathLike, kind: str, about: dict[str, Any], arrays: Arrays, version: int | None = None
) -> None:
    """Write a file of a format, atomically; by default of its latest version."""
    header = {"format": kind, "version": version or VERSIONS[kind], "about": json.dumps(about)}
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **header, **arrays)  # type: ignore[arg-type]


def check_no_checkpoint(path: PathLike) -> None:
    """Refuse to write something else in the place of a checkpoint."""
    kind = None
    if os.path.isfile(path) and zipfile.is_zipfile(path):
        with contextlib.suppress(*_DAMAGE), np.load(path, allow_pickle=False) as content:
            kind = str(content["format"])
    if kind == CHECKPOINT_FORMAT:
        raise ValueError(
            f"{os.fspath(path)} is a checkpoint, whose runs could then not go on; use another "
            "path, or delete it first"
        )


def read(source: Source, kinds: Sequence[str]) -> tuple[str, dict[str, Any], Arrays]:
    """The format, description and arrays of a file of one of some formats."""
    name = name_of(source)
    if not hasattr(source, "read"):
        with open(source, "rb") as opened:  # type: ignore[arg-type]
            return read(opened, kinds)
    file: Any = source
    wanted = " or ".join(kind.rpartition(".")[2] for kind in kinds)
    foreign = ValueError(f"{name} is not a moeahv_jax {wanted}")
    if file.read(2) != b"PK":
        raise foreign
    file.seek(0)
    try:
        with np.load(file, allow_pickle=False) as content:
            kind = str(content["format"]) if "format" in content else None
            version = int(content["version"]) if kind in kinds else None
            if version is not None and 1 <= version <= VERSIONS[str(kind)]:
                return str(kind), json.loads(str(content["about"])), dict(content)
    except (*_DAMAGE, TypeError, OSError) as error:
        raise ValueError(f"{name} is damaged or cut short ({error})") from None
    if version is None:
        raise foreign
    raise ValueError(
        f"{name} has format version {version}, and this release reads up to {VERSIONS[str(kind)]}; "
        "a newer release of moeahv_jax wrote it"
    )
