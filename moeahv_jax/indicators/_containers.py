"""From the containers that users keep sets in to arrays and masks.

Those are data frames, dicts, masked arrays, and lists of sets of different sizes.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from moeahv_jax._backend.numpy_backend import tree_map
from moeahv_jax._util.arrays import as_array, is_jax_array, is_masked_array, xp
from moeahv_jax._util.labels import Labels, in_order_of, labels_in
from moeahv_jax._util.objectives import flags_of, maximized_names
from moeahv_jax.indicators._inputs import Operand

# Sets are padded to at most so many times their size, or to so many rows.
_MOST_PADDING, _FEW_ROWS = 4, 128


class Arguments(NamedTuple):
    """What an indicator is given."""

    points: Any
    operands: Sequence[Operand]
    mask: Any
    maximize: Any


def _is_empty(item: Any) -> bool:
    return (
        len(item) == 0 if isinstance(item, list | tuple) else getattr(item, "shape", None) == (0,)
    )


def _is_list_of_sets(points: Any) -> bool:
    def is_set(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return np.ndim(item[0]) == 1
        return getattr(item, "ndim", None) == 2

    if not isinstance(points, list | tuple):
        return False
    return is_set(next((item for item in points if not _is_empty(item)), None))


def objective_labels(*arguments: Any) -> Labels | None:
    """Those of the first of some sets that has any."""
    sets = (one for given in arguments for one in (given if _is_list_of_sets(given) else [given]))
    return next(filter(None, map(labels_in, sets)), None)


def maximize_flags(maximize: Any, labels: Labels | None) -> Any:
    """`maximize` by position, if it is given by name."""
    if named := maximized_names(maximize):
        return flags_of(named, labels)  # type: ignore[arg-type]
    return in_order_of(labels, "maximize", maximize)


def _one_array(role: str, points: Any, mask: Any, labels: Labels | None) -> tuple[Any, Any]:
    """Points and their mask. A row of a masked array counts only if all its values do."""
    mask = in_order_of(tuple(points.index) if hasattr(points, "iloc") else None, "mask", mask)
    if is_masked_array(points) and points.ndim > 1:
        whole = ~np.ma.getmaskarray(points).any(axis=-1)
        return points.data, whole if mask is None else whole & as_array("mask", mask)
    is_for_rows = isinstance(mask, np.ndarray | list) and np.shape(mask) == np.shape(points)[:1]
    return in_order_of(labels, role, points, np.asarray(mask, bool) if is_for_rows else None), mask


def _padded(rows: Any, size: int) -> Any:
    padding = [(0, size - len(rows)), *[(0, 0)] * (rows.ndim - 1)]
    return rows if len(rows) == size else (xp if is_jax_array(rows) else np).pad(rows, padding)


def _stacked(*arrays: Any) -> Any:
    return (xp if any(map(is_jax_array, arrays)) else np).stack(arrays)


class SetsOfManySizes(NamedTuple):
    """A list of sets, each with its mask."""

    sets: list[Any]
    masks: list[Any]

    def batch(self, chosen: Sequence[int]) -> tuple[Any, Any]:
        """Some of the sets and their masks, padded to the longest."""
        size = max(len(self.sets[k]) for k in chosen)
        return tuple(_stacked(*(_padded(part[k], size) for k in chosen)) for part in self)

    def groups(self) -> Iterator[list[int]]:
        """The numbers of sets of similar sizes, so that one long set does not pad all others."""
        sizes = np.maximum([len(points) for points in self.sets], _FEW_ROWS)
        while (longest := sizes.max()) > 0:
            chosen = np.flatnonzero(sizes * _MOST_PADDING > longest)
            sizes[chosen] = 0
            yield chosen.tolist()


def _from_list(
    role: str, given: Sequence[Any], mask: Any, labels: Labels | None
) -> tuple[Any, Any]:
    """Sets of one size are an array, to which the mask is broadcast. Others have a mask each."""
    sizes = [len(points) for points in given]
    is_array = len(set(sizes)) == 1
    if not (is_array or mask is None) and [np.shape(m) for m in mask] != [(n,) for n in sizes]:
        raise ValueError(f"the sets in {role} differ in size, so each needs a mask of its size")
    sets, masks = [], []
    for k, points in enumerate(given):
        name = f"set {k} of {role}"
        points, own = _one_array(
            name, points, None if is_array or mask is None else mask[k], labels
        )
        sets.append(as_array(name, points))
        masks.append(np.ones(sizes[k], bool) if own is None else as_array("mask", own))
    first = next((points for points in sets if len(points)), sets[0])
    for k, points in enumerate(sets):
        if not len(points):
            sets[k], masks[k] = first[:0], np.ones(0, bool)
        elif points.ndim != 2 or points.shape[1:] != first.shape[1:]:
            raise ValueError(
                f"set {k} of {role} has shape {points.shape}, and another {first.shape}"
            )
    if not is_array:
        return SetsOfManySizes(sets, masks), None
    points, whole = SetsOfManySizes(sets, masks).batch(range(len(sets)))
    if whole.all():
        return points, mask
    return points, whole if mask is None else whole & as_array("mask", mask)


def as_arrays(role: str, given: Arguments) -> Arguments:
    """The arguments without labels. The points are one array, or else `SetsOfManySizes`."""
    points, operands, mask, maximize = given
    labels = objective_labels(points, *(o.values for o in operands if o.axes == 2))
    convert = _from_list if _is_list_of_sets(points) else _one_array
    points, mask = convert(role, points, mask, labels)
    operands = [o._replace(values=operand_array(labels, o.name, o.values)) for o in operands]
    return Arguments(points, operands, mask, maximize_flags(maximize, labels))


def operand_array(labels: Labels | None, role: str, values: Any) -> Any:
    """An argument that can have no mask, as an array."""
    return as_array(role, in_order_of(labels, role, values))


def for_each_size(
    function: Callable[[Arguments], Any], given: Arguments, unpad: Callable[[Any, int], Any] | None
) -> Any:
    """The function's results for all sets. Those with a value for each row may need a list."""
    if not isinstance(sets := given.points, SetsOfManySizes):
        return function(given)
    count, results = len(sets.sets), dict[int, Any]()

    def own_part(operand: Operand, chosen: list[int]) -> Operand:
        if (batch := operand.values.shape[: -operand.axes]) not in ((), (1,), (count,)):
            raise ValueError(f"{operand.name} has the batch axes {batch}, for {count} sets")
        return (
            operand._replace(values=operand.values[np.array(chosen)])
            if batch == (count,)
            else operand
        )

    for chosen in sets.groups():
        (points, mask), operands = sets.batch(chosen), [own_part(o, chosen) for o in given.operands]
        found = function(Arguments(points, operands, mask, given.maximize))
        results |= {k: tree_map(operator.itemgetter(at), found) for at, k in enumerate(chosen)}
    if unpad is not None:
        return [unpad(results[k], len(points)) for k, points in enumerate(sets.sets)]
    return tree_map(_stacked, *(results[k] for k in range(count)))
