"""GDE3."""

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax import operators as op
from moeahv_jax._backend import random
from moeahv_jax._backend.control import select, update_if
from moeahv_jax._backend.random import Key
from moeahv_jax._geometry.dominance import beats, no_worse
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax.algorithms.base import Algorithm, LowLevelAlgorithm, State
from moeahv_jax.operators.selection import distinct_others
from moeahv_jax.operators.variation import POLYNOMIAL, Breeding, MutationLike, as_breeding
from moeahv_jax.problems.spaces import Space


class Gde3(LowLevelAlgorithm):
    breeding: Breeding

    def _judge(self, space: Space) -> Algorithm:
        return self._without_breeding()

    def propose(self, key: Key, state: State) -> PyTree:
        (mating, varying), n, space = random.split(key), self.pop_size, state.space
        parents = distinct_others(mating, jnp.arange(n), n, 3)
        trials = self.breeding.breed(varying, space, state.x, parents, n)
        if self.breeding.mutation is not None:
            return trials
        # No difference moves a variable in which all agree, or brings back a lost discrete value.
        varied = sum((x != x[:1]).any(axis=0).sum() for x in jax.tree.leaves(state.x))
        chance = 1 if space._discrete else (space.size - varied) / space.size
        chosen = random.uniform(random.derive(key, 0), n) < chance

        def mutated(trials: PyTree) -> PyTree:
            mutants = self.breeding._replace(mutation=POLYNOMIAL).mutate(varying, space, trials)
            return jax.vmap(select)(chosen, mutants, trials)

        return update_if(chosen.any(), mutated, trials)

    def survive(self, key: Key, state: State, everyone: op.Population) -> tuple[Array, PyTree]:
        (target, trial), violations = (
            (list(f.T) for f in jnp.split(everyone.f, 2)),
            everyone.violation,
        )
        old, new = jnp.split(violations, 2)
        feasible = (old == 0) & (new == 0)
        replaced = jnp.where(feasible, no_worse(trial, target), new <= old)
        rejected = jnp.where(feasible, beats(target, trial), ~replaced)
        left = jnp.where(jnp.concatenate([replaced, rejected]), jnp.inf, violations)
        rows = op.crowding_survival()(key, everyone._replace(violation=left), self.pop_size)
        return rows, state.memory


def gde3(
    pop_size: int = 100, *, scale: Scalar = 0.5, prob: Scalar = 0.2, mutation: MutationLike = None
) -> Algorithm:
    r"""GDE3, differential evolution for several objectives.

    Each individual makes one trial vector with `operators.differential` and three other random
    individuals. If the individual or its trial dominates the other, or has less violation, only
    that one is kept. The remaining surplus is removed by front and by crowding distance, which is
    computed once and not after each removal.

    A trial takes some variables from its individual, and the others from the mutant

    $$
    v = x_a + F \, (x_b - x_c)
    $$

    Args:
        pop_size: the population size, which is also the number of trials in a generation.
        scale: the weight of the difference vector, known as F.
        prob: the probability that a variable is taken from the mutant, known as CR. A low value
            suits separable problems, and a value near 1 suits variables that interact.
        mutation: a mutation that is applied to each trial. By default, all trials are mutated in a
            space with discrete variables. In other spaces, the share of mutated trials equals the
            share of variables in which all individuals agree.

    Returns:
        An `Algorithm`.

    Examples:
        >>> gde3(50, prob=0.9).name
        'gde3'

    References:
        Kukkonen and Lampinen (2005), "GDE3: the third evolution step of generalized differential
        evolution", IEEE Congress on Evolutionary Computation. As cited by pymoo.
    """
    breeding = as_breeding(op.differential(scale, prob), mutation)
    return Gde3(name="gde3", pop_size=pop_size, breeding=breeding)
