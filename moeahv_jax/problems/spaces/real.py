"""Real variables."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.random import Key
from moeahv_jax._util.arrays import PyTree, Values, is_floating
from moeahv_jax._util.pytree import pytree, static
from moeahv_jax.problems.spaces.base import Bounded, Space, checked_bounds, checked_log
from moeahv_jax.problems.spaces.mixed import parts_of


@pytree
class Real(Bounded):
    """Real variables between finite bounds.

    Args:
        lower: the lower bounds. The two bounds are broadcast together, and their shape is the shape
            of a candidate.
        upper: the upper bounds. A variable whose bounds are equal stays at that value.
        log: whether candidates are drawn and varied on a logarithmic scale. The bounds must then be
            positive. Your functions and the results still have the plain values.

    Examples:
        >>> Real([0, -5, -5], 5).n_var
        3
    """

    log: bool | None = static()  # None and not False, which a checkpoint would list.

    _discrete = False

    def __init__(self, lower: Values | float, upper: Values | float, *, log: bool = False) -> None:
        low, high = checked_bounds(lower, upper)
        least = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).tiny)
        vars(self).update(
            shape=low.shape, size=low.size, lower=low, upper=high, log=checked_log(log, low, least)
        )

    def sample(self, key: Key, count: int) -> Array:
        lower, upper = self._scaled_limits()
        return self._from_scale(lower + self._shares(key, count) * (upper - lower))

    def _kind(self) -> Hashable:
        return (Bounded._kind(self), "log") if self.log else Bounded._kind(self)

    def _to_scale(self, x: Array) -> Array:
        """The coordinates in which candidates are varied."""
        return jnp.log(x) if self.log else x

    def _scaled_limits(self) -> tuple[Array, Array]:
        lower, upper = self._limits()
        return self._to_scale(lower), self._to_scale(upper)

    def _widths(self) -> Array:
        """The length of each variable's range, which is the unit of steps."""
        lower, upper = self._limits()
        return upper - lower

    def _scaled_widths(self) -> Array:
        lower, upper = self._scaled_limits()
        return upper - lower

    def _from_scale(self, scaled: Array) -> Array:
        """A stack of candidates within the bounds, from those coordinates."""
        return self._clip(jnp.exp(scaled) if self.log else scaled)

    def _shifted(self, x: Array, by: Array) -> Array:
        """A stack after a move in those coordinates. A move of 0 changes no bit."""
        return jnp.where(by == 0, x, x * jnp.exp(by)) if self.log else x + by

    def _moved(self, x: Array, by: Array) -> Array:
        """`_shifted`, within the bounds."""
        return self._clip(self._shifted(x, by))


def real_parts(x: PyTree) -> PyTree:
    """Candidates with None in the place of their discrete parts."""
    return jax.tree.map(lambda part: part if is_floating(part.dtype) else None, x)


def check_real(space: Space, why: str) -> None:
    """Refuse a space with discrete variables."""
    if not all(isinstance(part, Real) for part in parts_of(space)):
        raise ValueError(
            f"{why}, so it takes a Real space only, or Weights; moea_hv_plus takes any space"
        )
