"""Evaluation by plain Python, outside JAX."""

import contextlib
import functools
import hashlib
import itertools
import os
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.objectives import Names, flags_of, in_order, needs_names, were_sorted
from moeahv_jax.problems.evaluation import AuxForm, Evaluation, StaticNames, stacked_aux
from moeahv_jax.problems.functions import (
    Function,
    Functions,
    Invocation,
    Simulation,
    check_objectives_shape,
)
from moeahv_jax.problems.spaces import Mixed, Real, Space, candidate_like

_MOST_REMEMBERED = 10**6


class Outcome(NamedTuple):
    """The outcome of evaluating one candidate."""

    f: np.ndarray
    violation: float
    simulated: bool  # Whether the objectives were called for it.
    aux: PyTree = None
    names: Names | None = None  # Of the objectives, in the order of `f`.


class Outputs(NamedTuple):
    """What is known so far of what a problem's objectives return."""

    n_obj: int | None = None
    names: Names | None = None
    aux: AuxForm | None = None


Answers = Iterator[Outcome | Exception]


class Memo(dict[bytes, Outcome]):
    """The outcomes of candidates so far, by `names_of`.

    A memo that is not `lasting` only holds the finished part of a stack, for the case that an
    exception ends it.
    """

    def __init__(self, lasting: bool = True) -> None:
        self.lasting = lasting


def _widened(space: Space, x: Any) -> Any:
    """Candidates as NumPy arrays, with real variables in float64 and within the stated bounds."""
    if isinstance(space, Mixed):
        return {name: _widened(part, x[name]) for name, part in space.parts.items()}
    array = np.array(x)
    if not isinstance(space, Real):
        return array.astype(np.int64) if array.dtype.kind == "i" else array
    # Rounding a bound to float32 may have moved it outwards.
    with np.errstate(over="ignore"):
        rounded = np.clip(
            array.astype(np.float32), np.float32(space.lower), np.float32(space.upper)
        )
        inside = rounded == array.astype(np.float32)
    return np.where(inside, np.clip(array.astype(float), space.lower, space.upper), array)


def _one_by_one(x: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(x)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _rows(x: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda part: np.asarray(part)[index], x)


def names_of(x: PyTree) -> list[bytes]:
    """A hash of each of a stack of candidates."""
    parts = [np.ascontiguousarray(a).reshape(len(a), -1) for a in jax.tree.leaves(x)]
    rows = np.hstack(
        [a.astype(float).view("i4") if a.dtype.kind == "f" else a.astype("i4") for a in parts]
    )
    return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in rows]


def repaired(repair: Function, space: Space, params: PyTree, x: PyTree) -> PyTree:
    """A stack of candidates, each repaired and clipped, as they are stored."""
    like = candidate_like(space)
    rows = [
        Invocation(np, space._for_users(one), params, None, ()).of("repair", repair)
        for one in _one_by_one(_widened(space, x))
    ]
    try:
        arrays = [space._from_users("repair's result", row) for row in rows]
        stack = jax.tree.map(lambda one, *a: np.reshape(a, (-1, *one.shape)), like, *arrays)
        stack = jax.device_get(space._clip(stack))
        valid = np.asarray(space._contains(stack)).reshape(len(rows))
    except (TypeError, ValueError) as error:
        raise ValueError(f"repair must return a candidate, got {rows[0]!r:.200}") from error
    for row in np.flatnonzero(~valid)[:1]:
        raise ValueError(f"repair returned {rows[row]!r:.200}, which is not in the space")
    return jax.tree.map(lambda one, part: part.astype(one.dtype), like, stack)


