"""The signs and names of objectives, and arguments that refer to objectives by name."""

import types
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from moeahv_jax._util.arrays import Flags, as_array, is_jax_array, is_traced, xp
from moeahv_jax._util.checks import quoted
from moeahv_jax._util.labels import as_mapping
from moeahv_jax._util.reachable import reachable

Names = tuple[str, ...]


class OtherObjectives(ValueError):
    """The objectives are not as many as they should be, or have other names."""


def labels_of(names: Names | None, m: int) -> Names:
    """The user's names, or f1, f2 and so on."""
    return names or tuple(f"f{k}" for k in range(1, m + 1))


def by_name(f: Any, names: Names | None) -> dict[str, Any]:
    """Objectives `(..., m)` as a dict. Those of one individual are Python's numbers."""
    alone = isinstance(f, np.ndarray) and f.ndim == 1
    labels = enumerate(labels_of(names, f.shape[-1]))
    return {name: f[k].item() if alone else f[..., k] for k, name in labels}


def names_in(objectives: Mapping[Any, Any]) -> Names:
    """The keys of a dict of objectives, in its order."""
    if len(objectives) < 2 or not all(isinstance(name, str) for name in objectives):
        raise TypeError(
            "a dict of objectives needs two or more entries with strings as keys, "
            f"got the keys {list(objectives)!r:.200}"
        )
    return tuple(map(str, objectives))


def _strings_in(value: Any) -> list[str]:
    """The constants of a function's code, or the items of a sequence, in their written order."""
    items = value.co_consts if isinstance(value, types.CodeType) else value
    if not isinstance(items, list | tuple) or len(items) > 1000:
        return []
    nested = (item if isinstance(item, tuple) else (item,) for item in items)
    return [text for some in nested for text in some if isinstance(text, str)]


def were_sorted(function: Any, names: Names | None) -> bool:
    """Whether JAX may have sorted the keys of a function's dict, as its transformations do.

    That is so if they are in order, and the user's code writes them in another.
    """
    if names is None or list(names) != sorted(names):
        return False
    orders = (
        tuple(dict.fromkeys(text for text in _strings_in(value) if text in names))
        for value in reachable(function)
    )
    return any(len(order) == len(names) and order != names for order in orders)


def needs_names(role: str, names: Names) -> ValueError:
    """The error for an argument that goes by position, where the keys `were_sorted`."""
    form = f"[{names[0]!r}]" if role == "maximize" else f"{{{names[0]!r}: ..., {names[1]!r}: ...}}"
    return ValueError(
        f"the objectives come in the order {quoted(names)}, which is not the one in your code; JAX "
        f"sorts the keys of a dict that passes through jit, vmap or cond. Give {role} by name, as "
        f"in {role}={form}"
    )


def check_position_is_clear(role: str, given: Any, names: Names | None, sorted_keys: bool) -> None:
    """Refuse unequal values that go by position, if the order of the objectives is JAX's."""
    if not (sorted_keys and names) or isinstance(as_mapping(given), Mapping | None):
        return
    if np.ndim(given) if is_traced(given) else len(set(np.ravel(given).tolist())) > 1:
        raise needs_names(role, names)


def maximized_names(maximize: Any) -> Names | None:
    """The objectives that `maximize` names; None if it holds flags."""
    if isinstance(maximize, str):
        return (maximize,)
    if not isinstance(maximize, list | tuple | set | frozenset):
        return None
    return tuple(sorted(maximize)) if all(isinstance(n, str) for n in maximize) else None


def check_names(role: str, given: Iterable[str], names: Sequence[str]) -> None:
    """Refuse a name that no objective has."""
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{role} names {quoted(unknown)}, but the objectives are {quoted(names)}")


def flags_of(maximized: Names, names: Names | None) -> tuple[bool, ...]:
    """For each objective, whether it is one of the maximised."""
    if names is None:
        raise ValueError(
            f"maximize names {quoted(maximized)}, but the objectives have no names; return them as "
            "a dict, and give any known values as a dict too, or pass one flag for each objective"
        )
    check_names("maximize", maximized, names)
    return tuple(name in maximized for name in names)


def in_order(f: Any, own: Names | None, wanted: Names | None) -> Any:
    """Objectives `(..., m)` that have their `own` names, in the order of the `wanted` ones."""
    if own is None or wanted is None or own == wanted:
        return f
    if set(own) != set(wanted):
        raise OtherObjectives(
            f"the objectives must always have the same names: they were {quoted(wanted)}, "
            f"and are now {quoted(own)}"
        )
    return f[..., [own.index(name) for name in wanted]]


def as_maximize(maximize: Flags, n_obj: int) -> Any:
    """`maximize` as one flag per objective."""
    flags = as_array("maximize", maximize)
    if flags.dtype != bool:
        raise TypeError(f"maximize must be True, False or one of them per objective: {maximize!r}")
    if flags.shape not in ((), (n_obj,)):
        raise ValueError(f"maximize has shape {flags.shape}, but there are {n_obj} objectives")
    return for_each_objective(flags, n_obj)


def for_each_objective(value: Any, m: int) -> Any:
    return (xp if is_traced(value) else np).full(m, value)


def flip(values: Any, maximize: Any) -> Any:
    """Negate the maximised objectives: from the user's signs to minimisation, or back."""
    numpy = xp if is_jax_array(values) or is_traced(maximize) else np
    return numpy.where(numpy.broadcast_to(numpy.asarray(maximize), values.shape), -values, values)
