"""Evaluated candidates, and their aux: a simulation's other outputs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._util.arrays import PyTree, is_floating


@jax.tree_util.register_static
class StaticNames(tuple[str, ...]):
    """Names of objectives within a pytree. They are no leaves, so they pass through its maps."""


class Evaluation(NamedTuple):
    """Candidates as they were evaluated, which is after any repair, and their values."""

    x: PyTree
    f: Any
    violation: Any
    simulated: Any = None  # On the host, those for which the objectives were called.
    jacobian: PyTree = None  # As `Algorithm.tell` takes it, if it was asked for.
    aux: PyTree = None
    names: StaticNames | None = None  # On the host, where only an evaluation shows them.

    @property
    def kept(self) -> "Evaluation":
        """What a run keeps of each candidate."""
        return Evaluation(self.x, self.f, self.violation, aux=self.aux)


_FORM_RULE = "aux must have the same structure and shapes for every candidate"


def in_plain_containers(tree: PyTree) -> PyTree:
    """A pytree as dicts, lists and tuples, which a file can describe. Fields become keys."""
    if isinstance(tree, Mapping):
        return {str(key): in_plain_containers(part) for key, part in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(in_plain_containers, tree))
    if tree is None or jax.tree_util.all_leaves([tree]):
        return tree
    parts = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keyed = {jax.tree_util.keystr(path, simple=True): part for path, part in parts}
    return in_plain_containers(keyed)


def checked_aux(numpy: Any, aux: PyTree, stack: tuple[int, ...]) -> PyTree:
    """What a function has returned as aux, for one candidate or a stack, as arrays."""

    def as_array(leaf: Any) -> Any:
        array = leaf if numpy is not np and isinstance(leaf, jax.Array) else np.array(leaf)
        numeric = isinstance(array.dtype, np.dtype) and array.dtype.kind in "biufcV"
        if not numeric or (array.dtype.kind == "V" and not is_floating(array.dtype)):
            raise TypeError(f"aux must hold only numbers and arrays of numbers, got {leaf!r:.200}")
        if array.shape[: len(stack)] != stack:
            raise ValueError(
                f"the aux of a vectorized function needs a row for each of {stack[0]} candidates, "
                f"got shape {array.shape}"
            )
        return numpy.asarray(array, float if is_floating(array.dtype) else None)

    return jax.tree.map(as_array, in_plain_containers(aux) if numpy is np else aux)


class AuxForm(NamedTuple):
    """The structure of one candidate's aux, and the shape and dtype of each of its arrays."""

    structure: Any
    arrays: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def like(self, batch: tuple[int, ...] = ()) -> PyTree:
        """The shapes of a stack, with the dtypes that JAX gives it."""
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(batch + shape, jax.dtypes.canonicalize_dtype(dtype))
            for shape, dtype in self.arrays
        )

    def restored(self, plain: PyTree) -> PyTree:
        """The inverse of `in_plain_containers`."""
        numbered = in_plain_containers(self.structure.unflatten(range(len(self.arrays))))
        by_number = dict(zip(*map(jax.tree.leaves, (numbered, plain)), strict=True))
        return self.structure.unflatten(by_number[k] for k in range(len(self.arrays)))


def form_of(aux: PyTree, axes: int) -> AuxForm | None:
    """The form of aux that is stacked along so many axes. Floats follow the x64 setting."""
    leaves, structure = jax.tree.flatten(aux)
    dtypes = [np.dtype(float) if is_floating(a.dtype) else a.dtype for a in leaves]
    dtypes = [d if d.kind == "f" else jax.dtypes.canonicalize_dtype(d) for d in dtypes]
    shapes = [leaf.shape[axes:] for leaf in leaves]
    return None if aux is None else AuxForm(structure, tuple(zip(shapes, dtypes, strict=True)))


def _missing(like: Any) -> np.ndarray:
    return np.full(like.shape, np.nan if like.dtype.kind in "fc" else 0, like.dtype)


def _narrowed(path: Any, like: Any, values: np.ndarray) -> np.ndarray:
    """Values in the dtype in which runs keep them. Only floats may be rounded by that."""
    with np.errstate(all="ignore"):
        kept = values.astype(like.dtype)
    if like.dtype.kind not in "fc" and (lost := kept != values).any():
        raise ValueError(
            f"aux{jax.tree_util.keystr(path)} is kept as {like.dtype}, which cannot hold "
            f"{values[lost][0]}; return it as a float for every candidate"
        )
    return kept


def stacked_aux(rows: Sequence[PyTree], form: AuxForm | None) -> PyTree:
    """The aux of candidates on the host. Those without one get NaN, or 0 for whole numbers."""
    if not (given := [row for row in rows if row is not None]):
        return form and jax.tree.map(_missing, form.like((len(rows),)))
    wanted = jax.tree.map(np.shape, given[0] if form is None else form.like())
    for got in (jax.tree.map(np.shape, row) for row in given):
        if got != wanted:
            raise ValueError(f"{_FORM_RULE}: they were {wanted!r:.200}, and are now {got!r:.200}")
    values = jax.tree.map(lambda *parts: np.stack(parts), *given)
    like = (form or form_of(values, 1)).like((len(rows),))  # type: ignore[union-attr]
    whole, present = jax.tree.map(_missing, like), [row is not None for row in rows]
    narrowed = jax.tree.map_with_path(_narrowed, like, values)
    for array, part in zip(*map(jax.tree.leaves, (whole, narrowed)), strict=True):
        array[present] = part
    return whole