class Simulator(NamedTuple):
    """All that evaluating takes, apart from an executor."""

    functions: Functions
    params: PyTree
    skip_infeasible: bool
    maximized: Names | None
    unchecked_flags: bool  # Whether `maximize` goes by position, and the names are not known yet.
    n_obj: int | None

    def _simulate(self, call: Invocation) -> Simulation:
        simulation = self.functions.simulate(call)
        if self.maximized and not np.isnan(simulation.f).all():
            flags_of(self.maximized, simulation.names)  # A misspelt name costs one evaluation.
        if self.unchecked_flags and were_sorted(self.functions.objectives, simulation.names):
            raise needs_names("maximize", simulation.names)  # type: ignore[arg-type]
        return simulation

    def _one(self, task: tuple[PyTree, np.ndarray | None]) -> Outcome:
        call = Invocation(np, task[0], self.params, task[1], ())
        early = self.functions.separate_violation(call) if self.skip_infeasible else None
        if early is not None and early != 0:
            return Outcome(np.array(np.nan), float(early), False)
        f, violation, aux, names = self._simulate(call)
        violation += self.functions.separate_violation(call) if early is None else 0
        return Outcome(f, float(violation), True, aux, names)

    def _one_or_error(
        self, caller: int, task: tuple[PyTree, np.ndarray | None]
    ) -> Outcome | Exception:
        """An exception that left an executor's `map` would take the later outcomes with it."""
        if os.getpid() != caller:
            # If the function itself uses JAX, each worker would claim most of a GPU's memory.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        try:
            return self._one(task)
        except Exception as error:
            # Its traceback would not leave another process.
            error.add_note(
                "".join(["In the executor:\n", *traceback.format_tb(error.__traceback__)])
            )
            return error

    def one_by_one(self, space: Space, x: PyTree, keys: Any, executor: Executor | None) -> Answers:
        candidates = map(space._for_users, _one_by_one(x))
        tasks = list(
            zip(candidates, itertools.repeat(None) if keys is None else keys, strict=False)
        )
        if executor is None:
            return map(self._one, tasks)
        # Some executors, such as Dask's client, hand out futures.
        answers: Iterable[Any] = executor.map(
            functools.partial(Simulator._one_or_error, self, os.getpid()), tasks
        )
        return (answer.result() if hasattr(answer, "result") else answer for answer in answers)

    def _of_stack(self, space: Space, call: Invocation, rows: np.ndarray) -> Simulation:
        """Some rows of a stack. A square result could hold columns, which one row alone shows."""
        some = call._replace(
            x=space._for_users(_rows(call.x, rows)), stack=rows.shape, shapes=set()
        )
        f, violation, *others = self._simulate(some)
        violation += 0 if self.skip_infeasible else self.functions.separate_violation(some)
        if len(rows) > 1 and (len(rows), len(rows)) in some.shapes:  # type: ignore[operator]
            self._of_stack(space, call, rows[:1])
        return Simulation(f, violation, *others)

    def at_once(self, space: Space, x: PyTree, keys: Any) -> Iterator[Outcome]:
        count = len(jax.tree.leaves(x)[0])
        whole, early = Invocation(np, x, self.params, _rows(keys, 0), (count,)), np.zeros(count)
        if self.skip_infeasible:
            early = self.functions.separate_violation(whole._replace(x=space._for_users(x)))
        outcomes = [Outcome(np.array(np.nan), violation, False) for violation in early]
        wanted = np.flatnonzero(early == 0)
        # As many rows as objectives go in two calls, which spares the extra one.
        is_square = len(wanted) == self.n_obj
        for rows in filter(len, np.split(wanted, [1]) if is_square else [wanted]):
            call = whole._replace(key=_rows(keys, rows[0])) if is_square else whole
            f, violation, aux, names = self._of_stack(space, call, rows)
            for k, row in enumerate(rows):
                outcomes[row] = Outcome(np.asarray(f[k]), violation[k], True, _rows(aux, k), names)
        yield from outcomes


