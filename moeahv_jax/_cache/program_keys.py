"""What identifies a compiled program from one process to the next."""

import functools
import hashlib
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import jax.extend
import jaxlib
import numpy as np

from moeahv_jax._util.processes import core_count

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
