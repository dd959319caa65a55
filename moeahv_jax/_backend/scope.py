"""The border between a user's JAX program and ours: its device, mesh and promotion rules."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from moeahv_jax._backend.device import (
    Target,
    choose_target,
    current_target,
    enclosing_target,
    target_context,
)
from moeahv_jax._util.arrays import is_traced, own_transfers

P = ParamSpec("P")
T = TypeVar("T")


def _axes_of(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.Array) else frozenset()


def vary_over(axes: frozenset[Any], tree: T) -> T:
    """Arrays typed as varying over these axes of a `shard_map`."""
    if not axes:
        return tree
    return jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(axes - _axes_of(leaf)), to="varying"), tree
    )


def varying_axes(leaves: Sequence[Any]) -> frozenset[Any]:
    """The axes of a `shard_map` that any of the arrays varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*map(_axes_of, leaves))


def vary_like_inputs(tree: T) -> T:
    """Arrays typed as varying like the inputs, as `shard_map` demands of loops and branches."""
    target = enclosing_target()
    return tree if target is None else vary_over(target.varying, tree)


def with_backend(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function for the device and the `shard_map` of its arguments.

    Every way into the kernels needs this, outside its `jit`.
    """

    def vary_traced(leaf: Any) -> Any:
        return vary_like_inputs(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        leaves = jax.tree.leaves((arguments, options))
        target = enclosing_target() or choose_target(leaves)
        if axes := varying_axes(leaves):
            target = target._replace(varying=target.varying | axes)
        with target_context(target), jax.numpy_dtype_promotion("standard"), own_transfers():
            if target.varying:
                # The cast's derivative is a sum over devices, which must stay out of our loops.
                arguments, options = jax.tree.map(vary_traced, (arguments, options))
            return function(*arguments, **options)

    return call


def following_device(function: Callable[P, T]) -> Callable[P, T]:
    """A function of arrays, with the backend of the device that its program is lowered for.

    If the target is undecided, both backends are traced, and JAX compiles only one. This belongs
    inside a `jit`, since an eager branch would be compiled at each call.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        def traced_for(target: Target) -> T:
            with target_context(target):
                return function(*arguments, **options)

        each = [functools.partial(traced_for, one) for one in current_target().alternatives()]
        return each[0]() if len(each) == 1 else lax.platform_dependent(cpu=each[0], default=each[1])

    return call


def backend_rule(function: Callable[P, T]) -> Callable[P, T]:
    """For derivative and batching rules, which JAX calls after their function has returned."""
    return with_backend(following_device(function))


def mesh_of(tree: Any) -> Any:
    """The mesh that some arrays are typed with or, failing that, the context's. It may be empty."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not (mesh := jax.typeof(leaf).sharding.mesh).empty:
            return mesh
    return jax.sharding.get_abstract_mesh()


def sharded_by_compiler(function: Callable[..., T]) -> Callable[..., T]:
    """Under explicit mesh axes, leave the sharding within a function to XLA. Results are whole."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        bound, mesh = functools.partial(function, **options), mesh_of(arguments)
        if not mesh.explicit_axes:
            return bound(*arguments)
        whole = NamedSharding(mesh, PartitionSpec())
        automatic = jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=whole)
        with target_context(current_target()._replace(explicit=mesh.explicit_axes)):
            return automatic(*arguments)

    return call


def on_users_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """A user's function, back under their explicit axes, which its own arrays may be typed with."""
    target = enclosing_target()
    if target is None or not target.explicit:
        return function

    def call(*arguments: Any) -> T:
        with target_context(target._replace(explicit=())):
            return function(*arguments)

    return jax.sharding.explicit_axes(call, axes=target.explicit, in_sharding=PartitionSpec())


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
