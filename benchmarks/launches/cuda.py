"""Compile for an H100 without having one, and count what the program would launch."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.stages import Compiled

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 65_536,
    "registers_per_core_limit": 65_536,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{ major: 9 minor: 0 }",
}
# These only name or order buffers.
_NO_LAUNCH = re.compile(
    "parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|add-dependency|.*-done"
)
_INSTRUCTION = re.compile(r" +(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\((.*)")


def compile_for_h100(function: Callable[..., Any], *arguments: Any) -> Compiled:
    """The function through XLA's CUDA compiler. Only the arguments' shapes are used."""
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"gpu_device_info {{ {figures} }}"
    )
    machine = topologies.get_topology_desc(
        "h100", "cuda", topology="1x1x1", target_config=description
    )
    there = jax.sharding.SingleDeviceSharding(machine.devices[0])
    likes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments
    )
    return jax.jit(function).lower(*likes).compile()


class Counts(NamedTuple):
    """Kernels and copies in a row; and the branches and loop tests whose flag the host awaits."""

    launches: float = 0
    waits: float = 0

    def plus(self, other: "Counts", times: float = 1) -> "Counts":
        return Counts(self.launches + times * other.launches, self.waits + times * other.waits)


def count(hlo: str, passes: Mapping[str, float] | None = None) -> Counts:
    """What an optimised program launches. A branch counts as its dearest side.

    A loop whose length depends on the data counts once or, if `passes` has the name of the scope
    that it was traced in, so many times.
    """
    computations = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?: .*\n)*)", hlo, re.M))

    def of_loop(attributes: str) -> Counts:
        body, test = (
            of(re.findall(rf"{k}=%([\w.-]+)", attributes)[0]) for k in ("body", "condition")
        )
        if fixed := re.search(r"known_trip_count\W+n\W+(\d+)", attributes):
            return Counts().plus(body, int(fixed[1]))
        test, scope = test.plus(Counts(0, 1)), re.search(r'(\w+)\)*/while"', attributes)
        if passes is None or scope is None or scope[1] not in passes:
            return test.plus(body)
        return test.plus(test.plus(body), passes[scope[1]])

    def of_instruction(opcode: str, attributes: str) -> Counts:
        if opcode == "while":
            return of_loop(attributes)
        called = [name for name in re.findall(r"%([\w.-]+)", attributes) if name in computations]
        if opcode == "conditional":
            return max(map(of, called)).plus(Counts(0, 1))
        if opcode == "call":
            return of(called[0])
        return Counts(0 if _NO_LAUNCH.fullmatch(opcode) else 1)

    def of(name: str) -> Counts:
        total = Counts()
        for opcode, attributes in _INSTRUCTION.findall(computations[name]):
            total = total.plus(of_instruction(opcode, attributes))
        return total

    return of(re.findall(r"^ENTRY %(\S+)", hlo, re.M)[0])
