"""How a problem's functions are called, what they return, and the mistakes that they can make."""

import contextlib
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.checks import MOST_OBJECTIVES, check_count
from moeahv_jax._util.objectives import Names, OtherObjectives, names_in
from moeahv_jax.problems.evaluation import checked_aux

Function = Callable[..., Any]


# Within `host_precision`, whether the user has x64 on.
_users_x64: ContextVar[bool | None] = ContextVar("users_x64", default=None)


@contextlib.contextmanager
def _precision(x64: bool, users: bool | None) -> Iterator[None]:
    token = _users_x64.set(users)
    try:
        with jax.enable_x64(x64):
            yield
    finally:
        _users_x64.reset(token)


def host_precision(host: bool = True) -> contextlib.AbstractContextManager[None]:
    """For a problem on the host, the library works in float64 here, whatever JAX's mode."""
    if not host or _users_x64.get() is not None:
        return contextlib.nullcontext()
    return _precision(True, users=jax.enable_x64.value)


def _users_precision() -> contextlib.AbstractContextManager[None]:
    """A function on the host may use JAX too, and must find it as the user has set it."""
    users = _users_x64.get()
    return contextlib.nullcontext() if users is None else _precision(users, None)


def takes_key(function: Function | None) -> bool:
    """Whether a function names an argument `key`."""
    try:
        return "key" in inspect.signature(function).parameters  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False


class Invocation(NamedTuple):
    """One candidate, or a stack for vectorized functions, and what goes with it."""

    numpy: Any  # `numpy` or `jax.numpy`.
    x: PyTree
    params: PyTree
    key: Any
    stack: tuple[int, ...]  # The length of the stack, if it is one.
    shapes: set[tuple[int, ...]] | None = None  # It collects those of the arrays that are returned.

    def of(self, role: str, function: Function, keyed: bool = False) -> Any:
        x = self.x
        if self.numpy is np:  # The function may change its argument.
            x = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, x)
        arguments = (x,) if self.params is None else (x, self.params)
        with (
            explaining(role, traced=self.numpy is not np, stacked=bool(self.stack)),
            _users_precision(),
        ):
            return function(*arguments, **({"key": self.key} if keyed else {}))

    def numbers(self, role: str, values: Any) -> Any:
        try:
            if values is None:
                raise TypeError
            on_host = self.numpy is np
            array = np.array(values, float) if on_host else self.numpy.asarray(values).astype(float)
        except (TypeError, ValueError):
            pair = isinstance(values, tuple) and len(values) == 2 and role == "objectives"
            raise TypeError(
                f"the {role} must return numbers, or NaN on failure; got {values!r:.200}"
                + "; for a pair, pass has_constraints=True or has_aux=True" * pair
            ) from None
        if self.shapes is not None:
            self.shapes.add(array.shape)
        return array

    def named_objectives(self, returned: Mapping[str, Any]) -> Any:
        """The values of a dict of objectives, side by side in its order."""
        values = {name: self.numbers("objectives", value) for name, value in returned.items()}
        for name, value in values.items():
            if value.shape != self.stack:
                each = f" for each of {self.stack[0]} candidates" if self.stack else ""
                raise ValueError(
                    f"the objective {name!r} must be one number{each}, got shape {value.shape}"
                )
        return self.numpy.stack(list(values.values()), axis=-1)

    def columns(self, role: str, returned: Any) -> Any:
        """Numbers and arrays of any shape, as one vector for each candidate."""
        leaves = [self.numbers(role, leaf) for leaf in constraint_values(role, returned)]
        if any(leaf.shape[: len(self.stack)] != self.stack for leaf in leaves):
            raise ValueError(
                f"vectorized {role} must give arrays with a row for each of {self.stack[0]} "
                f"candidates, got shapes {[leaf.shape for leaf in leaves[:3]]}"
            )
        flat = [a.reshape(*self.stack, math.prod(a.shape[len(self.stack) :])) for a in leaves]
        return self.numpy.concatenate([self.numpy.zeros((*self.stack, 0)), *flat], axis=-1)

    def excess(self, values: Any) -> Any:
        return self.numpy.maximum(values, 0).sum(axis=-1)


class Simulation(NamedTuple):
    """What one call of the objectives has returned."""

    f: Any
    violation: Any  # Of the constraints that come with the objectives.
    aux: PyTree = None
    names: Names | None = None


