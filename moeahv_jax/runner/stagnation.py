"""Whether a run has stopped improving."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.scope import sharded_by_compiler
from moeahv_jax._geometry.dominance import front_by_pairs
from moeahv_jax.metrics import affordable_volume
from moeahv_jax.operators.population import Population, merge, rescale


class StagnationState(NamedTuple):
    """A population as it was at the last check, and the verdict of that check."""

    f: Any
    violation: Any
    stalled: Any


def _check(
    earlier: StagnationState, f: Array, violation: Array, tolerance: Array
) -> StagnationState:
    populations = [Population(None, earlier.f, earlier.violation), Population(None, f, violation)]
    fronts = jnp.stack([front_by_pairs(p.f, p.feasible) for p in populations])
    scaled = rescale(merge(*populations).f, fronts.reshape(-1)).reshape(2, *f.shape)
    ref = jnp.full(f.shape[1], 1.1, f.dtype)
    before, now = jax.vmap(lambda points, front: affordable_volume(points, ref, front))(
        scaled, fronts
    )
    nearer = violation.min() < earlier.violation.min() * (1 - tolerance)
    return StagnationState(f, violation, ~((now > before * (1 + tolerance)) | nearer))


@sharded_by_compiler
def check_runs(
    earlier: StagnationState, f: Array, violation: Array, tolerance: Array
) -> StagnationState:
    """Stacked runs have stalled if neither HV nor the least violation improved by that share.

    Both populations are measured in one box, which reaches a tenth past their fronts.
    """
    return jax.vmap(_check, (0, 0, 0, None))(earlier, f, violation, tolerance)
