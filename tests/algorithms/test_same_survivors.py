"""Both backends of the kernels choose the same individuals."""

import functools

import jax
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax._util.lattice import largest_lattice
from moeahv_jax.algorithms.catalog import ALGORITHMS
from tests import oracles

FACTORIES = ALGORITHMS | {"ibea_clouds": functools.partial(mo.ibea, survival="contribution")}
SIZE = 24


def populations(m):
    """Fronts and clouds, with ties and copies and without, and with few or many infeasible."""
    rng = np.random.default_rng(m)
    f = np.concatenate([oracles.assorted_sets(seed, 2 * SIZE, m) for seed in range(12)])
    # On a lattice, many contributions are equal but for rounding.
    copies = rng.multinomial(12, np.ones(m) / m, (24, 2 * SIZE)) / 12
    distinct = [rng.permutation(largest_lattice(m, 5 * SIZE))[: 2 * SIZE] for _ in range(48)]
    f = np.concatenate([f, copies, distinct]).astype(np.float32)
    share = rng.choice([0, 0, 0.2, 0.7], (len(f), 1))
    violation = rng.choice([1, 2, np.inf], f.shape[:2]) * 1.0
    return f, np.where(rng.random(f.shape[:2]) < share, violation, 0).astype(np.float32)


# Each way of surviving once. The other algorithms and numbers of objectives repeat one of these.
CASES = [("moea_hv", 3), ("fv_moea", 2), ("fv_moea", 4), ("ibea_clouds", 3), ("ibea", 2)]
CASES += [("moea_hv_plus", 2), ("moea_hv_plus", 3), ("nsga3", 3), ("nsga2", 3), ("gde3", 2)]
CASES += [("hype", 2), ("hype", 3), ("moead", 3)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "m"), CASES)
def test_survival_picks_the_same_individuals(name, m, monkeypatch):
    algorithm, key = FACTORIES[name](pop_size=SIZE), jax.random.key(0)
    # A candidate is its own number.
    space, x = mo.Real([0], [99]), np.arange(2.0 * SIZE)[:, None]
    children = slice(SIZE, SIZE + algorithm.batch_size)

    def survivors(f, violation):
        state = algorithm.init(key, space, x[:SIZE], f[:SIZE], violation[:SIZE])
        told = x[children], f[children], violation[children]
        return algorithm.tell(key, state, *told, jacobian=f[children, :, None]).x

    found = {}
    for backend in ("cpu", "accelerator"):
        monkeypatch.setenv("MOEAHV_KERNELS", backend)
        found[backend] = np.asarray(jax.jit(jax.vmap(survivors))(*populations(m)))
    assert (found["cpu"] >= SIZE).any()
    differing = (found["cpu"] != found["accelerator"]).any(axis=(1, 2))
    assert np.flatnonzero(differing).tolist() == []
