"""SMS-EMOA."""

from typing import Any

from jax import Array

from moeahv_jax.algorithms.base import Algorithm, Genetic, State
from moeahv_jax.core.checks import check_count
from moeahv_jax.core.pytree import pytree, static
from moeahv_jax.core.random import Key
from moeahv_jax.operators.contribution import drop_least_contributor
from moeahv_jax.operators.fronts import split
from moeahv_jax.operators.population import Population
from moeahv_jax.operators.variation import Variation, as_variation


@pytree
class SmsEmoa(Genetic):
    exact: bool | None = static()

    @property
    def batch_size(self) -> int:
        return 1

    def _survivors(self, key: Key, state: State, everyone: Population) -> tuple[Array, Any]:
        fronts = split(everyone, self.pop_size)
        return drop_least_contributor(key, everyone.f, fronts, self.exact), ()


def sms_emoa(
    pop_size: int = 100, *, exact: bool | None = None, variation: Variation | None = None
) -> Algorithm:
    """SMS-EMOA (Beume, Naujoks and Emmerich, 2007): one child at a time.

    After each child, the least hypervolume contributor of the last front goes, with that front
    scaled to [0, 1] and reference point 2. `ask` returns one candidate, and a generation is
    `pop_size` such steps.

    Args:
        pop_size: the number of individuals.
        exact: whether contributions are exact or estimated, as in `ibea`.
        variation: your own `variation(key, a, b, space)`, from two parents to one child.

    >>> sms_emoa(50).batch_size
    1
    """
    return SmsEmoa("sms_emoa", check_count("pop_size", pop_size, 2), as_variation(variation), exact)
