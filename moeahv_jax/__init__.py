"""Exact, batched hypervolume and the evolutionary algorithms it guides, in JAX.

The names in `__all__` are the public interface. The submodules are internal.
"""

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.chain import chain
from moeahv_jax.algorithms.ibea import ibea
from moeahv_jax.algorithms.moea_hv import moea_hv
from moeahv_jax.algorithms.nsga3 import nsga3
from moeahv_jax.api.minimize import minimize
from moeahv_jax.api.run import run
from moeahv_jax.api.score import score
from moeahv_jax.indicators.distance import epsilon_additive, igd, igd_plus
from moeahv_jax.indicators.dominance import dominates, is_nondominated, pareto_rank
from moeahv_jax.indicators.estimate import hv_contributions_estimate, hv_estimate
from moeahv_jax.indicators.hypervolume import hv_contributions, hypervolume
from moeahv_jax.indicators.improvement import hv_improvement
from moeahv_jax.indicators.subset import hv_select
from moeahv_jax.io.points import read_points
from moeahv_jax.io.result import Result
from moeahv_jax.problems.catalog import get_problem
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Binary, Real

__version__ = "0.1.0"

__all__ = [
    "Algorithm",
    "Binary",
    "Problem",
    "Real",
    "Result",
    "chain",
    "dominates",
    "epsilon_additive",
    "get_problem",
    "hv_contributions",
    "hv_contributions_estimate",
    "hv_estimate",
    "hv_improvement",
    "hv_select",
    "hypervolume",
    "ibea",
    "igd",
    "igd_plus",
    "is_nondominated",
    "minimize",
    "moea_hv",
    "nsga3",
    "pareto_rank",
    "read_points",
    "run",
    "score",
]
