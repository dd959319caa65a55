"""What a call asks for, once it has been checked."""

from collections.abc import Hashable
from typing import NamedTuple

from moeahv_jax._util.stacks import signature
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics
from moeahv_jax.problems.host import Memo
from moeahv_jax.problems.identity import Identity
from moeahv_jax.problems.problem import Problem


def specialised(algorithm: Algorithm, problem: Problem) -> Algorithm:
    """An algorithm as it runs on a problem."""
    return algorithm if problem._is_constrained else algorithm.without_constraints()


class Job(NamedTuple):
    """One algorithm on one problem, to be run for every seed."""

    problem: Problem
    algorithm: Algorithm
    identity: Identity
    metrics: Metrics | None
    warm: bool  # Whether the user gave its first population.
    spent: int  # What the first population takes of the budget.
    memo: Memo | None  # Shared by the jobs of a problem that memoizes.

    def program_key(self) -> Hashable:
        """Equal for jobs that can share a program."""
        problem, algorithm = self.problem, self.algorithm
        padded = algorithm._takes_padding and not self.warm
        space = problem.space._kind() if padded else signature(problem.space)
        return (
            object() if problem.host else (problem.n_obj, space, signature(algorithm), self.spent)
        )
