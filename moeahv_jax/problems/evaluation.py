"""Evaluated candidates, as a problem hands them to a run."""

from typing import Any, NamedTuple

import jax

from moeahv_jax._util.arrays import PyTree


@jax.tree_util.register_static
class StaticNames(tuple[str, ...]):
    """Names of objectives within a pytree. They are no leaves, so they pass through its maps."""


class Evaluation(NamedTuple):
    """Candidates as they were evaluated, which is after any repair, and their values."""

    x: PyTree
    f: Any
    violation: Any
    simulated: Any = None  # On the host, those for which the objectives were called.
    jacobian: PyTree = None  # As `Algorithm.tell` takes it, if it was asked for.
    aux: PyTree = None
    names: StaticNames | None = None  # On the host, where only an evaluation shows them.

    @property
    def kept(self) -> "Evaluation":
        """What a run keeps of each candidate."""
        return Evaluation(self.x, self.f, self.violation, aux=self.aux)
