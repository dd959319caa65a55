"""Where chunks of runs go: over cores by threads, and over devices by a mesh."""

import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

RUNS, EVERYWHERE = PartitionSpec("runs"), PartitionSpec()

# Individuals and bytes of state that a device advances at once: on a CPU what fits its cache, and
# on an accelerator what bounds its memory.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (1600, 1 << 22), (1 << 18, 1 << 28)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def local_mesh() -> Mesh | None:
    """This process's devices, if it has several."""
    devices = jax.local_devices()
    return Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None


def place(tree: Any, mesh: Mesh | None, spec: PartitionSpec) -> Any:
    """Arrays on the devices: split by run, or whole on each."""
    return jax.device_put(tree, mesh and NamedSharding(mesh, spec))


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count() -> int:
    """Chunks to run at a time. XLA spreads one chunk's small operations badly over cores."""
    return core_count() if _on_cpu() and jax.local_device_count() == 1 else 1


def chunk_width(runs: int, pop_size: int, bytes_each: int) -> int:
    """The width that gives all workers of all processes as many nearly full chunks."""
    rows, room = _CPU_CHUNK if _on_cpu() else _ACCELERATOR_CHUNK
    devices = jax.local_device_count()
    widest = max(1, min(rows // pop_size, room // bytes_each))
    places = worker_count() * devices * jax.process_count()
    rounds = -(-runs // (widest * places))
    return devices * -(-runs // (rounds * places))


def compiler_options(runs: int) -> dict[str, Any] | None:
    """What XLA's CPU compiler can leave out."""
    if not _on_cpu() or jax.config.values["jax_disable_most_optimizations"]:
        return None
    # Higher levels take a tenth longer to compile, and run no faster.
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if runs >= core_count():  # Every core has chunks of its own, so splitting kernels only costs.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options


def check_memory(needed: int, what: str) -> None:
    """Refuse to hold more than a third of the machine's memory; saving needs a copy."""
    try:
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 3
    except (AttributeError, ValueError):
        limit = 1 << 32
    if needed > limit:
        raise ValueError(
            f"{what} need {needed / 1e9:,.1f} GB, and the limit is a third of this machine's "
            f"memory, {limit / 1e9:.1f} GB; run fewer at a time"
        )
