"""Where chunks of runs go: over cores by threads, and over devices by a mesh."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from moeahv_jax._backend.device import Target, choose_target, default_device
from moeahv_jax._backend.scope import scoped
from moeahv_jax._cache.program_keys import compiles_quickly
from moeahv_jax._cache.programs import ON_ONE_CORE, Program, prepare
from moeahv_jax._util.processes import core_count, machine_memory

# The individuals and the bytes of state that fit a CPU's cache.
_CACHED_ROWS, _CACHED_BYTES = 1600, 1 << 22
# Wider chunks spread the cost of a call over more runs, but a single run then waits for more
# copies of itself.
_MOST_STEPPED_RUNS, _STEPPED_ROWS, _STEPPED_BYTES = 8, 1024, 1 << 18
# The shares of a device's memory for the programs that run, and for the runs that wait on it.
PROGRAM_SHARE, RESIDENT_SHARE = 1 / 2, 1 / 4


# Named programs that are traced, each given as soon as it is, so that it can be compiled meanwhile.
Prepared = Iterator[tuple[str, Callable[[], Program]]]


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

    @property
    def memory(self) -> int:
        """The bytes of a device. On a CPU, a third of the machine's is left to the resting runs."""
        return self.target.memory if self.target.accelerator else 2 * machine_memory() // 3

    def workers_for(self, chunk_bytes: int) -> int:
        """`workers`, or as many as the memory has room for."""
        return max(min(self.workers, int(PROGRAM_SHARE * self.memory) // chunk_bytes), 1)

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
        widest = int(PROGRAM_SHARE * self.memory) // scratch
        if not self.target.accelerator:
            widest = min(widest, _CACHED_ROWS // pop_size, _CACHED_BYTES // state)
        places = self.workers * self.devices
        rounds = -(-runs // (max(widest, 1) * places))
        return self.devices * -(-runs // (rounds * places))

    def fixed_width(self, rows: int | None, state: int, scratch: int) -> int:
        """The width of chunks that Python steps, a power of two, from the size of one run alone.

        `rows` are the individuals that a step works on; None if it is costly with any number.
        """
        widths = [_MOST_STEPPED_RUNS, _STEPPED_ROWS // rows if rows else 1, _STEPPED_BYTES // state]
        widths.append(int(PROGRAM_SHARE * self.memory) // scratch)
        return 1 << max(min(widths), 1).bit_length() - 1

    def has_idle_cores(self, runs: int) -> bool:
        """Whether so many runs cannot give each core a chunk of its own."""
        return runs < core_count()

    def compiler_options(self, split_kernels: bool) -> dict[str, Any] | None:
        """What XLA's CPU compiler can leave out."""
        if self.device.platform != "cpu" or compiles_quickly():
            return None
        # Higher levels take a tenth longer to compile, and run no faster.
        return {"xla_backend_optimization_level": 1, **({} if split_kernels else ON_ONE_CORE)}

    def prepare(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        split_kernels: bool = False,
        **static: Any,
    ) -> Callable[[], Program]:
        """Trace a function for these devices, and return what compiles it.

        With `split_kernels`, a CPU spreads each large operation over its cores, which only costs
        time where they all have chunks of their own.
        """
        # Of a user's mesh that spans processes, this one takes its own part.
        users_mesh = not jax.sharding.get_mesh().empty
        with jax.set_mesh(self.mesh) if users_mesh else contextlib.nullcontext():
            options = self.compiler_options(split_kernels)
            return scoped(prepare)(function, arguments, static, options)


def choose_placement(spread: bool = True) -> Placement:
    """The user's mesh, or their default device, or else all of this process's if runs `spread`."""
    mesh, devices = jax.sharding.get_mesh(), jax.local_devices()
    if not mesh.empty:
        own = Mesh(mesh.local_mesh.devices, mesh.axis_names, mesh.axis_types)
        return Placement(mesh.local_devices[0], own, choose_target())
    if spread and len(devices) > 1 and jax.default_device.value is None:
        return Placement(devices[0], Mesh(np.array(devices), ("runs",)), choose_target())
    return Placement(default_device(), None, choose_target())
