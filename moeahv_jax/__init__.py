"""Exact, batched hypervolume and the evolutionary algorithms it guides, in JAX.

The names in `__all__` are the public interface. The other submodules are internal. Each is
imported when it is first used, since JAX takes a second to import.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from moeahv_jax import operators
    from moeahv_jax.algorithms.base import Algorithm, State
    from moeahv_jax.algorithms.chain import chain
    from moeahv_jax.algorithms.fv_moea import fv_moea
    from moeahv_jax.algorithms.gde3 import gde3
    from moeahv_jax.algorithms.genetic import genetic_algorithm
    from moeahv_jax.algorithms.hype import hype
    from moeahv_jax.algorithms.ibea import ibea
    from moeahv_jax.algorithms.mo_cma_es import mo_cma_es
    from moeahv_jax.algorithms.moea_hv import moea_hv
    from moeahv_jax.algorithms.moea_hv_es import moea_hv_es
    from moeahv_jax.algorithms.moea_hv_gradient import moea_hv_gradient
    from moeahv_jax.algorithms.moea_hv_plus import moea_hv_plus
    from moeahv_jax.algorithms.moead import moead
    from moeahv_jax.algorithms.nsga2 import nsga2
    from moeahv_jax.algorithms.nsga3 import nsga3
    from moeahv_jax.algorithms.smpso import smpso
    from moeahv_jax.algorithms.sms_emoa import sms_emoa
    from moeahv_jax.gradient.loss import hv_loss
    from moeahv_jax.gradient.polish import hv_ascent, hv_newton
    from moeahv_jax.indicators.choice import choose
    from moeahv_jax.indicators.distance import epsilon_additive, igd, igd_plus
    from moeahv_jax.indicators.dominance import dominates, is_nondominated, pareto_rank
    from moeahv_jax.indicators.estimate import hv_contributions_estimate, hv_estimate
    from moeahv_jax.indicators.expected import expected_hv_improvement
    from moeahv_jax.indicators.hypervolume import hv_contributions, hypervolume
    from moeahv_jax.indicators.improvement import hv_improvement
    from moeahv_jax.indicators.subset import hv_select
    from moeahv_jax.io.points import read_points
    from moeahv_jax.problems.catalog import get_problem
    from moeahv_jax.problems.problem import Problem
    from moeahv_jax.problems.pymoo import from_pymoo
    from moeahv_jax.problems.spaces import (
        Binary,
        Choice,
        Integer,
        Permutation,
        Real,
        Space,
        Subset,
        Weights,
    )
    from moeahv_jax.problems.suites.welding import weld_path
    from moeahv_jax.result import Result, load
    from moeahv_jax.runner.minimize import minimize
    from moeahv_jax.runner.recommendation import recommend
    from moeahv_jax.runner.run import run
    from moeahv_jax.runner.score import score
    from moeahv_jax.studies.attainment import attainment_surface
    from moeahv_jax.studies.compare import Study, compare
    from moeahv_jax.studies.plots import plot_attainment, plot_front, plot_history, plot_parallel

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
    "Space",
    "State",
    "Study",
    "Subset",
    "Weights",
    "attainment_surface",
    "chain",
    "choose",
    "compare",
    "dominates",
    "epsilon_additive",
    "expected_hv_improvement",
    "from_pymoo",
    "fv_moea",
    "gde3",
    "genetic_algorithm",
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
    "moea_hv_es",
    "moea_hv_gradient",
    "moea_hv_plus",
    "moead",
    "nsga2",
    "nsga3",
    "operators",
    "pareto_rank",
    "plot_attainment",
    "plot_front",
    "plot_history",
    "plot_parallel",
    "read_points",
    "recommend",
    "run",
    "score",
    "smpso",
    "sms_emoa",
    "weld_path",
]

_HOMES = {
    "algorithms.base": ("Algorithm", "State"),
    "algorithms.genetic": ("genetic_algorithm",),
    "algorithms.moead": ("moead",),
    "algorithms.smpso": ("smpso",),
    "algorithms.gde3": ("gde3",),
    "algorithms.fv_moea": ("fv_moea",),
    "algorithms.chain": ("chain",),
    "algorithms.hype": ("hype",),
    "algorithms.ibea": ("ibea",),
    "algorithms.mo_cma_es": ("mo_cma_es",),
    "algorithms.moea_hv": ("moea_hv",),
    "algorithms.moea_hv_es": ("moea_hv_es",),
    "algorithms.moea_hv_gradient": ("moea_hv_gradient",),
    "algorithms.moea_hv_plus": ("moea_hv_plus",),
    "algorithms.nsga2": ("nsga2",),
    "algorithms.nsga3": ("nsga3",),
    "algorithms.sms_emoa": ("sms_emoa",),
    "gradient.loss": ("hv_loss",),
    "gradient.polish": ("hv_ascent", "hv_newton"),
    "indicators.choice": ("choose",),
    "indicators.distance": ("epsilon_additive", "igd", "igd_plus"),
    "indicators.dominance": ("dominates", "is_nondominated", "pareto_rank"),
    "indicators.estimate": ("hv_contributions_estimate", "hv_estimate"),
    "indicators.expected": ("expected_hv_improvement",),
    "indicators.hypervolume": ("hv_contributions", "hypervolume"),
    "indicators.improvement": ("hv_improvement",),
    "indicators.subset": ("hv_select",),
    "io.points": ("read_points",),
    "problems.catalog": ("get_problem",),
    "problems.problem": ("Problem",),
    "problems.pymoo": ("from_pymoo",),
    "problems.spaces": ("Binary", "Choice", "Integer", "Permutation", "Real", "Space", "Subset"),
    "problems.spaces.weights": ("Weights",),
    "problems.suites.welding": ("weld_path",),
    "result": ("Result", "load"),
    "runner.minimize": ("minimize",),
    "runner.recommendation": ("recommend",),
    "runner.run": ("run",),
    "runner.score": ("score",),
    "studies.attainment": ("attainment_surface",),
    "studies.compare": ("Study", "compare"),
    "studies.plots": ("plot_attainment", "plot_front", "plot_history", "plot_parallel"),
}


def _import_jax_extend() -> None:
    """Importing it changes the keys of `jit`'s caches, which is best done before a user's trace.

    What was traced before that moment is traced once more.
    """
    if "jax" in sys.modules:
        importlib.import_module("jax.extend")


_import_jax_extend()

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> Any:
        if name == "operators":
            return importlib.import_module(f"{__name__}.operators")
        for module, names in _HOMES.items():
            if name in names:
                _import_jax_extend()
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
