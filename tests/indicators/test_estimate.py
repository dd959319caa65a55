import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from tests import oracles

pytestmark = pytest.mark.usefixtures("backend")
KEY = jax.random.key(0)


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["polar", "qmc"])
@pytest.mark.parametrize(("n", "m"), [(40, 3), (12, 24)])
@pytest.mark.slow
def test_the_standard_error_is_honest(method, n, m):
    rng = np.random.default_rng(0)
    # Points that are good in few objectives each fill a tiny share of the box around them.
    sets = np.stack([oracles.sphere(rng, n, m), rng.random((n, m))]) * np.geomspace(0.1, 10, m)
    ref = 1.05 * sets.max(axis=(0, 1))
    exact = np.array([moocore.hypervolume(points, ref=ref) for points in sets])

    def estimate(key):
        return mo.hv_estimate(key, sets, ref, samples=2048, method=method)

    value, error = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 300))
    scores = (np.asarray(value) - exact[None]) / error
    assert (np.abs(scores) < 2).mean(axis=0).min() > 0.9
    # Nor is it overstated, beyond the weight of one sample that it always includes.
    assert (error.mean(axis=0) < 1.5 * value.std(axis=0) + 2 * exact / 2048).all()
    assert np.abs(scores.mean(axis=0)).max() < 0.25
    assert (error < 0.03 * exact[None]).all()


@pytest.mark.parametrize("method", ["polar", "qmc"])
def test_edge_cases(method):
    points = np.array([[1, 4], [3, 6], [3, 6], [np.nan, 9], [np.inf, 9]]) + 1e9
    masks = np.array([[1, 1, 1, 0, 1], [0, 0, 0, 0, 0], [0, 0, 0, 0, 1], [1, 1, 1, 1, 1]], bool)
    options = {"mask": masks, "maximize": [False, True], "method": method, "samples": 4096}
    value, error = mo.hv_estimate(KEY, points, np.array([5, 2]) + 1e9, **options)
    np.testing.assert_allclose(value, [12, 0, 0, np.nan], atol=0.1)
    assert error[1:3].tolist() == [0, 0]


@pytest.mark.parametrize("method", ["polar", "qmc"])
def test_the_gradient_estimates_the_exact_one(method):
    points = np.float32([[1, 3], [3, 1], [np.nan, 0]])
    options = {"mask": [True, True, False], "samples": 4096}
    grads = jax.grad(lambda p: mo.hv_estimate(KEY, p, 5.0, method=method, **options).value)(points)
    np.testing.assert_allclose(grads, [[-2, -2], [-2, -2], [0, 0]], atol=0.05)


def test_contribution_estimates_approach_the_exact_ones():
    points = oracles.sphere(np.random.default_rng(0), 20, 4) * [1, 10, 100, 1]
    points[1], points[2] = points[0], points[3] * 1.01
    ref = 1.1 * points.max(axis=0)
    ours = np.asarray(mo.hv_contributions_estimate(KEY, points, ref, samples=16_384))
    np.testing.assert_allclose(
        ours, oracles.moocore_contributions(points, ref), rtol=0.05, atol=1e-9
    )


@pytest.mark.parametrize(
    ("key", "options", "message"),
    [
        (0, {}, "random key"),
        (KEY, {"method": "polr"}, "did you mean 'polar'"),
        (KEY, {"samples": 10}, "at least 64"),
        (KEY, {"samples": 10**10}, "limited"),
    ],
)
def test_mistakes(key, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mo.hv_estimate(key, [[1, 1]], 2, **options)