def _memoized(of: Callable[[Any], Answers], names: list[bytes], memo: Memo) -> Answers:
    """`of(rows)` evaluates only those candidates that are new."""
    firsts = {name: row for row, name in reversed(list(enumerate(names))) if name not in memo}
    fresh, now = of(np.array(sorted(firsts.values()), int)), dict[bytes, Outcome | Exception]()
    for row, name in enumerate(names):
        if firsts.get(name) == row:
            outcome = now[name] = next(fresh)
            if isinstance(outcome, Outcome) and len(memo) < _MOST_REMEMBERED:
                memo[name] = outcome
            yield outcome
        else:
            earlier = now.get(name) or memo[name]
            yield earlier._replace(simulated=False) if isinstance(earlier, Outcome) else earlier


def _resumed(of: Callable[[Any], Answers], names: list[bytes], memo: Memo) -> Answers:
    """`of(rows)` evaluates only those that were not finished when an exception ended this stack."""
    earlier = [memo.get(name) for name in names]
    fresh, failed = of(np.flatnonzero([one is None for one in earlier])), False
    for name, one in zip(names, earlier, strict=True):
        if isinstance(outcome := one or next(fresh), Outcome):
            memo[name] = outcome
        else:
            failed = True
        yield outcome
    for name in () if failed else set(names):
        del memo[name]


def outcomes(
    simulator: Simulator,
    space: Space,
    x: PyTree,
    keys: np.ndarray | None,
    executor: Executor | None,
    stack_size: int | None,
    memo: Memo | None,
) -> Answers:
    """The outcomes of a stack, in order. Vectorized functions get `stack_size` at a time."""

    def of(rows: Any) -> Answers:
        some, own = _rows((x, keys), rows)
        some, count = _widened(space, some), len(jax.tree.leaves(some)[0])
        if stack_size is None:
            yield from simulator.one_by_one(space, some, own, executor)
        for first in range(0, count, stack_size) if stack_size else ():
            yield from simulator.at_once(
                space, *_rows((some, own), np.s_[first : first + (stack_size or 0)])
            )

    if memo is None:
        yield from of(np.s_[:])
    else:
        yield from (_memoized if memo.lasting else _resumed)(of, names_of((x, keys)), memo)


def stacked(x: PyTree, done: list[Outcome], known: Outputs) -> Evaluation:
    """Candidates with their outcomes as arrays."""
    names = known.names or next((one.names for one in done if one.names), None)
    each = [in_order(one.f, one.names, names) for one in done]
    sound = [f for f in each if f.ndim or np.isfinite(f)]
    if known.n_obj is None and not sound:
        raise ValueError(
            "every evaluation has failed or was skipped, so the number of objectives is not known; "
            "pass n_obj="
        )
    m = known.n_obj or sound[0].size
    for shape in {f.shape for f in sound}:
        check_objectives_shape(shape, m if m > 1 else None)
    return Evaluation(
        x,
        np.array([np.broadcast_to(f, m) for f in each]).reshape(-1, m),
        np.array([one.violation for one in done]),
        np.array([one.simulated for one in done], bool),
        aux=stacked_aux([one.aux for one in done], known.aux),
        names=StaticNames(names) if names else None,
    )


def add_to_memo(memo: Memo, names: Iterable[bytes], values: Evaluation) -> None:
    """Put a stack of values into a memo, as outcomes that were not simulated here."""
    own = values.names and tuple(values.names)
    for k, name in enumerate(names):
        memo[name] = Outcome(values.f[k], values.violation[k], False, _rows(values.aux, k), own)


def collect(x: PyTree, answers: Answers, known: Outputs) -> Evaluation:
    """Outcomes as arrays. The first exception leaves with all finished ones, as `evaluated`."""
    done: list[Any] = []
    try:
        done.extend(answers)
        for answer in done:
            if isinstance(answer, Exception):
                raise answer
    except BaseException as error:
        with contextlib.suppress(ValueError, AttributeError):
            rows = np.flatnonzero([isinstance(answer, Outcome) for answer in done])
            values = stacked(_rows(x, rows), [done[row] for row in rows], known)
            error.evaluated = values[:3]  # type: ignore[attr-defined]
        raise
    return stacked(x, done, known)
