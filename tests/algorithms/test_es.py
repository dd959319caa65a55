"""MOEA-HV-ES and its parts."""

import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import moeahv_jax as mo
from benchmarks.quality.problems import noisy_bowls, sphere, two_bowls
from moeahv_jax._cache.traces import equations
from moeahv_jax.algorithms.evolution_strategy import multipliers
from moeahv_jax.problems.spaces import as_space
from moeahv_jax.problems.spaces.units import folded, from_units, to_units, unfolded

KEY = jax.random.key(0)
SPACE = {
    "rate": mo.Real(1e-3, 1, log=True),
    "box": mo.Real(np.full((2, 2), -1), [[2, 2], [2, -1]]),
    "net": mo.Weights([np.zeros(3)]),
}
_multipliers = jax.jit(multipliers)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([2, 3, 4]))
def test_the_chebyshev_step_is_as_good_as_a_solvers(seed, m):
    rng = np.random.default_rng(seed)
    values, slopes = rng.normal(size=m), rng.normal(size=(10, m)) + 0.5
    step = -slopes @ np.array(_multipliers(values, slopes))
    limits = [
        {"type": "ineq", "fun": lambda v: v[0] - values - v[1:] @ slopes},
        {"type": "ineq", "fun": lambda v: 1 - v[1:] @ v[1:]},
    ]
    best = minimize(lambda v: v[0], np.zeros(11), constraints=limits).fun
    assert (values + step / np.linalg.norm(step) @ slopes).max() == pytest.approx(best, abs=0.01)


def test_units_and_folding_can_be_undone():
    space = as_space(SPACE)

    @jax.jit
    def forms(x):
        free = unfolded(space, to_units(space, x))
        return from_units(space, folded(space, free)), folded(space, 7 * free - 3)

    x = space.sample(KEY, 50)
    again, far = forms(x)
    chex.assert_trees_all_close(again, x, atol=1e-5)
    assert 0 <= far[:, :4].min() <= far[:, :4].max() <= 1 < np.abs(far[:, 4:7]).max()


def volumes(f, ref):
    return np.array([moocore.hypervolume(np.asarray(one, float) / ref, ref=1) for one in f])


@pytest.mark.optimised
@pytest.mark.slow
def test_it_finds_a_front_of_hundreds_of_variables():
    result = mo.minimize(sphere("curved", 300), mo.moea_hv_es(), evaluations=90_000, seeds=range(2))
    assert volumes(result.f, 1.1).min() > 0.55  # The best 100 points have 0.570.


@pytest.mark.optimised
@pytest.mark.slow
def test_noise_and_constraints_and_a_run_that_is_resumed(tmp_path):
    bowls, algorithm = noisy_bowls(10), mo.moea_hv_es()
    limited = mo.Problem(two_bowls, bowls.space, constraints=lambda x: 0.5 - x.mean())
    options = {"evaluations": 30_000, "seeds": range(4)}
    noisy, constrained = mo.minimize([bowls, limited], algorithm, **options)
    # The whole front has 0.833, and its feasible half 0.698.
    assert volumes(jax.vmap(jax.vmap(two_bowls))(noisy.x), 1).mean() > 0.8
    assert volumes(constrained.f, 1).min() > 0.69 and not constrained.violation.any()
    options["checkpoint"] = tmp_path / "run"
    mo.minimize(bowls, algorithm, **options | {"evaluations": 1100})
    np.testing.assert_array_equal(mo.minimize(bowls, algorithm, **options).x, noisy.x)


@pytest.mark.parametrize("factory", [mo.moea_hv_es, mo.smpso])
@pytest.mark.slow
def test_a_dict_of_real_variables_is_searched_in_every_part(factory):
    def objectives(x):
        distance = jnp.log10(10 * x["rate"]) ** 2 + jnp.sum((x["net"][0] - 0.2) ** 2)
        return distance + (x["box"][0, 1] - 1) ** 2 + jnp.array([1, -1]) * x["box"][0, 0]

    problem = mo.Problem(objectives, SPACE)
    result = mo.run(KEY, problem, factory(20), 150)
    assert np.median(result.f.mean(axis=1)) < 0.1 and (result.x["box"][:, 1, 1] == -1).all()
    with pytest.raises(ValueError, match="no dict of spaces; moea_hv_es"):
        mo.minimize(problem, mo.mo_cma_es())


@pytest.mark.slow
def test_no_array_of_a_run_is_larger_than_its_parents_and_children():
    problem = mo.Problem(two_bowls, mo.Weights(np.zeros(100_000)))
    jaxpr = jax.make_jaxpr(lambda: mo.run(KEY, problem, mo.moea_hv_es(), 1))()
    sizes = [getattr(v.aval, "size", 0) for one in equations(jaxpr) for v in one.outvars]
    assert max(sizes) == 200 * 100_000
