import itertools

import jax
import moocore
import numpy as np
import pytest
from hypothesis import given
from scipy import integrate, special, stats

import moeahv_jax as mo
from moeahv_jax._util.arrays import in_numpy_backend
from moeahv_jax.indicators.expected import log_shortfall
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")


def by_cells(mean, std, front, ref):
    """Over every free cell of the front's grid, the integral of the chance to dominate it."""
    edges = [np.append(np.unique(c[c < r]), r) for c, r in zip(front.T, ref, strict=True)]
    sides = []
    for levels, mu, sigma in zip(edges, mean.T, std.T, strict=True):
        z = (levels[:, None] - mu) / sigma
        sides.append(
            np.diff(sigma * (stats.norm.pdf(z) + z * stats.norm.cdf(z)), axis=0, prepend=0)
        )
    total = np.zeros(len(mean))
    for cell in itertools.product(*(range(len(levels)) for levels in edges)):
        upper = [levels[k] for levels, k in zip(edges, cell, strict=True)]
        if not (front < upper).all(axis=1).any():
            total += np.prod([side[k] for side, k in zip(sides, cell, strict=True)], axis=0)
    return total


def predictions(k, m, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.1, 0.9, (k, m)), rng.uniform(0.05, 0.4, (k, m))


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_it_is_the_mean_of_sampled_gains(m):
    rng, ref = np.random.default_rng(m), np.full(m, 1.1)
    front, (mean, std) = oracles.sphere(rng, 12, m), predictions(3, m)
    draws, before = rng.normal(mean / 2, std, (1500, 3, m)), moocore.hypervolume(front, ref=ref)
    gains = [[moocore.hypervolume([*front, y], ref=ref) - before for y in own] for own in draws]
    error = mo.expected_hv_improvement(mean / 2, std, front, ref) - np.mean(gains, axis=0)
    assert (np.abs(error) < 4 * stats.sem(gains)).all()


@pytest.mark.parametrize("m", [1, 2, 3, 4, 5])
def test_both_forms_are_exact_on_untidy_fronts(m):
    (mean, std), ref = predictions(4, m), np.full(m, 1.1)
    for front in (*oracles.assorted_sets(m, 6, m), np.zeros((0, m))):
        expected = by_cells(mean, std, front, ref)
        np.testing.assert_allclose(
            mo.expected_hv_improvement(mean, std, front, ref), expected, 1e-10
        )
        logs = mo.expected_hv_improvement(mean, std, front, ref, log=True)
        np.testing.assert_allclose(np.exp(logs), expected, 1e-10)


@given(oracles.masked_grids(6, 3, 4))
def test_certain_predictions_gain_what_hv_improvement_says(drawn):
    (front, mask), mean = drawn, np.array([[0.0, 3, 1], [2, 2, 2], [1, 1, 4], [3, 0, 0.5]])
    expected = np.asarray(mo.hv_improvement(mean, front, 4, mask=mask))
    np.testing.assert_allclose(mo.expected_hv_improvement(mean, 0, front, 4, mask=mask), expected)
    logs = mo.expected_hv_improvement(mean, 0, front, 4, mask=mask, log=True)
    np.testing.assert_allclose(np.exp(logs), expected)


@pytest.mark.parametrize(("m", "log"), [(2, False), (3, True), (4, False), (4, True)])
@pytest.mark.slow
def test_compiled_values_and_gradients_of_many_candidates(m, log, backend):
    front = oracles.sphere(np.random.default_rng(1), 7, m)
    rows = 6000 if backend == "cpu" and m < 4 else 3  # More than one chunk.
    arguments = [*predictions(rows, m), front, np.full(m, 1.1)]

    def last(*a):
        return mo.expected_hv_improvement(*a, log=log)[-1]

    def oracle(mean, std, *rest):
        return (np.log if log else np.positive)(by_cells(mean[-1:], std[-1:], *rest)[0])

    value, grads = jax.jit(jax.value_and_grad(last, range(4)))(*arguments)
    np.testing.assert_allclose(value, oracle(*arguments), 1e-10)
    for k, grad in enumerate(grads):
        way = np.random.default_rng(k).normal(size=grad.shape)
        ends = [
            oracle(*arguments[:k], arguments[k] + t * way, *arguments[k + 1 :])
            for t in (1e-6, -1e-6)
        ]
        np.testing.assert_allclose(np.vdot(grad, way), (ends[0] - ends[1]) / 2e-6, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "first"), [(2, jax.jacfwd), (4, jax.jacrev)])
