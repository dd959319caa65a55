"""What a call asks for, once it has been checked."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics
from moeahv_jax.problems.host import Memo
from moeahv_jax.problems.identity import Identity
from moeahv_jax.problems.problem import Problem
from moeahv_jax.runner.problem_stack import signature

MAX_EVALUATIONS = 2**31 - 1


class Plan(NamedTuple):
    """What all runs of a call have in common."""

    seeds: np.ndarray
    generations: int | None = None
    evaluations: int | None = None
    archive: int = 0
    patience: int | None = None
    tolerance: float = 0.0

    def affords(self, evaluations: int) -> bool:
        return self.evaluations is None or evaluations <= self.evaluations

    def budget(self, spent: int, pop_size: int) -> tuple[int, int]:
        """The whole generations, and the evaluations left over, after `spent` on the start."""
        most = MAX_EVALUATIONS if self.evaluations is None else self.evaluations
        if most < spent:
            raise ValueError(f"evaluations is {most:,}, but the first population takes {spent:,}")
        generations, rest = divmod(most - spent, pop_size)
        if self.generations is not None and self.generations <= generations:
            return self.generations, 0
        return generations, 0 if self.evaluations is None else rest


def fitted(algorithm: Algorithm, problem: Problem) -> Algorithm:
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
