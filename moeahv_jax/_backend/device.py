"""The device that will run the work, and what follows from it: the kernels' form, and memory."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax

from moeahv_jax._util.processes import machine_memory

T = TypeVar("T")

_FORMS = ("cpu", "accelerator")
# For a device that does not report its memory, or is not there, as in an export.
_ASSUMED_MEMORY = 8 << 30


class Target(NamedTuple):
    """What a program is traced for."""

    accelerator: bool
    memory: int  # The bytes of the device that JAX may use.
    varying: frozenset[Any] = frozenset()  # Under `shard_map`, the axes that inputs vary over.
    explicit: tuple[Any, ...] = ()  # The user's explicit axes that are left to XLA for now.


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
        return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    except jax.errors.JaxRuntimeError:  # The device is another process's.
        return _ASSUMED_MEMORY


def _placement(leaves: Sequence[Any]) -> tuple[str, jax.Device]:
    """The platform and a device, by JAX's own order: the arrays, the mesh, and the defaults."""
    mesh = jax.sharding.get_abstract_mesh()
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            mesh = jax.typeof(leaf).sharding.mesh if mesh.empty else mesh
        elif isinstance(leaf, jax.Array) and leaf.committed:
            device = next(iter(leaf.sharding.addressable_devices), default_device())
            return device.platform, device
    device = default_device()
    if platform := getattr(mesh.abstract_device, "platform", None):
        return platform, device
    return jax.default_backend() if jax.default_device.value is None else device.platform, device


def choose_target(leaves: Sequence[Any] = ()) -> Target:
    """The target for work on these arrays. `MOEAHV_KERNELS` overrides its form."""
    platform, device = _placement(leaves)
    form = os.environ.get("MOEAHV_KERNELS") or ("cpu" if platform == "cpu" else "accelerator")
    if form not in _FORMS:
        raise ValueError(f"MOEAHV_KERNELS must be cpu or accelerator, or not set; got {form!r}")
    return Target(form == "accelerator", _memory_of(device))


def current_target() -> Target:
    """The target of the code that is being traced."""
    return enclosing_target() or choose_target()


def capacity() -> int:
    """The bytes that one program can have at most: the device's, or on a CPU the machine's."""
    return current_target().memory if on_accelerator() else machine_memory()


def on_accelerator() -> bool:
    """Whether kernels take the accelerator form."""
    return current_target().accelerator


def per_backend(*, cpu: T, accelerator: T, numpy: T | None = None) -> T:
    """A size or a limit that differs between the forms. NumPy's is by default the CPU's."""
    return accelerator if on_accelerator() else cpu
