"""How a problem's functions are called, and what they return, in JAX and on the host alike."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._util.arrays import PyTree
from moeahv_jax._util.objective_names import Names, names_in
from moeahv_jax.problems.auxiliary import checked_aux
from moeahv_jax.problems.mistakes import check_rows, constraint_values, explaining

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


class Call(NamedTuple):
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

    def separate_violation(self, call: Call) -> Any:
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

    def simulate(self, call: Call) -> Simulation:
        """Call the objectives."""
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
