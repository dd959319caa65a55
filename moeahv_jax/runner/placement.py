"""Where chunks of runs go: over cores by threads, and over devices by a mesh."""

import contextlib
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from moeahv_jax._backend.device import Target, choose_target, default_device
from moeahv_jax._cache.program_keys import compiles_quickly
from moeahv_jax._util.processes import core_count

# The individuals and the bytes of state that fit a CPU's cache.
_CACHED_ROWS, _CACHED_BYTES = 1600, 1 << 22
# The shares of an accelerator's memory for the program that runs, and for the runs that wait.
PROGRAM_SHARE, RESIDENT_SHARE = 1 / 2, 1 / 4


class Placement(NamedTuple):
    """The devices of a call, and the form of its kernels."""

    device: jax.Device
    mesh: Mesh | None
    target: Target

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def workers(self) -> int:
        """Chunks to run at a time. XLA spreads one chunk's small operations badly over cores."""
        return core_count() if self.device.platform == "cpu" and self.devices == 1 else 1

    def tracing(self) -> contextlib.AbstractContextManager[Any]:
        """The context to lower programs in: of a mesh that spans processes, this one's part."""
        if jax.sharding.get_mesh().empty:
            return contextlib.nullcontext()
        return jax.set_mesh(self.mesh)

    def put(self, tree: Any, by_run: bool = False) -> Any:
        """Arrays on the devices: whole on each, or split by run."""
        if self.mesh is None:
            return jax.device_put(tree, self.device)
        spec = PartitionSpec(self.mesh.axis_names) if by_run else PartitionSpec()
        return jax.device_put(tree, NamedSharding(self.mesh, spec))

    def chunk_width(self, runs: int, pop_size: int, state: int, scratch: int) -> int:
        """The width that gives all workers of this process as many nearly full chunks.

        `state` and `scratch` are the bytes of one run at rest and at work.
        """
        widest = min(_CACHED_ROWS // pop_size, _CACHED_BYTES // state)
        if self.target.accelerator:
            widest = int(PROGRAM_SHARE * self.target.memory) // scratch
        places = self.workers * self.devices
        rounds = -(-runs // (max(widest, 1) * places))
        return self.devices * -(-runs // (rounds * places))

    def compiler_options(self, runs: int) -> dict[str, Any] | None:
        """What XLA's CPU compiler can leave out."""
        if self.device.platform != "cpu" or compiles_quickly():
            return None
        # Higher levels take a tenth longer to compile, and run no faster.
        options: dict[str, Any] = {"xla_backend_optimization_level": 1}
        if (
            runs >= core_count()
        ):  # Each core has chunks of its own, so splitting kernels only costs.
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        return options


def choose_placement(spread: bool = True) -> Placement:
    """The user's mesh, or their default device, or else all of this process's if runs `spread`."""
    mesh, devices = jax.sharding.get_mesh(), jax.local_devices()
    if not mesh.empty:
        own = Mesh(mesh.local_mesh.devices, mesh.axis_names, mesh.axis_types)
        return Placement(mesh.local_devices[0], own, choose_target())
    if spread and len(devices) > 1 and jax.default_device.value is None:
        return Placement(devices[0], Mesh(np.array(devices), ("runs",)), choose_target())
    return Placement(default_device(), None, choose_target())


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
