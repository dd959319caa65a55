"""Checks of the arguments of `run` and `minimize`, and the plan that they give."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from moeahv_jax._util.checks import check_count, check_positive
from moeahv_jax._util.names import DEFAULT_GENERATIONS
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.problems.problem import Problem
from moeahv_jax.runner.noise import checked_draws

T = TypeVar("T")

MAX_EVALUATIONS = 2**31 - 1
MOST_SEEDS, MOST_ARCHIVED = 1_000_000, 20_000

_EXAMPLES = {Problem: 'get_problem("dtlz2") or Problem(...)', Algorithm: "moea_hv()"}


class Plan(NamedTuple):
    """What all runs of a call have in common."""

    seeds: np.ndarray
    generations: int | None = None
    evaluations: int | None = None
    archive: int = 0
    patience: int | None = None
    tolerance: float = 0.0
    time_limit: float = math.inf
    history: bool = False
    ref: Any = None
    fuse: bool | None = None
    record: bool = False
    final_draws: int | None = None

    def affords(self, evaluations: int) -> bool:
        return self.evaluations is None or evaluations <= self.evaluations

    def budget(self, first_cost: int, pop_size: int) -> tuple[int, int]:
        """The whole generations, and the evaluations left over, after the first population."""
        most = MAX_EVALUATIONS if self.evaluations is None else self.evaluations
        if most < first_cost:
            raise ValueError(
                f"evaluations is {most:,}, but the first population takes {first_cost:,}"
            )
        generations, rest = divmod(most - first_cost, pop_size)
        if self.generations is not None and self.generations <= generations:
            return self.generations, 0
        return generations, 0 if self.evaluations is None else rest


def check_type(value: Any, kind: type[T]) -> T:
    """`value` if it is a problem, or an algorithm."""
    if not isinstance(value, kind):
        role = kind.__name__.lower()
        raise TypeError(f"{role} must be one such as {_EXAMPLES[kind]}, got {value!r}")
    return value


def as_list(values: Any, kind: type[T]) -> list[T]:
    """One or several problems, or algorithms, as a list."""
    several = isinstance(values, Sequence) and not isinstance(values, str)
    if several and not values:
        raise ValueError(f"the list of {kind.__name__.lower()}s is empty")
    return [check_type(value, kind) for value in (values if several else [values])]


def check_generations(generations: Any, algorithm: Algorithm) -> int:
    """`generations` as an int whose evaluations can be counted."""
    count = check_count("generations", generations, 0)
    if (count + 1) * algorithm.pop_size > MAX_EVALUATIONS:
        raise ValueError(f"{count:,} generations are past a run's {MAX_EVALUATIONS:,} evaluations")
    return count


def as_seeds(seeds: Iterable[int]) -> np.ndarray:
    """`seeds` as an array."""
    if not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) == 0:
        raise TypeError(f"seeds must be a sequence, such as range({seeds}) or [{seeds}]")
    whole = hasattr(seeds, "tolist") and np.size(seeds) <= MOST_SEEDS  # type: ignore[arg-type]
    listed = list(itertools.islice(seeds.tolist() if whole else seeds, MOST_SEEDS + 1))  # type: ignore[attr-defined]
    if len(listed) > MOST_SEEDS:
        raise ValueError(f"one call is limited to {MOST_SEEDS:,} seeds")
    values = [check_count("a seed", seed, 0) for seed in listed]
    if not values:
        raise ValueError("seeds is empty, so there is nothing to run")
    if max(values) >= 2**32:
        raise ValueError(f"a seed must be below 2**32, got {max(values)}")
    return np.array(values, np.uint32)


def as_plan(
    algorithms: Sequence[Algorithm],
    seeds: Iterable[int],
    *,
    generations: Any = None,
    evaluations: Any = None,
    time_limit: Any = None,
    archive: Any = 0,
    patience: Any = None,
    tolerance: Any = 0.0,
    history: bool = False,
    ref: Any = None,
    fuse: Any = None,
    record: Any = False,
    final_draws: Any = None,
) -> Plan:
    """The arguments of `minimize` that hold for all runs."""
    if generations is None and evaluations is None and time_limit is None:
        generations = DEFAULT_GENERATIONS
    if not isinstance(fuse, bool | np.bool_ | None):
        raise TypeError(f"fuse must be True, False or None, got {fuse!r}")
    if not isinstance(record, bool | np.bool_):
        raise TypeError(f"record must be True or False, got {record!r}")
    for algorithm in algorithms if generations is not None else ():
        generations = check_generations(generations, algorithm)
    if evaluations is not None and check_count("evaluations", evaluations, 0) > MAX_EVALUATIONS:
        raise ValueError(f"evaluations is past a run's limit of {MAX_EVALUATIONS:,}")
    if check_count("archive", archive, 0) > MOST_ARCHIVED:
        raise ValueError(f"archive is limited to {MOST_ARCHIVED:,} points, got {archive:,}")
    return Plan(
        as_seeds(seeds),
        generations,
        None if evaluations is None else int(evaluations),
        int(archive),
        None if patience is None else check_count("patience", patience, 1),
        tolerance and check_positive("tolerance", tolerance),
        math.inf if time_limit is None else check_positive("time_limit", time_limit),
        history,
        ref,
        None if fuse is None else bool(fuse),
        bool(record),
        checked_draws(final_draws),
    )
