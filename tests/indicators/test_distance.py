import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from tests import oracles

pytestmark = pytest.mark.usefixtures("every_backend")
NAMES = ["igd", "igd_plus", "epsilon_additive"]


@pytest.mark.parametrize("name", NAMES)
def test_agrees_with_moocore(name, precision):
    sets = oracles.assorted_sets(0, 40, 3).astype(precision)
    front = oracles.sphere(np.random.default_rng(1), 300, 3).astype(precision)
    mask, maximize = np.arange(40) % 3 > 0, [False, True, False]
    expected = [getattr(moocore, name)(s[mask], front, maximise=maximize) for s in sets]
    sets[:, ~mask] = np.nan
    ours = getattr(mo, name)(sets, front, mask=mask, maximize=maximize)
    np.testing.assert_allclose(ours, expected, rtol=1e-5 if precision == "float32" else 1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_gradient(name, x64):
    rng = np.random.default_rng(0)
    points, front = rng.random((4, 2)), rng.random((6, 2))
    expected = oracles.finite_differences(lambda p: getattr(moocore, name)(p, front), points)
    np.testing.assert_allclose(jax.grad(getattr(mo, name))(points, front), expected, atol=1e-8)


def test_edges():
    assert mo.igd([], [[1, 1]]) == np.inf
    assert mo.igd([[0, 0]], [[1, 1]], mask=[False]) == np.inf
    assert np.isnan(mo.igd([[0, np.nan]], [[1, 1]]))
    assert jax.grad(mo.igd)(np.ones((1, 2)), np.ones((1, 2))).tolist() == [[0, 0]]
    with pytest.raises(ValueError, match="front has no rows"):
        mo.igd([[0, 0]], np.zeros((0, 2)))
    with pytest.raises(ValueError, match=r"front has shape \(1, 3\)"):
        mo.igd([[0, 0]], [[1, 1, 1]])
