"""A result as named columns, with a row for each individual."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from moeahv_jax._util.objective_names import by_name
from moeahv_jax._util.stacks import rows_of
from moeahv_jax.io.csv_export import columns_of
from moeahv_jax.problems.auxiliary import in_plain_containers
from moeahv_jax.result.parts import Evaluated

if TYPE_CHECKING:
    from pandas import DataFrame

    from moeahv_jax.result.result import Result

Table = list[tuple[str, np.ndarray]]


def _rows_by_run(result: "Result", front: bool, evaluated: bool) -> Iterator[Evaluated]:
    if front and evaluated:
        raise ValueError("give either front=True or evaluated=True, not both")
    if evaluated and result.evaluated is None:
        raise ValueError("the result has no record of its evaluations; run with record=True")
    population = jax.device_get(Evaluated(result.x, result.f, result.violation, result.aux))
    for run in np.ndindex(np.shape(result.f)[:-2]):
        if front:
            best = result.front(run or 0)
            yield Evaluated(best.x, best.f, np.zeros(len(best.f)), best.aux)
        elif evaluated:
            yield rows_of(result.evaluated, (*run, slice(result.evaluations[run])))
        else:
            yield rows_of(population, run)


def tables_of(result: "Result", front: bool, evaluated: bool) -> list[Table]:
    """A table for each run."""
    tables, seeds = [], None if result.seeds is None else np.ravel(result.seeds).tolist()
    for k, (x, f, violation, aux) in enumerate(_rows_by_run(result, front, evaluated)):
        before = columns_of(seed=np.full(len(f), k if seeds is None else seeds[k]), x=x)
        after = columns_of(violation=violation, aux=in_plain_containers(aux))
        objectives = by_name(f, result.objective_names)
        prefix = "f." if any(name in objectives for name, _ in before + after) else ""
        tables.append([*before, *((prefix + n, c) for n, c in objectives.items()), *after])
    return tables


def data_frame(tables: list[Table]) -> "DataFrame":
    """Tables of the same columns, one below the other."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    columns = [np.concatenate([values for _, values in c]) for c in zip(*tables, strict=True)]
    return pandas.DataFrame(dict(enumerate(columns))).set_axis([n for n, _ in tables[0]], axis=1)
