"""Compiled programs on disk. Whatever goes wrong here costs time and nothing else."""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

from moeahv_jax._util.names import CACHE_SWITCH

MOST_BYTES = 512 << 20
_OFF = ("0", "off", "false", "no")
_SUFFIXES = (".program", ".partial")


def _is_private(folder: Path) -> bool:
    """Loading a program runs it, so nobody else may have been able to write one."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not stat.S_IMODE(status.st_mode) & 0o077


def cache_folder() -> Path | None:
    """The folder of programs, unless it is switched off or cannot be had."""
    setting = os.environ.get(CACHE_SWITCH, "")
    if setting.lower() in _OFF:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        usual = setting.lower() in ("", "1", "on", "true", "yes")
        parent = platformdirs.user_cache_dir("moeahv_jax", appauthor=False) if usual else setting
        folder = Path(parent).expanduser() / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if _is_private(folder) else None
    return None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(folder: Path, key: str) -> bytes | None:
    """What was written under a key, if it is still whole."""
    path = folder / f"{key}.program"
    try:
        data = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return data[32:] if data[:32] == _checksum(key, data[32:]) else None


def _shrink(folder: Path) -> None:
    """Delete the files that were used least recently, down to the limit."""
    files = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # Another process may be deleting too.
            files += [(path.stat(), path)] if path.suffix in _SUFFIXES else []
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def write(folder: Path, key: str, content: bytes) -> None:
    """Store content under a key. Readers see all of it or none."""
    if len(content) > MOST_BYTES // 8:
        return
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(".partial", dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, folder / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
        _shrink(folder)
