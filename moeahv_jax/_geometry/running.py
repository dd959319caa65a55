"""The differentiable running minimum of the sweeps in two objectives."""

from moeahv_jax._backend.common import shift
from moeahv_jax._backend.primitives import prefix_min
from moeahv_jax._geometry import with_derivative_rule
from moeahv_jax._util.arrays import Array, xp


def record_holders(lowest: Array) -> Array:
    """For a running minimum, the place at which each of its values was first reached."""
    index = xp.arange(len(lowest), dtype=xp.int32)
    return -prefix_min(xp.where(lowest < shift(lowest, xp.inf), -index, 0))


@with_derivative_rule
def running_min(values: Array) -> Array:
    """The least value up to each place. At a tie, the derivative follows the earlier value."""
    return prefix_min(values)
