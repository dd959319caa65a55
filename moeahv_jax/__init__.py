"""Exact, batched hypervolume and the evolutionary algorithms it guides, in JAX.

The names in `__all__` are the public interface. The submodules are internal.
"""

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.chain import chain
from moeahv_jax.algorithms.hype import hype
from moeahv_jax.algorithms.ibea import ibea
from moeahv_jax.algorithms.mo_cma_es import mo_cma_es
from moeahv_jax.algorithms.moea_hv import moea_hv
from moeahv_jax.algorithms.moea_hv_plus import moea_hv_plus
from moeahv_jax.algorithms.nsga2 import nsga2
from moeahv_jax.algorithms.nsga3 import nsga3
from moeahv_jax.algorithms.sms_emoa import sms_emoa
from moeahv_jax.api.minimize import minimize
from moeahv_jax.api.polish import hv_ascent, hv_newton
from moeahv_jax.api.run import run
from moeahv_jax.api.score import score
from moeahv_jax.gradient.loss import hv_loss
from moeahv_jax.indicators.distance import epsilon_additive, igd, igd_plus
from moeahv_jax.indicators.dominance import dominates, is_nondominated, pareto_rank
from moeahv_jax.indicators.estimate import hv_contributions_estimate, hv_estimate
from moeahv_jax.indicators.hypervolume import hv_contributions, hypervolume
from moeahv_jax.indicators.improvement import hv_improvement
from moeahv_jax.indicators.subset import hv_select
from moeahv_jax.io.points import read_points
from moeahv_jax.io.result import Result, load
from moeahv_jax.problems.catalog import get_problem
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.pymoo import from_pymoo
from moeahv_jax.problems.spaces import Binary, Choice, Integer, Permutation, Real
from moeahv_jax.problems.welding import weld_path
from moeahv_jax.studies.compare import Study, compare
from moeahv_jax.studies.plots import plot_front, plot_history, plot_parallel

__version__ = "0.1.0"

__all__ = [
    "Algorithm",
    "Binary",
    "Choice",
    "Integer",
    "Permutation",
    "Problem",
    "Real",
    "Result",
    "Study",
    "chain",
    "compare",
    "dominates",
    "epsilon_additive",
    "from_pymoo",
    "get_problem",
    "hv_ascent",
    "hv_contributions",
    "hv_contributions_estimate",
    "hv_estimate",
    "hv_improvement",
    "hv_loss",
    "hv_newton",
    "hv_select",
    "hype",
    "hypervolume",
    "ibea",
    "igd",
    "igd_plus",
    "is_nondominated",
    "load",
    "minimize",
    "mo_cma_es",
    "moea_hv",
    "moea_hv_plus",
    "nsga2",
    "nsga3",
    "pareto_rank",
    "plot_front",
    "plot_history",
    "plot_parallel",
    "read_points",
    "run",
    "score",
    "sms_emoa",
    "weld_path",
]
