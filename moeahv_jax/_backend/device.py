"""The device that will run the work, and what follows from it: the kernels' backend, and memory."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from moeahv_jax._util.parallel import core_count, machine_memory

T = TypeVar("T")

_BACKENDS = ("cpu", "accelerator")
# For a device that does not report its memory, or is not there, as in an export.
ASSUMED_MEMORY = 8 << 30
# The share of a device's memory for the programs that advance runs.
PROGRAM_SHARE = 1 / 2


class Target(NamedTuple):
    """What a program is traced for."""

    accelerator: bool
    memory: int  # The bytes of the device that JAX may use.
    varying: frozenset[Any] = frozenset()  # Under `shard_map`, the axes that inputs vary over.
    explicit: tuple[Any, ...] = ()  # The user's explicit axes that are left to XLA for now.
    undecided: bool = False  # Whether only the lowering will tell a CPU from an accelerator.
    unroll: int = 4  # The rows that a CPU takes in with one pass of a loop over pairs.

    def alternatives(self) -> tuple["Target", ...]:
        """The targets that this one may turn out to be, the CPU's first."""
        if not self.undecided:
            return (self,)
        return tuple(self._replace(accelerator=flag, undecided=False) for flag in (False, True))


# JAX's caches know nothing of this, so the keys in `_cache/programs.py` hold it.
_target: ContextVar[Target | None] = ContextVar("target", default=None)
enclosing_target = _target.get


@contextlib.contextmanager
def target_context(target: Target) -> Iterator[None]:
    """Trace for this target."""
    token = _target.set(target)
    try:
        yield
    finally:
        _target.reset(token)


def default_device() -> jax.Device:
    """Where JAX puts work that nothing ties to a device."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


@functools.cache
def _memory_of(device: jax.Device) -> int:
    try:
        return (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)
    except jax.errors.JaxRuntimeError:  # The device is another process's.
        return ASSUMED_MEMORY


def _has_accelerator() -> bool:
    return jax.default_backend() != "cpu" or len(jax.extend.backend.backends()) > 1


def _placement(leaves: Sequence[Any]) -> tuple[str, jax.Device, bool]:
    """The platform and a device, by JAX's own order: the arrays, the mesh, and the defaults.

    The flag says that they are only a guess, since a tracer does not show its array's device.
    """
    mesh, traced = jax.sharding.get_abstract_mesh(), False
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            mesh, traced = jax.typeof(leaf).sharding.mesh if mesh.empty else mesh, True
        elif isinstance(leaf, jax.Array) and leaf.committed:
            device = next(iter(leaf.sharding.addressable_devices), default_device())
            return device.platform, device, False
    device = default_device()
    if platform := getattr(mesh.abstract_device, "platform", None):
        return platform, device, False
    platform = jax.default_backend() if jax.default_device.value is None else device.platform
    return platform, device, traced and mesh.empty and _has_accelerator()


def choose_target(leaves: Sequence[Any] = ()) -> Target:
    """The target for work on these arrays. `MOEAHV_KERNELS` overrides its backend."""
    platform, device, guessed = _placement(leaves)
    if name := os.environ.get("MOEAHV_KERNELS"):
        if name not in _BACKENDS:
            raise ValueError(f"MOEAHV_KERNELS must be cpu or accelerator, or not set; got {name!r}")
        return Target(name == "accelerator", _memory_of(device))
    if platform == "tpu":
        raise ValueError(
            "moeahv_jax does not support TPUs, since its kernels need exact float32 and float64. "
            "Run it on the CPU: set JAX_PLATFORMS=cpu, or call it within "
            'jax.default_device("cpu") on arrays that are not on the TPU'
        )
    undecided = guessed and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return Target(platform != "cpu", _memory_of(device), undecided=undecided)


def current_target() -> Target:
    """The target of the code that is being traced."""
    return enclosing_target() or choose_target()


def capacity() -> int:
    """The bytes that one program can have at most: the device's, or on a CPU the machine's."""
    return current_target().memory if on_accelerator() else machine_memory()


def on_accelerator() -> bool:
    """Whether kernels take the accelerator's backend."""
    return current_target().accelerator


def per_backend(*, cpu: T, accelerator: T, numpy: T | None = None) -> T:
    """A size or a limit that differs between the backends. NumPy's is by default the CPU's."""
    return accelerator if on_accelerator() else cpu


class Placement(NamedTuple):
    """The devices of a batch. Over a CPU's cores, chunks go by threads; over devices, by a mesh."""

    device: jax.Device
    mesh: Mesh | None
    target: Target

    @classmethod
    def choose(cls, spread: bool) -> "Placement":
        """The user's mesh or default device, or else all of this process's if runs `spread`."""
        mesh, devices = jax.sharding.get_mesh(), jax.local_devices()
        if not mesh.empty:
            own = Mesh(mesh.local_mesh.devices, mesh.axis_names, mesh.axis_types)
            return cls(mesh.local_devices[0], own, choose_target())
        if spread and len(devices) > 1 and jax.default_device.value is None:
            return cls(devices[0], Mesh(np.array(devices), ("runs",)), choose_target())
        return cls(default_device(), None, choose_target())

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

    def fitting(self, size: int) -> int:
        """How many things of so many bytes the programs may hold at once; at least one."""
        return max(int(PROGRAM_SHARE * self.memory) // size, 1)

    def put(self, tree: Any, by_run: bool = False) -> Any:
        """Arrays on the devices: whole on each, or split by run."""
        if self.mesh is None:
            return jax.device_put(tree, self.device)
        spec = PartitionSpec(self.mesh.axis_names) if by_run else PartitionSpec()
        return jax.device_put(tree, NamedSharding(self.mesh, spec))
