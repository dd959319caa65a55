"""Algorithms by name."""

from collections.abc import Callable

from moeahv_jax._util.names import algorithm_name
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.fv_moea import fv_moea
from moeahv_jax.algorithms.gde3 import gde3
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

ALGORITHMS: dict[str, Callable[..., Algorithm]] = {
    factory.__name__: factory
    for factory in (
        moea_hv,
        moea_hv_plus,
        moea_hv_es,
        moea_hv_gradient,
        ibea,
        nsga3,
        nsga2,
        sms_emoa,
        hype,
        mo_cma_es,
        moead,
        smpso,
        gde3,
        fv_moea,
    )
}


def factory_of(name: str) -> Callable[..., Algorithm]:
    """The function that makes the named algorithm. Case and hyphens do not matter."""
    return ALGORITHMS[algorithm_name(name)]
