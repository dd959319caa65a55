import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from tests import oracles

pytestmark = pytest.mark.usefixtures("backend")


def with_ref(m):
    """Seven points, one of them dominated, and the reference as the last row."""
    front = oracles.sphere(np.random.default_rng(m), 6, m)
    return np.vstack([front, front[0] + 0.02, np.full(m, 1.2)])


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_hypervolume_against_finite_differences(m, x64):
    rows = with_ref(m) if m > 1 else np.array([[3.0], [2], [7]])
    direction = np.random.default_rng(0).normal(size=rows.shape)

    def ours(z):
        return mo.hypervolume(z[:-1], z[-1])

    def grads(z, step):
        return oracles.finite_differences(lambda y: moocore.hypervolume(y[:-1], ref=y[-1]), z, step)

    derivatives = jax.jit(
        lambda z: (jax.grad(ours)(z), jax.jvp(ours, [z], [direction])[1], jax.hessian(ours)(z))
    )
    gradient, along, hessian = derivatives(rows)
    np.testing.assert_allclose(gradient, grads(rows, 1e-6), atol=1e-8)
    np.testing.assert_allclose(along, np.vdot(gradient, direction), rtol=1e-12)
    expected = oracles.finite_differences(lambda z: grads(z, 1e-4), rows, 1e-4)
    np.testing.assert_allclose(hessian, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 3, 4])
def test_contributions_against_finite_differences(m, x64):
    rows = with_ref(m)
    jacobian = jax.jit(jax.jacrev(lambda z: mo.hv_contributions(z[:-1], z[-1])))(rows)
    expected = oracles.finite_differences(
        lambda z: oracles.moocore_contributions(z[:-1], z[-1]), rows
    )
    np.testing.assert_allclose(jacobian, expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 3, 4])
def test_at_ties_the_lexicographically_earlier_row_is_better(m, x64):
    gradient = jax.jit(jax.grad(lambda p: mo.hypervolume(p, 5.0)))
    for seed in range(20):
        points = np.random.default_rng(seed).integers(0, 3, (7, m)).astype(float)
        nudge = 1e-9 * np.argsort(np.lexsort(points.T[::-1]))[:, None]
        np.testing.assert_allclose(gradient(points), gradient(points + nudge), atol=1e-6)
        assert not np.asarray(gradient(points))[~moocore.is_nondominated(points)].any()


@pytest.mark.parametrize("m", [2, 3, 5])
def test_the_backward_pass_keeps_nothing_quadratic(m):
    points = np.zeros((400, m), np.float32)
    kept = jax.eval_shape(lambda p: jax.vjp(lambda q: mo.hypervolume(q, 1.0), p)[1], points)
    assert 0 < sum(leaf.size for leaf in jax.tree.leaves(kept)) < 60 * 400
