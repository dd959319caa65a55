"""Files that are whole or absent, whenever the writer dies.

Under `jax.distributed`, only the first process writes.
"""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from moeahv_jax.core.processes import is_leader, read_by_leader

PathLike = str | os.PathLike[str]


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def check_writable(path: PathLike) -> None:
    """Raise now what writing to a path would raise later."""
    if not is_leader():
        return
    path = Path(path).resolve()
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")
    try:
        _draft(path).touch()
        _draft(path).unlink()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the path's place once it is complete and on disk."""
    if not is_leader():
        yield io.BytesIO()
        return
    check_writable(path)
    path = Path(path).resolve()
    try:
        with _draft(path).open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _draft(path).replace(path)
    finally:
        _draft(path).unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as file:
        file.write(text.encode())


def earlier_content(path: PathLike) -> BinaryIO | None:
    """What the leader finds at a path that is to be written, once that is known to be possible."""

    def read() -> bytes:
        check_writable(path)
        return b"+" + Path(path).read_bytes() if Path(path).exists() else b""

    if not (data := read_by_leader(read)):
        return None
    file = io.BytesIO(data[1:])
    file.name = os.fspath(path)
    return file
