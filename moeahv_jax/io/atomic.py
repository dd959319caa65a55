"""Files that are whole or absent, whenever the writer dies.

Under `jax.distributed`, only the first process writes.
"""

import contextlib
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from moeahv_jax._util.processes import is_leader, read_by_leader

PathLike = str | os.PathLike[str]


def _lock(file: BinaryIO) -> bool:
    """Take the file for this writer alone. False where files cannot be locked.

    It raises `BlockingIOError` instead of waiting, since the holder may be a write of this very
    thread that an interrupt has left unfinished.
    """
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return False
    return True


@contextlib.contextmanager
def _temporary_file(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """An empty file beside a path, for one writer at a time. It takes over from one that died."""
    draft, holder = _claim(path.with_name(f".{path.name}.partial"))
    try:
        with draft.open("wb") as file:
            yield draft, file
    finally:
        with holder or contextlib.nullcontext():
            if holder is None or _is_same_file(draft, holder):
                draft.unlink(missing_ok=True)


def _claim(draft: Path) -> tuple[Path, BinaryIO | None]:
    """The draft and what holds its lock; if that cannot be had, a name that is ours alone."""
    with contextlib.suppress(BlockingIOError), contextlib.ExitStack() as closing:
        holder = closing.enter_context(draft.open("ab"))
        if not _lock(holder):
            holder.close()
            with contextlib.suppress(OSError):
                draft.unlink()
        elif _is_same_file(draft, holder):  # Or else the writer before has moved it meanwhile.
            closing.pop_all()
            return draft, holder
    return draft.with_suffix(f".{uuid.uuid4().hex[:8]}.partial"), None


def _is_same_file(draft: Path, file: BinaryIO) -> bool:
    try:
        return os.path.samestat(draft.stat(), os.fstat(file.fileno()))
    except FileNotFoundError:
        return False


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
        with _temporary_file(path):
            pass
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
    with _temporary_file(path) as (draft, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        draft.replace(path)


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
