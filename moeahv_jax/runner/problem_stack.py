"""Several problems behind one evaluation, so that their runs can share a program."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.barriers import vectorised
from moeahv_jax._backend.loops import select, update_if
from moeahv_jax._util.pytree import assemble, replace
from moeahv_jax._util.stacks import member, signature, stack
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import overwritten, real_parts


class ProblemIndex(NamedTuple):
    """Where a problem stands in a `ProblemStack`."""

    family: Any
    instance: Any


class ProblemStack(NamedTuple):
    """Problems in families: those that differ only in bounds and `params` are stacked into one."""

    families: tuple[Problem, ...]

    def blank(self, x: Any, jacobian: bool, axes: int = 1) -> Evaluation:
        """Candidates that are stacked along so many axes, with zeros for their values."""
        problem, shape = self.families[0], jax.tree.leaves(x)[0].shape[:axes]
        m = len(problem.maximize)

        def slopes(part: Array) -> Array:
            return jnp.zeros((*shape, m + problem._is_constrained, *part.shape[axes:]))

        rows = jax.tree.map(slopes, real_parts(x)) if jacobian else None
        aux = problem._blank_aux(shape, jnp)
        return Evaluation(x, jnp.zeros((*shape, m)), jnp.zeros(shape), jacobian=rows, aux=aux)

    def minimised_values(
        self, index: ProblemIndex, x: Any, keys: Array, jacobian: bool
    ) -> Evaluation:
        """Evaluate padded candidates. Under vmap, only families that some lane needs are run."""

        def by(family: Problem, own: Array | None) -> Evaluation:
            problem = member(family, index.instance if own is None else own * index.instance)
            trimmed = problem.space._trim(x)
            if own is not None:  # Other problems' lanes run too, so they get a candidate of this.
                trimmed = select(own, trimmed, problem.space.sample(jax.random.key(0), 1))
            # Apart from the code around them, the objectives round alike in every program.
            values = vectorised(problem._for_algorithm(vectorised(trimmed), keys, jacobian))
            return values._replace(x=overwritten(x, values.x) if problem.repair else None)

        def whole(values: Evaluation) -> Evaluation:
            return values._replace(x=x) if values.x is None else values

        if len(self.families) == 1:
            return whole(by(self.families[0], None))
        repairs = any(family.repair for family in self.families)
        values = self.blank(x, jacobian)._replace(x=x if repairs else None)
        for k, family in enumerate(self.families):

            def update(old: Evaluation, family: Problem = family, k: int = k) -> Evaluation:
                new = by(family, index.family == k)
                return new._replace(x=old.x) if new.x is None else new

            values = update_if(index.family == k, update, values)
        return whole(values)


def stack_problems(problems: Sequence[Problem]) -> tuple[ProblemStack, list[ProblemIndex]]:
    """These problems as one stack, and the index of each."""
    families: dict[Hashable, list[Problem]] = {}
    indices: dict[int, ProblemIndex] = {}
    for problem in problems:
        # A name or a true front must not part problems that are evaluated alike.
        fields = {name: getattr(problem, name) for name in Problem.__dataclass_fields__}
        plain = replace(assemble(Problem, **fields), name="problem")
        key = signature(plain)
        instances = families.setdefault(key, [])
        # A problem that several algorithms run is held once.
        if id(problem) not in indices:
            indices[id(problem)] = ProblemIndex(list(families).index(key), len(instances))
            instances.append(plain)
    return ProblemStack(tuple(stack(instances) for instances in families.values())), [
        indices[id(p)] for p in problems
    ]
