"""Compiled programs on disk, and their names there. A failure costs time and nothing else."""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.extend
import jaxlib
import numpy as np
import platformdirs

from moeahv_jax._util.names import CACHE_SWITCH
from moeahv_jax._util.parallel import core_count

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


_PACKAGE = Path(__file__).parents[1]
# JAX's settings that no program depends on.
_IDLE_SETTINGS = ("cache", "log", "traceback", "dump", "guard")
_CHANGING_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_numpy_rank_promotion",
    "jax_disable_jit",
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_debug_key_reuse",
)


def _our_code() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


IMPORTED_CODE = _our_code()


def code_is_unchanged() -> bool:
    """Whether the package on disk is still the one that this process has begun to import."""
    return _our_code() == IMPORTED_CODE


@functools.cache
def _processor() -> list[str]:
    """A home folder may be shared by machines whose instructions differ."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return [platform.machine(), platform.node()]
    return [line for line in first if line.startswith(("model", "flags", "Features", "CPU "))]


def compiles_quickly() -> bool:
    """Whether the user has turned most of XLA's optimisations off."""
    try:
        return jax.config.read("jax_disable_most_optimizations")
    except AttributeError:
        return False


def thread_settings() -> tuple[Any, ...]:
    """Those of JAX's settings that users change within a process. Reading all takes too long."""
    return compiles_quickly(), *(getattr(jax.config, name, None) for name in _CHANGING_SETTINGS)


def _all_settings() -> str:
    """JAX's settings in this thread."""
    values = jax.config.values.items()
    return repr(sorted(v for v in values if not any(idle in v[0] for idle in _IDLE_SETTINGS)))


def disk_key(device: jax.Device, *program: Any) -> str | None:
    """A name for a program that changes with all else that decides its machine code, if known."""
    try:
        # XLA reads `XLA_FLAGS` only once, so it is asked for the flags that it works with.
        flags = jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
    except (AttributeError, TypeError):
        return None
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version, IMPORTED_CODE
    machine = device.id, device.device_kind, device.client.platform_version, _processor()
    # XLA splits a CPU's kernels by the number of cores.
    parts = versions, machine, core_count(), flags, _all_settings(), program
    return hashlib.sha256(repr(parts).encode()).hexdigest()