def test_second_derivatives(m, first):
    front, ref = oracles.sphere(np.random.default_rng(1), 4, m), np.full(m, 1.1)
    mean, std, way = np.full((1, m), 0.5), np.full((1, m), 0.2), np.linspace(1, -0.5, m)

    def along(t):
        return mo.expected_hv_improvement(mean + t * way[None], std, front, ref)[0]

    before, at, after = (by_cells(mean + t * way, std, front, ref)[0] for t in (-1e-4, 0, 1e-4))
    curvature = jax.jit(jax.jacfwd(first(along)))(0.0)
    np.testing.assert_allclose(curvature, (before - 2 * at + after) / 1e-8, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logarithm_of_one_objective_is_precise_far_into_the_tail(dtype):
    def log_integral(z):
        peak = special.log_ndtr(z)
        scale = max(1, -z)
        ratio = integrate.quad(
            lambda t: np.exp(special.log_ndtr(z - t / scale) - peak), 0, 60, epsabs=0, epsrel=1e-10
        )
        return peak + np.log(ratio[0] / scale)

    z = np.array([9, 2, 0, -1, -2.9, -3.1, -5.9, -6.1, -20, -300], dtype)
    with in_numpy_backend():
        found = log_shortfall(z, np.ones_like(z))
    tolerance = 2e-6 if dtype is np.float32 else 1e-12
    np.testing.assert_allclose(found, [log_integral(float(one)) for one in z], tolerance)


def test_the_gradient_of_the_logarithm_leads_back_from_far_away():
    front = oracles.sphere(np.random.default_rng(0), 9, 3).astype(np.float32)
    mean = np.float32(
        [[2, 3, 2], [40, 50, 60], [1e4, 1e4, 1e4], [2, 2, 2], [0, 0, 0], [np.inf] * 3]
    )
    std = np.float32([[0.01], [0.01], [0.01], [0], [0], [1]]) * np.ones_like(mean)
    assert not mo.expected_hv_improvement(mean, std, front, 1.1)[:4].any()
    logs, back = jax.vjp(
        jax.jit(lambda *a: mo.expected_hv_improvement(*a, front, 1.1, log=True)), mean, std
    )
    by_mean, by_std = back(np.ones(6, np.float32))
    assert np.isfinite(logs).tolist() == [True, True, True, False, True, False]
    assert np.isfinite([by_mean, by_std]).all() and (by_std[:3] > 0).all()
    np.testing.assert_allclose(by_mean[2], -1e8, 1e-2)
    assert (by_mean[:2] < -1e3).all()


def test_batches_signs_masks_and_nan():
    (mean, std), signs = predictions(4, 2), np.array([[1, -1]])
    fronts = oracles.assorted_sets(0, 6, 2)
    mask, ref = np.arange(6) != 2, np.full(2, 1.1)
    expected = [by_cells(mean, std, front[mask], ref) for front in fronts]
    fronts[:, 2], mean[0, 1] = np.nan, np.nan
    found = mo.expected_hv_improvement(
        mean * signs, std, fronts * signs, ref * signs[0], mask=mask, maximize=[False, True]
    )
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_allclose(found[:, 1:], np.array(expected)[:, 1:], 1e-10)
    assert np.isnan(mo.expected_hv_improvement(mean, std, fronts[0], ref)).all()


@pytest.mark.parametrize(
    ("mean", "std", "cause"),
    [
        ([[1, 1]], -0.1, "std must not be negative"),
        ([1, 1], 0.1, "a row for each candidate"),
        ([[1, 1]], [1, 1, 1], r"std has shape \(3,\)"),
        ([[1, 1, 1]], 1, "mean must be"),
    ],
)
def test_mistakes_are_named(mean, std, cause):
    with pytest.raises(ValueError, match=cause):
        mo.expected_hv_improvement(mean, std, [[1, 2]], [3, 3])
