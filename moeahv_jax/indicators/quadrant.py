"""The one query behind the kernels in rank space: the lowest values below a corner."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from moeahv_jax.core.loops import fold


def lowest_below(
    ranks: Sequence[Array], values: Array, corners: Sequence[Array], count: int = 1
) -> list[Array]:
    """For each corner, the `count` lowest `values` among rows strictly below it in all `ranks`.

    Each of `ranks` is a permutation of the `n` rows. The value `n` hides a row, and is the answer
    where there is none.
    """
    none = jnp.asarray(len(values), values.dtype)

    def admit(lowest: list[Array], row: tuple[Sequence[Array], Array]) -> list[Array]:
        value = row[1]
        for rank, corner in zip(row[0], corners, strict=True):
            value = jnp.where(rank < corner, value, none)
        displaced = [value, *(jnp.maximum(low, value) for low in lowest[:-1])]
        return [jnp.minimum(a, b) for a, b in zip(lowest, displaced, strict=True)]

    return fold(admit, [jnp.full(corners[0].shape, none)] * count, (list(ranks), values))
