"""A problem: objectives and constraints over a space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax.core.pytree import pytree, static
from moeahv_jax.indicators.inputs import Flags, as_maximize, flip
from moeahv_jax.problems.spaces import Space, as_space

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _ByIdentity:
    """Makes an unhashable callable fit to be part of a pytree's structure."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


def _as_static(role: str, function: Any) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(
            f"{role} must be a function of one candidate, got {type(function).__name__}"
        )
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function


def candidate_like(space: Space) -> Any:
    """The shapes and dtypes of one candidate."""
    return jax.eval_shape(lambda: jax.tree.map(lambda x: x[0], space.sample(jax.random.key(0), 1)))


@pytree
class Problem:
    """Objectives to optimise over a space.

    A problem is an immutable pytree: its bounds and `params` are leaves, so problems that differ
    only in those share compiled code and can be vmapped.

    Args:
        objectives: a JAX function from one candidate to `(m,)` values, `m >= 2`. A candidate for
            which it returns NaN or an infinity has failed, and loses to all others.
        space: what a candidate is.
        constraints: a function like `objectives`; a candidate is feasible where all its values
            are at most 0. Its violation is the sum of the positive ones.
        maximize: one flag, or one per objective.
        params: a pytree of arrays that both functions get as their second argument.
        name: what summaries and tables call the problem. The default is the function's name.

    >>> from moeahv_jax import Real
    >>> problem = Problem(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], Real([-5], [5]))
    >>> problem.evaluate([[0.0], [1.0]]).tolist()
    [[0.0, 4.0], [1.0, 1.0]]
    """

    objectives: Callable[..., Any] = static()
    constraints: Callable[..., Any] | None = static()
    maximize: tuple[bool, ...] = static()
    name: str = static()
    space: Space
    params: Any

    def __init__(
        self,
        objectives: Callable[..., Any],
        space: Space,
        *,
        constraints: Callable[..., Any] | None = None,
        maximize: Flags = False,
        params: Any = None,
        name: str | None = None,
    ) -> None:
        vars(self).update(
            objectives=_as_static("objectives", objectives),
            constraints=None if constraints is None else _as_static("constraints", constraints),
            name=str(name or getattr(objectives, "__name__", "problem")),
            space=as_space(space),
            params=params,
        )
        shape = self._traced_shape("objectives", self.objectives)
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                f"objectives must map one candidate to two or more values, got shape {shape}"
            )
        if self.constraints is not None:
            self._traced_shape("constraints", self.constraints)
        vars(self).update(maximize=tuple(np.asarray(as_maximize(maximize, shape[0])).tolist()))

    def _traced_shape(self, role: str, function: Callable[..., Any]) -> tuple[int, ...]:
        for leaf in jax.tree.leaves(self.params):
            if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
                raise TypeError(f"params must hold only numbers and arrays, got {leaf!r}")
        try:
            return jax.eval_shape(
                lambda x, params: _call(function, x, params),
                candidate_like(self.space),
                self.params,
            ).shape
        except _NOT_TRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace the {role} ({type(error).__name__}): write them with jax.numpy, "
                "or evaluate them on the host in a loop of the algorithm's ask and tell"
            ) from error

    @property
    def n_obj(self) -> int:
        """The number of objectives."""
        return len(self.maximize)

    @property
    def n_var(self) -> int:
        """The number of variables."""
        return self.space.n_var

    def evaluate(self, x: Any) -> Array:
        """The objective values `(..., m)`, in the user's signs, of candidates `(..., d)`."""
        return self._map(self.objectives, x)

    def violation(self, x: Any) -> Array:
        """The summed constraint violation `(...)` of candidates; 0 where they are feasible."""
        if self.constraints is None:
            return jnp.zeros(self._stacked(x)[1])
        values = self._map(lambda *a: jnp.asarray(self.constraints(*a)).ravel(), x)  # type: ignore[misc]
        return jnp.maximum(values, 0).sum(axis=-1)

    def pareto_front(self) -> np.ndarray:
        """Points `(k, m)` on the true front. Only test problems have one."""
        raise ValueError(f"the true front of {self.name!r} is not known")

    @property
    def has_front(self) -> bool:
        """Whether `pareto_front` is known."""
        return type(self).pareto_front is not Problem.pareto_front

    def _assess(self, x: Any) -> tuple[Array, Array]:
        """What an algorithm is told: minimised objectives and the violation."""
        return flip(self.evaluate(x), self.maximize), self.violation(x)

    def _stacked(self, x: Any) -> tuple[Any, tuple[int, ...]]:
        """Candidates with one batch axis, and the batch shape they came in."""
        like = candidate_like(self.space)
        x = jax.tree.map(lambda one, part: jnp.asarray(part, one.dtype), like, x)
        ones, parts = jax.tree.leaves(like), jax.tree.leaves(x)
        batch = parts[0].shape[: max(parts[0].ndim - ones[0].ndim, 0)]
        for one, part in zip(ones, parts, strict=True):
            if part.shape != batch + one.shape:
                raise ValueError(
                    f"a candidate of {self.name!r} has shape {one.shape}, but x has {part.shape}"
                )
        return jax.tree.map(lambda one, part: part.reshape(-1, *one.shape), like, x), batch

    def _map(self, function: Callable[..., Any], x: Any) -> Array:
        stack, batch = self._stacked(x)
        params = jax.tree.map(jnp.asarray, self.params)
        values = jax.vmap(lambda one: _call(function, one, params))(stack)
        return values.reshape(batch + values.shape[1:])

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n_var={self.n_var}, n_obj={self.n_obj})"


def _call(function: Callable[..., Any], x: Any, params: Any) -> Array:
    return jnp.asarray(function(x) if params is None else function(x, params)).astype(float)


@pytree
class KnownProblem(Problem):
    """A test problem, whose true front is known."""

    front: Callable[[], np.ndarray] = static()

    def __init__(self, *arguments: Any, front: Callable[[], np.ndarray], **options: Any) -> None:
        Problem.__init__(self, *arguments, **options)
        vars(self).update(front=front)

    def pareto_front(self) -> np.ndarray:
        return self.front()
