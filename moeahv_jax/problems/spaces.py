"""Search spaces: what a candidate is, and how to draw one."""

import abc
import math
from collections.abc import Hashable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax.core import random
from moeahv_jax.core.checks import check_count, is_traced
from moeahv_jax.core.pytree import pytree, replace, static
from moeahv_jax.core.random import Key


class Space(abc.ABC):
    """The set of candidates of a problem."""

    size: Any  # The variables in use: fewer than `n_var` in a padded space.

    @property
    @abc.abstractmethod
    def n_var(self) -> int:
        """The number of variables in a candidate."""

    @abc.abstractmethod
    def sample(self, key: Key, count: int) -> Any:
        """A stack of `count` candidates, drawn uniformly."""

    @abc.abstractmethod
    def _kind(self) -> Hashable:
        """Equal for spaces that can be padded to one shape, and so share a program."""

    @abc.abstractmethod
    def _padded_like(self, others: Sequence[Self]) -> Self:
        """This space with unused variables, up to the largest of `others`."""

    @abc.abstractmethod
    def _trim(self, x: Any) -> Any:
        """Candidates of the padded space, without the unused variables."""


@pytree
class ArraySpace(Space):
    """A space whose candidate is one array."""

    shape: tuple[int, ...] = static()
    size: Any

    @property
    def n_var(self) -> int:
        return math.prod(self.shape)

    def _shares(self, key: Key, count: int) -> Array:
        """A uniform number between 0 and 1 for each variable of `count` candidates."""
        draw = random.uniform(key, count * self.n_var)
        return random.as_rows(draw, count).reshape(count, *self.shape)

    def _kind(self) -> Hashable:
        return type(self).__name__, None if len(self.shape) == 1 else self.shape

    def _padded_like(self, others: Sequence[Self]) -> Self:
        return replace(self, shape=max(other.shape for other in others))

    def _trim(self, x: Any) -> Any:
        return x[..., : self.shape[0]] if len(self.shape) == 1 else x


def _checked_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    numpy: Any = jnp if is_traced(lower, upper) else np
    try:
        bounds = [numpy.asarray(bound, float) for bound in (lower, upper)]
    except (TypeError, ValueError) as error:
        raise TypeError(f"bounds must be numbers, got {lower!r} and {upper!r}") from error
    try:
        lower, upper = (numpy.array(bound) for bound in numpy.broadcast_arrays(*bounds))
    except ValueError:
        shapes = f"lower has shape {bounds[0].shape} and upper has shape {bounds[1].shape}"
        raise ValueError(f"the bounds do not match: {shapes}") from None
    if lower.size == 0:
        raise ValueError("the bounds are empty; a space needs at least one variable")
    if numpy is np:
        for fault, where in (
            ("bounds must be finite", ~(np.isfinite(lower) & np.isfinite(upper))),
            ("lower must not be above upper", lower > upper),
        ):
            for i in np.flatnonzero(where)[:1]:
                raise ValueError(f"{fault}: variable {i} has [{lower.flat[i]}, {upper.flat[i]}]")
    return lower, upper


@pytree
class Bounded(ArraySpace):
    """A space with a lower and an upper bound on each variable."""

    lower: Any
    upper: Any

    def _padded_like(self, others: Sequence[Self]) -> Self:
        padded = super()._padded_like(others)
        if padded.shape == self.shape:
            return self
        extra = (0, padded.n_var - self.n_var)
        return replace(padded, lower=np.pad(self.lower, extra), upper=np.pad(self.upper, extra))


@pytree
class Real(Bounded):
    """Real variables between finite bounds.

    `lower` and `upper` broadcast to the shape of a candidate. A variable with equal bounds stays
    at that value.

    >>> Real([0, -5, -5], 5).n_var
    3
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = _checked_bounds(lower, upper)
        vars(self).update(shape=lower.shape, size=lower.size, lower=lower, upper=upper)

    def sample(self, key: Key, count: int) -> Array:
        share = self._shares(key, count)
        lower, upper = jnp.asarray(self.lower)[None], jnp.asarray(self.upper)[None]
        return jnp.minimum(lower + share * (upper - lower), upper)


@pytree
class Binary(ArraySpace):
    """`n` bits; a candidate is a boolean array.

    >>> Binary(80).n_var
    80
    """

    def __init__(self, n: int) -> None:
        n = check_count("the number of bits", n, 1)
        vars(self).update(shape=(n,), size=n)

    def sample(self, key: Key, count: int) -> Array:
        return self._shares(key, count) < 0.5


def as_space(space: Any) -> Space:
    """`space`, checked."""
    if not isinstance(space, Space):
        raise TypeError(f"space must be a Real or a Binary, got {type(space).__name__}")
    return space
