"""Batches that are sharded over a mesh. Each device works through its own sets, in its own time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from moeahv_jax._backend.scope import sharded_by_compiler
from moeahv_jax._util.arrays import is_traced


def batch_sharding(arrays: Sequence[Any], core_axes: Sequence[int]) -> NamedSharding | None:
    """How the batch axes of the first array that is split along one of them are sharded."""
    for array, axes in zip(arrays, core_axes, strict=True):
        if not isinstance(array, jax.Array):
            continue
        sharding = jax.typeof(array).sharding if is_traced(array) else array.sharding
        if isinstance(sharding, NamedSharding):
            batch = (*sharding.spec, *[None] * array.ndim)[: array.ndim - axes]
            if any(batch):
                return NamedSharding(sharding.mesh, PartitionSpec(*batch))
    return None


def over_shards(
    function: Callable[..., Any], split: NamedSharding | None, core_axes: Sequence[int]
) -> Callable[..., Any]:
    """`function(arrays, *others)` on each device's part of a batch, with whole sets on each."""
    if split is None:
        return sharded_by_compiler(function)

    def call(arrays: list[Any], *others: Any) -> Any:
        batches = [a.shape[: a.ndim - axes] for a, axes in zip(arrays, core_axes, strict=True)]
        batch = jnp.broadcast_shapes(*batches)
        names = (*[None] * len(batch), *split.spec)[-len(batch) :]

        def spec_for(own: tuple[int, ...]) -> PartitionSpec:
            sizes = zip(own, batch[-len(own) :], names[-len(own) :], strict=False)
            return PartitionSpec(*(name if size == full else None for size, full, name in sizes))

        specs = [spec_for(own) for own in batches], jax.tree.map(lambda _: PartitionSpec(), others)
        arguments = arrays, others
        if split.mesh.explicit_axes:
            shardings = jax.tree.map(lambda spec: NamedSharding(split.mesh, spec), specs)
            arguments = jax.sharding.reshard(arguments, shardings)
        return jax.shard_map(
            lambda own, shared: function(own, *shared),
            mesh=split.mesh,
            axis_names=set(split.mesh.axis_names) - set(split.mesh.manual_axes),
            in_specs=specs,
            out_specs=PartitionSpec(*names),
        )(*arguments)

    return call
