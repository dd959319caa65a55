"""The primitives for kernels that also run in NumPy. Importing them does not import JAX."""

from collections.abc import Callable, Sequence
from typing import Any

from moeahv_jax._backend import numpy_backend
from moeahv_jax._backend.common import largest_value, shift
from moeahv_jax._util.arrays import Array, in_jax, in_numpy, xp


def _either(module: str, name: str, jax_name: str = "") -> Callable[..., Any]:
    module = module if module.startswith("jax") else f"{__package__}.{module}"
    now, traced = getattr(numpy_backend, name), in_jax(module, jax_name or name)
    return lambda *arguments, **options: (now if in_numpy() else traced)(*arguments, **options)


per_backend = _either("device", "per_backend")
fusion_barrier = _either("control", "fusion_barrier")
materialise = _either("control", "materialise")
inner_width = _either("chunks", "inner_width")
map_in_chunks = _either("chunks", "map_in_chunks")
scan = _either("control", "scan")
repeat = _either("control", "repeat")
while_loop = _either("control", "while_loop")
take = _either("indexing", "take")
window = _either("indexing", "window")
invert = _either("indexing", "invert")
add_at = _either("indexing", "add_at")
min_at = _either("indexing", "min_at")
overwrite = _either("indexing", "overwrite")
reduce_pairs = _either("pairs", "reduce_pairs")
count_pairs = _either("pairs", "count_pairs")
count_of = _either("pairs", "count_of")
prefix_min = _either("scans", "prefix_min")
scan_lowest = _either("scans", "scan_lowest")
running_sums = _either("scans", "running_sums")
number_flags = _either("scans", "number_flags")
positions = _either("scans", "positions")
sort_rows = _either("sorting", "sort_rows")
without_subnormals = _either("sorting", "without_subnormals")
rank_integers = _either("sorting", "rank_integers")
longest_chains = _either("chains", "longest_chains")
fronts_in_sweep = _either("sweeps", "fronts_in_sweep")
population_count = _either("jax.lax", "population_count")
stop_gradient = _either("jax.lax", "stop_gradient")
divide = _either("jax.lax", "divide", "div")
erfc = _either("jax.lax", "erfc")
checkpoint = _either("jax", "checkpoint")
tree_map = _either("jax.tree", "tree_map", "map")
vmap = _either("jax", "vmap")


def prefix_lowest(lowest: Sequence[Array]) -> list[Array]:
    """The one or two lowest integers up to each place, from those at each place."""
    first = prefix_min(lowest[0])
    if len(lowest) == 1:
        return [first]
    beaten = xp.maximum(lowest[0], shift(first, largest_value(first.dtype)))
    return [first, prefix_min(xp.minimum(lowest[1], beaten))]


def flagged_first(flags: Array) -> Array:
    """All places: those of set flags in order, and then the others."""
    return positions(xp.concatenate([flags, ~flags]), len(flags)) % len(flags)