class Functions(NamedTuple):
    """A problem's functions, and their conventions. It can be sent to another process."""

    objectives: Function
    constraints: Function | None
    equalities: Function | None
    equality_tolerance: float
    has_constraints: bool
    noisy: bool
    has_aux: bool

    @property
    def is_constrained(self) -> bool:
        return self.has_constraints or self.constraints is not None or self.equalities is not None

    def separate_violation(self, call: Invocation) -> Any:
        """The violation of the constraints and equalities that have their own functions."""
        total = call.numpy.zeros(call.stack)
        for role, function in (("constraints", self.constraints), ("equalities", self.equalities)):
            if function is not None:
                returned = call.of(role, function, self.noisy and takes_key(function))
                values = call.columns(role, returned)
                if role == "equalities":
                    values = abs(values) - self.equality_tolerance
                total = total + call.excess(values)
        return total

    def parts(self, returned: Any) -> dict[str, Any]:
        """What the objectives have returned, by its role. A single NaN is a failure."""
        roles = ["objectives", *["constraints"] * self.has_constraints, *["aux"] * self.has_aux]
        if len(roles) == 1 or (isinstance(returned, float) and math.isnan(returned)):
            return {"objectives": returned}
        if not isinstance(returned, tuple | list) or len(returned) != len(roles):
            options = " and ".join(f"has_{role}=True" for role in roles[1:])
            raise TypeError(
                f"with {options}, the function must return a "
                f"{'pair' if len(roles) == 2 else 'triple'}, ({', '.join(roles)}); "
                f"got {returned!r:.200}"
            )
        return dict(zip(roles, returned, strict=True))

    def simulate(self, call: Invocation) -> Simulation:
        """Invocation the objectives."""
        parts = self.parts(call.of("objectives", self.objectives, self.noisy))
        returned, violation = parts["objectives"], call.numpy.zeros(call.stack)
        if "constraints" in parts:
            violation = call.excess(call.columns("constraints", parts["constraints"]))
        aux = checked_aux(call.numpy, parts.get("aux"), call.stack)
        if isinstance(returned, Mapping):
            names = names_in(returned)
            return Simulation(call.named_objectives(returned), violation, aux, names)
        f = call.numbers("objectives", returned)
        if call.stack and f.shape == () and call.numpy is np and np.isnan(f):
            f = np.full(call.stack, np.nan)
        elif call.stack:
            check_rows(f.shape, call.stack[0])
        return Simulation(f, violation, aux)


_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SIGNS_OF_A_STACK = re.compile(
    r"too many indices|axis 1 is out of bounds|tuple index out of range|expected 2D array"
    r"|not enough values to unpack \(expected 2, got 1\)",
    re.I,
)


class NeedsStack(IndexError, ValueError):
    """A function has indexed one candidate as if it were a stack."""


@contextlib.contextmanager
def explaining(role: str, traced: bool, stacked: bool) -> Iterator[None]:
    """Turn the errors of a function that is written for another kind of call into the remedy."""
    try:
        yield
    except (*_NOT_TRACEABLE, ValueError, TypeError, IndexError) as error:
        if not stacked and role != "repair" and _SIGNS_OF_A_STACK.search(str(error)):
            raise NeedsStack(
                f"{error}. The {role} get one candidate; for a stack of them, pass vectorized=True"
            ) from error
        causes = (error, error.__cause__, error.__context__)
        plain = any(isinstance(c, _NOT_TRACEABLE) for c in causes) or "immutable" in str(error)
        if not (traced and plain):
            raise
        raise TypeError(
            f"JAX cannot trace the {role} ({type(error).__name__}): write them with jax.numpy, "
            "or pass host=True to run them on the host as plain Python"
        ) from error


def check_objectives_shape(shape: tuple[int, ...], stated: int | None) -> int:
    """The number of objectives, from the shape of one candidate's."""
    if len(shape) != 1 or shape[0] < 2 or stated not in (None, shape[0]):
        wanted = stated if stated and len(shape) < 2 else "two or more"
        hint = "; a function of a stack needs vectorized=True, and a pair has_constraints=True"
        raise OtherObjectives(
            f"objectives must map one candidate to {wanted} values, "
            f"got shape {shape}{hint * (len(shape) > 1)}"
        )
    return check_count("the number of objectives", shape[0], 2, MOST_OBJECTIVES)


def check_rows(shape: tuple[int, ...], count: int) -> None:
    """Refuse vectorized objectives that have no row for each of `count` candidates."""
    if len(shape) != 2 or shape[0] != count:
        raise ValueError(
            f"vectorized objectives must map {count} candidates to as many rows, got shape "
            f"{shape}; join columns with stack(columns, axis=-1)"
        )


def check_takes_key(function: Any) -> None:
    """Refuse a noisy function that has no place for its key."""
    with contextlib.suppress(ValueError):  # Not every callable has a signature.
        try:
            inspect.signature(function).bind_partial(key=None)
        except TypeError:
            raise TypeError("with noisy=True, the objectives must take an argument `key`") from None


def constraint_values(role: str, returned: Any) -> list[Any]:
    """The numbers and arrays that constraints have returned. Flags would mean their opposite."""
    if returned is None:
        raise TypeError(f"the {role} must return numbers, or NaN on failure; got None")
    leaves = jax.tree.leaves(returned)
    if any(getattr(leaf, "dtype", type(leaf)) == bool for leaf in leaves):  # noqa: E721
        wanted, sign = ("0", "==") if role == "equalities" else ("at most 0", "<=")
        raise TypeError(
            f"the {role} return True or False, and True would count as a violation of 1; "
            f"return numbers that are {wanted} where a candidate is feasible: "
            f"for x[0] {sign} 0.3, write x[0] - 0.3"
        )
    return leaves


def check_params(params: Any) -> None:
    """Refuse what JAX cannot hold."""
    for leaf in (leaf for leaf in jax.tree.leaves(params) if not isinstance(leaf, jax.Array)):
        if (array := np.asarray(leaf)).dtype.kind not in "biufc":
            raise TypeError(f"params must hold only numbers and arrays, got {leaf!r}")
        held = jax.dtypes.canonicalize_dtype(array.dtype)
        if array.dtype.kind in "iu" and held != array.dtype and (array.astype(held) != array).any():
            raise ValueError(
                f"params hold the integer {np.abs(array).max():,}, which overflows {held}; "
                "enable x64, or pass it as a float"
            )
