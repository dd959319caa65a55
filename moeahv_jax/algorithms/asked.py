"""The order of the children that `ask` has returned, so that `tell` can take them in any.

Several algorithms match a child to its parent by its row. A state does not hold the children, so
they are kept here for as long as it lives.
"""

import collections
import weakref
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.arrays import PyTree, is_traced, own_transfers

_asked: dict[int, PyTree] = {}


def note_asked(steps: Any, children: PyTree) -> PyTree:
    """Keep the children of the state that has this array of `steps`."""
    if isinstance(steps, jax.Array | np.ndarray) and not is_traced(steps, children):
        if id(steps) not in _asked:
            weakref.finalize(steps, _asked.pop, id(steps), None)
        _asked[id(steps)] = jax.tree.leaves(children)
    return children


def _rows(parts: list[Any], like: list[Any]) -> list[bytes]:
    flat = (
        np.asarray(a).astype(b.dtype).reshape(len(a), -1) for a, b in zip(parts, like, strict=True)
    )
    return [b"".join(part.tobytes() for part in row) for row in zip(*flat, strict=True)]


def in_asked_order(steps: Any, x: PyTree, told: PyTree) -> PyTree:
    """The rows of `told`, with each of their candidates `x` in the row that `ask` gave it.

    Candidates that the user has changed fill the other rows, in their order.
    """
    asked, parts = _asked.get(id(steps), []), jax.tree.leaves(x)
    if is_traced(x) or [a.shape for a in asked] != [part.shape for part in parts]:
        return told
    if all(a is part for a, part in zip(asked, parts, strict=True)):
        return told
    with own_transfers(), np.errstate(all="ignore"):
        wanted, given = _rows(asked, asked), _rows(parts, asked)
        order = [row if wanted[row] == own else None for row, own in enumerate(given)]
        moved = collections.defaultdict(list)
        for row in reversed([row for row, place in enumerate(order) if place is None]):
            moved[given[row]].append(row)
        order = [
            moved[own].pop() if row is None and moved.get(own) else row
            for row, own in zip(order, wanted, strict=True)
        ]
        others = iter(sorted(row for rows in moved.values() for row in rows))
        rows = np.array([next(others) if row is None else row for row in order])
        if (rows == np.arange(len(rows))).all() or len(told[0].f) != len(rows):
            return told
        return jax.tree.map(lambda array: array[rows], told)
