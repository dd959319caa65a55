"""Files that are whole or absent whenever the writer dies, and files as users have saved them.

Under `jax.distributed`, only the first process writes.
"""

import contextlib
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

import charset_normalizer
from xopen import xopen

from moeahv_jax._util.parallel import is_leader, read_by_leader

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


Source = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 1 << 30

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_WORKBOOKS = (
    (b"PK\x03\x04", b"xl/workbook", "an Excel workbook (.xlsx)"),
    (b"PK\x03\x04", b"opendocument.spreadsheet", "an OpenDocument spreadsheet"),
    (b"\xd0\xcf\x11\xe0", b"", "an Excel workbook (.xls)"),
    (b"PAR1\x15", b"", "a Parquet file"),
)


def name_of(source: Source) -> str:
    """What messages call a source."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return str(getattr(source, "name", "the input"))


def read_bytes(source: Source) -> bytes:
    """The content of a path or an open file, unpacked if it is gzip, xz or bzip2."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return read_bytes(file)
    if not hasattr(source, "read"):
        raise TypeError(f"expected a path or an open file, got {type(source).__name__}")
    data = source.read(MAX_BYTES + 1)
    data = data.encode("utf-8", "replace") if isinstance(data, str) else data
    try:
        with xopen(io.BytesIO(data), "rb", threads=0) as unpacked:
            data = unpacked.read(MAX_BYTES + 1)
    except Exception as error:  # Each format has errors of its own.
        raise ValueError(f"the compressed data is damaged or cut short ({error})") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"it holds more than {MAX_BYTES >> 20:,} MiB")
    return data


def decode(data: bytes) -> tuple[str, str]:
    """The text, and the encoding in which to write it again."""
    # Without a sample to rate, the first encoding that fits is taken. Ratings misread short tables.
    found: Any = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=0, cp_isolation=_ENCODINGS
    ).best()
    if "\x00" in (text := str(found)):
        raise ValueError(
            "it holds NUL bytes, so it is not a text file, an .npy array or a saved result. If it "
            "is UTF-16, it is cut short or lacks its byte order mark"
        )
    return text, "utf-8" if found.encoding.startswith("utf") else found.encoding


def check_not_a_workbook(data: bytes) -> None:
    """Refuse the files of spreadsheets and data frames, with the remedy."""
    for start, inside, kind in _WORKBOOKS:
        if data.startswith(start) and inside in data:
            raise ValueError(f"it is {kind}; save the table as CSV")
