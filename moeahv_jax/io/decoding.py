"""From a file as it was saved to its bytes and its text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable
from typing import IO, Any

Source = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 1 << 30

_ARCHIVES: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"BZh": bz2.open,
}
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp437", "mac_roman"),
    *("utf-8", "koi8_r", "gb18030", "cp932", "cp949", "big5"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_WORKBOOKS = (
    (b"PK\x03\x04", b"xl/workbook", "an Excel workbook (.xlsx)"),
    (b"PK\x03\x04", b"[Content_Types].xml", "an Office file, such as an Excel workbook (.xlsx)"),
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
    for magic, unpack in _ARCHIVES.items():
        if data.startswith(magic):
            try:
                data = unpack(io.BytesIO(data)).read(MAX_BYTES + 1)
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed data is damaged or cut short ({error})") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"it holds more than {MAX_BYTES >> 20:,} MiB")
    return data


def decode(data: bytes) -> tuple[str, str]:
    """The text, and the encoding in which to write it again.

    Numbers read alike in all legacy code pages, so those are taken as Latin-1, which loses no byte.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(data[:400]) / 5 > min(even, odd):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text, written = data.decode(encoding or "utf-8"), "utf-8"
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(
                f"it starts as {encoding.upper()} but is damaged or cut short"
            ) from None
        text, written = data.removeprefix(codecs.BOM_UTF8).decode("latin-1"), "latin-1"
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        if len(_CONTROL.findall(text[:4000])) > len(text[:4000]) / 8:
            raise ValueError("it is not a text file, an .npy array or a saved result")
        text = text.replace("\x00", "\u2400")  # A text cell may hold it; a number may not.
    return text, written


def check_not_a_workbook(data: bytes) -> None:
    """Refuse the files of spreadsheets and data frames, with the remedy."""
    for start, inside, kind in _WORKBOOKS:
        if data.startswith(start) and inside in data:
            raise ValueError(f"it is {kind}; save the table as CSV")


def readings(word: str) -> set[str]:
    """What a word that `decode` took as Latin-1 may have been in its own code page."""
    found = {word}
    if not word.isascii() and max(word) <= "\xff":
        found |= {word.encode("latin-1").decode(page, "replace") for page in _CODE_PAGES}
    return found
