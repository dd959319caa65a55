"""No decision rests on the last bits of a quotient, a root or an exponential, or on a subnormal."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.operators.far_points import demote_far_points
from moeahv_jax.operators.niching import normalise
from moeahv_jax.operators.population import Population, rescale_robustly
from tests import oracles
from tests.gpu_arithmetic import gpu_arithmetic

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.fixture(scope="module", params=[2, -2], ids=["high", "low"])
def ulps(request):
    """It lasts to the end of this file, so a test that needs exact arithmetic goes elsewhere."""
    with gpu_arithmetic(request.param):
        yield request.param


def test_the_imitation_rounds_as_it_says(ulps):
    a, eps = np.float32([1.5, 1.25]), np.finfo(np.float32).eps
    for function in (lambda a: a * 4 / (a * 0 + 4), lambda a: jnp.sqrt(a * a)):
        np.testing.assert_array_equal(jax.jit(function)(a), a + ulps * eps)
    assert jax.jit(jnp.exp)(a[1] / 4) != np.exp(a[1] / 4)
    assert jax.jit(jnp.subtract)(np.float32(1.5e-38), np.float32(1.4e-38)) == 0
    fine = np.float32([[1 + 2**-12]])
    assert jnp.matmul(fine, fine) == 1 < jnp.matmul(fine, fine, precision="highest")


def test_a_penalty_does_not_crush_the_other_values(ulps):
    f = np.append(np.linspace(0, 1, 19), 1e6)[:, None] * np.float32([1, 3])[None]
    scaled = jax.jit(rescale_robustly)(f, np.ones(20, bool))
    np.testing.assert_allclose(scaled[:-1, 0], np.linspace(0, 0.85, 19), atol=1e-5)


@pytest.mark.parametrize(
    "space",
    [
        mo.Real([0.1], [0.7]),
        mo.Real([0.1], [7], log=True),
        mo.Integer([3], [10**7]),
        mo.Integer([3], [10**7], log=True),
    ],
    ids=["real", "log", "integer", "log integer"],
)
def test_candidates_at_a_bound_mutate_and_equal_parents_have_equal_children(ulps, space):
    x = np.repeat([space.lower, space.upper], 500, axis=0).astype(space.sample(KEY, 1).dtype)
    mutants = np.asarray(mo.operators.polynomial_mutation()(KEY, x, space))
    assert ((mutants >= x[0]) & (mutants <= x[-1])).all()
    assert 0.4 < (np.abs(mutants - x) > 1e-4 * x)[500:].mean() < 0.6
    x = space.sample(KEY, 1000)
    np.testing.assert_array_equal(mo.operators.sbx()(KEY, x, x, space), x)


def test_one_point_at_two_corners_gives_no_plane(ulps):
    sets = np.random.default_rng(0).uniform(0.3, 1, (200, 4, 3)).astype(np.float32)
    sets[:, 0], sets[:, 1] = sets[:, 0] * [0.2, 0.2, 0.1], sets[:, 1] * [0.01, 0.9, 0.01]
    points, extremes = jax.vmap(lambda f: normalise(f, jnp.ones(4, bool), jnp.zeros(3)))(sets)
    np.testing.assert_array_equal(extremes, [[0, 1, 0]] * 200)
    np.testing.assert_allclose(points, sets / sets.max(axis=1, keepdims=True), 1e-5)


def test_an_objective_that_all_parents_share_makes_no_child_a_far_point(ulps):
    def child_stays(level):
        parents = jnp.array([[0, 1, level], [0.5, 0.5, level], [1, 0, level]])
        f = jnp.vstack([parents, jnp.array([-1e-4, 1, level + 0.01])])
        return demote_far_points(Population(None, f, jnp.zeros(4)), 3, jnp.ones(3)).feasible[3]

    assert jax.jit(jax.vmap(child_stays))(jnp.linspace(0.1, 9, 50)).all()


def test_a_range_that_is_flushed_to_zero_counts_as_none(ulps):
    f = np.float32([[k, 4 - k, 1.4e-38 + k * 1e-40] for k in (0, 1, 1.1, 3, 4)])
    for survival in (mo.operators.crowding_survival(), mo.operators.fitness_survival()):
        rows = survival(KEY, Population(None, f), 4).tolist()
        assert rows in ([0, 1, 3, 4], [0, 2, 3, 4])
    assert np.isfinite(jax.jit(jax.grad(mo.hv_loss))(f)).all()


def test_estimates_expectations_and_choices(ulps):
    f = oracles.sphere(np.random.default_rng(0), 12, 3).astype(np.float32)
    f[1], ref = f[0], np.full(3, 1.1)
    exact = moocore.hypervolume(f, ref=ref)
    assert mo.hv_estimate(KEY, f, 1.1, samples=4096).value == pytest.approx(exact, 0.01)
    assert mo.hv_contributions_estimate(KEY, f, 1.1, samples=64)[:2].tolist() == [0, 0]
    gains = [moocore.hypervolume(np.vstack([f, row]), ref=ref) - exact for row in 0.9 * f]
    logs = mo.expected_hv_improvement(0.9 * f, 1e-5, f, 1.1, log=True)
    np.testing.assert_allclose(np.exp(logs), gains, 1e-3)
    assert jax.jit(mo.choose)(f) == mo.choose(f)
