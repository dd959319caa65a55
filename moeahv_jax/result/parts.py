"""The records and tables that a result holds or gives."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from moeahv_jax._util.arrays import Numbers, PyTree, is_traced
from moeahv_jax._util.objectives import Names, by_name
from moeahv_jax.problems.spaces.mixed import Variables

if TYPE_CHECKING:
    from pandas import DataFrame

T = TypeVar("T", bound=type)


class History(NamedTuple):
    """Quality over a run. Entry `g` of the last axis is after `g` generations, from 0 on.

    The measures are those of `score`, and the distances are None where the true front is not known.
    `evaluations` counts those made by then. A file of version 3 or below has only `hv` and `igd`.
    """

    hv: Numbers
    igd: Numbers | None
    igd_plus: Numbers | None = None
    evaluations: Numbers | None = None


class Evaluated(NamedTuple):
    """Every evaluation of each run in its order, `(seeds, evaluations, ...)`.

    Past the end of a run that stopped early, `f` is NaN and `violation` is infinite.
    """

    x: PyTree
    f: Any
    violation: Any
    aux: PyTree = None


class _Described:
    """Gives a named tuple attributes beside its items, so that it unpacks as it does without."""

    f: Any
    aux: PyTree = None
    objective_names: Names | None = None

    def described(self, aux: PyTree, names: Names | None = None) -> Self:
        self.aux, self.objective_names = aux, names
        return self

    @property
    def objectives(self) -> dict[str, Any]:
        """The values of each objective, by its name."""
        return by_name(self.f, self.objective_names)


def _as_pytree(cls: T) -> T:
    """Make `aux` a part of the pytree, which it would not be of a named tuple."""
    names = (*cls._fields, "aux")  # type: ignore[attr-defined]

    def with_keys(node: Any) -> tuple[list[Any], Names | None]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names]
        return children, node.objective_names

    def unflatten(objective_names: Names | None, children: Any) -> Any:
        *items, aux = children
        return cls(*items).described(aux, objective_names)

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten)
    return cls


class _Pair(NamedTuple):
    x: PyTree
    f: np.ndarray


class _Archived(NamedTuple):
    x: PyTree
    f: Numbers
    used: Numbers


@_as_pytree
class Front(_Pair, _Described):
    """Candidates `x` and their objectives `f`, a trade-off a row, with `objectives` and `aux`."""


@_as_pytree
class Individual(_Pair, _Described):
    """One candidate `x` and its objectives `f`, with `objectives` and `aux`."""

    @property
    def objectives(self) -> dict[str, Any]:
        """The value of each objective, by its name."""
        return dict(zip(by_name(self.f, self.objective_names), map(plain, self.f), strict=True))

    def __repr__(self) -> str:
        return f"Individual(x={self.x!r}, objectives={self.objectives!r})"


@_as_pytree
class Archive(_Archived, _Described):
    """The best points that each run has seen. Rows that are not `used` have NaN objectives."""


def archive_of(x: PyTree, f: Numbers, used: Numbers, aux: PyTree, names: Names | None) -> Archive:
    """Unless they are traced, NumPy writes the NaN, so that `jax_debug_nans` lets them pass."""
    numpy = jax.numpy if is_traced(f, used) else np
    f = numpy.where(numpy.asarray(used)[..., None], f, np.nan)
    return Archive(x, f, used).described(aux, names)


def with_labels(x: PyTree, variables: Variables) -> PyTree:
    """Candidates with the labels of their options. Any dicts are left in the user's order."""
    if not isinstance(x, dict):
        labels = variables[0][1] if variables else None
        return np.array(labels, object)[x] if labels else x
    names = dict.fromkeys(path[0] for path, _ in variables) or x
    return {
        name: with_labels(x[name], tuple((p[1:], own) for p, own in variables if p[0] == name))
        for name in names
    }


def plain(value: Any) -> Any:
    """NumPy's scalars as Python's, also within dicts. A float32 keeps only its own digits."""
    if type(value) is dict:
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, np.float32):
        return float(str(value))
    return value.item() if isinstance(value, np.generic) else value


Table = list[tuple[str, np.ndarray]]


def data_frame(tables: list[Table]) -> "DataFrame":
    """Tables of the same columns, one below the other."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    columns = [np.concatenate([values for _, values in c]) for c in zip(*tables, strict=True)]
    return pandas.DataFrame(dict(enumerate(columns))).set_axis([n for n, _ in tables[0]], axis=1)
