"""What all search spaces have in common."""

import abc
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.random import Key, as_matrix
from moeahv_jax._util.arrays import PyTree, as_array, is_traced
from moeahv_jax._util.checks import LARGEST_COUNT, MOST_VARIABLES, check_count
from moeahv_jax._util.pytree import pytree, replace, static


def map_parts(function: Callable[[Any], Any], x: Any) -> Any:
    """Apply a function to candidates, or to each entry if they are a dict."""
    if isinstance(x, Mapping):
        return {name: map_parts(function, part) for name, part in x.items()}
    return function(x)


class Space(abc.ABC):
    """The base class of search spaces such as `Real`. A dict of spaces is converted to one too.

    Examples:
        >>> import moeahv_jax as mo
        >>> isinstance(mo.Binary(8), mo.Space)
        True
    """

    size: Any  # The variables in use: fewer than `n_var` in a padded space.
    _discrete = True  # Whether chance alone makes copies of a candidate.

    @property
    @abc.abstractmethod
    def n_var(self) -> int:
        """The number of variables in a candidate."""

    @abc.abstractmethod
    def sample(self, key: Key, count: int) -> PyTree:
        """Draw candidates uniformly at random.

        Args:
            key: a JAX random key.
            count: the number of candidates.

        Returns:
            The candidates, stacked along a new leading axis.

        Examples:
            >>> import jax, moeahv_jax as mo
            >>> mo.Real([0, 0, 0], 1).sample(jax.random.key(0), 5).shape
            (5, 3)
        """

    @abc.abstractmethod
    def _kind(self) -> Hashable:
        """Equal for spaces that can be padded to one shape, and so share a program."""

    @abc.abstractmethod
    def _padded_like(self, others: Sequence[Self]) -> Self:
        """This space with unused variables, up to the largest of `others`."""

    @abc.abstractmethod
    def _trim(self, x: Any) -> Any:
        """Candidates of the padded space, without the unused variables."""

    def _for_users(self, x: Any) -> Any:
        """A candidate, or a stack, as the problem's functions get it."""
        return x

    def _from_users(self, label: str, x: Any) -> Any:
        """The inverse of `_for_users`, for one candidate."""
        return self._as_arrays(label, x)

    def _as_arrays(self, label: str, x: Any) -> Any:
        """Candidates as they are stored, from any form in which a user may give them."""
        return map_parts(lambda part: as_array(label, part), x)

    def _clip(self, x: Any) -> Any:
        """A stack of candidates, brought within any bounds."""
        return x

    @abc.abstractmethod
    def _contains(self, x: Any) -> Array:
        """Which of a stack of candidates, of the right shape, belong to the space."""


SpaceLike = Space | Mapping[str, Any]


@pytree
class ArraySpace(Space):
    """A space whose candidate is one array."""

    shape: tuple[int, ...] = static()
    size: Any

    @property
    def n_var(self) -> int:
        return math.prod(self.shape)

    def _for_users(self, x: Any) -> Any:
        """With x64, integers are as wide as JAX's own."""
        return x.astype(int) if jax.enable_x64.value and x.dtype == np.int32 else x

    def _draws(self, count: int) -> int:
        most = LARGEST_COUNT // self.n_var
        return check_count("the number of candidates", count, 0, most) * self.n_var

    def _shares(self, key: Key, count: int) -> Array:
        """A uniform number between 0 and 1 for each variable of `count` candidates."""
        draw = random.uniform(key, self._draws(count))
        return as_matrix(draw, count).reshape(count, *self.shape)

    def _kind(self) -> Hashable:
        return type(self).__name__, None if len(self.shape) == 1 else self.shape

    def _padded_like(self, others: Sequence[Self]) -> Self:
        return replace(self, shape=max(other.shape for other in others))

    def _trim(self, x: Any) -> Any:
        return x[..., : self.shape[0]] if len(self.shape) == 1 else x


def checked_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    numpy: Any = jnp if is_traced(lower, upper) else np
    try:
        bounds = [numpy.asarray(bound, float) for bound in (lower, upper)]
    except (TypeError, ValueError) as error:
        raise TypeError(f"bounds must be numbers, got {lower!r} and {upper!r}") from error
    try:
        shape = np.broadcast_shapes(*(bound.shape for bound in bounds))
    except ValueError:
        shapes = f"lower has shape {bounds[0].shape} and upper has shape {bounds[1].shape}"
        raise ValueError(f"the bounds do not match: {shapes}") from None
    check_count("the number of variables", math.prod(shape), 0, MOST_VARIABLES)
    lower, upper = (numpy.array(numpy.broadcast_to(bound, shape)) for bound in bounds)
    if lower.size == 0:
        raise ValueError("the bounds are empty; a space needs at least one variable")
    if numpy is np:
        largest = np.inf if jax.enable_x64.value else 1e37
        for fault, where in (
            ("bounds must be finite", ~(np.isfinite(lower) & np.isfinite(upper))),
            ("lower must not be above upper", lower > upper),
            ("without x64, bounds must be within 1e37", np.maximum(-lower, upper) > largest),
        ):
            for i in np.flatnonzero(where)[:1]:
                raise ValueError(f"{fault}: variable {i} has [{lower.flat[i]}, {upper.flat[i]}]")
    return lower, upper


def checked_log(log: Any, lower: Any, least: float) -> bool | None:
    """The field `log` of a space whose bounds must be `least` or more for that."""
    if np.ndim(log):
        raise TypeError("log must be one flag; for variables of both kinds, use a dict of spaces")
    if log and not is_traced(lower) and lower.min() < least:
        raise ValueError(
            f"with log=True, bounds must be positive, from {least:.0g}; got {lower.min()}"
        )
    return True if log else None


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
        unused = 1 if getattr(self, "log", None) else 0
        lower, upper = (np.pad(b, extra, constant_values=unused) for b in (self.lower, self.upper))
        return replace(padded, lower=lower, upper=upper)

    def _limits(self) -> tuple[Array, Array]:
        """The bounds, in a shape that broadcasts with a stack of candidates."""
        return jnp.asarray(self.lower)[None], jnp.asarray(self.upper)[None]

    def _clip(self, x: Array) -> Array:
        return jnp.clip(x, *self._limits())

    def _contains(self, x: Array) -> Array:
        lower, upper = self._limits()
        return ((x >= lower) & (x <= upper)).reshape(len(x), -1).all(axis=1)


@jax.jit
def _one_sample(space: Space) -> Any:
    return jax.tree.map(lambda x: x[0], space.sample(jax.random.key(0), 1))


def candidate_like(space: Space) -> Any:
    """The shapes and dtypes of one candidate."""
    return _one_sample.eval_shape(space)


def overwritten(padded: Any, x: Any) -> Any:
    """Padded candidates, with new values in the variables that are in use."""
    return jax.tree.map(lambda a, new: a.at[tuple(map(slice, new.shape))].set(new), padded, x)
