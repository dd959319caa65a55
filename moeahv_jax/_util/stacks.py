"""Pytrees whose leaves share a leading axis, as stacked runs do."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.pytree import is_key


def rows_of(tree: Any, index: Any) -> Any:
    """Some rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def write_rows(tree: Any, index: np.ndarray, rows: Any) -> None:
    for stored, new in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        stored[index] = new[: len(index)]


def bytes_of(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def filled(rows: np.ndarray, width: int) -> np.ndarray:
    """Row numbers, with the last repeated up to a width."""
    return np.pad(rows, (0, width - len(rows)), mode="edge")


def on_host(tree: Any) -> Any:
    """A pytree as NumPy arrays of the dtypes that JAX would give it."""

    def convert(leaf: Any) -> np.ndarray:
        if is_key(leaf):
            return leaf
        array = np.asarray(leaf)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    return jax.tree.map(convert, tree)


def stack(trees: Sequence[Any]) -> Any:
    """Pytrees of one structure, with a new leading axis."""
    return on_host(jax.tree.map(lambda *a: (jnp if is_key(a[0]) else np).stack(a), *trees))


def concatenate(trees: Sequence[Any], axis: int = 0) -> Any:
    """Pytrees of NumPy arrays, joined leaf by leaf."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *trees)


def signature(tree: Any) -> Hashable:
    """Equal for pytrees that can be stacked."""
    leaves, structure = jax.tree.flatten(on_host(tree))
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def member(stacked: Any, index: Array) -> Any:
    """One of some stacked pytrees. A lone one is not gathered, so vmap does not copy it."""
    return jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else index], stacked)
