import itertools

import jax
import moocore
import numpy as np
import pytest
from hypothesis import given

import moeahv_jax as mo
from tests import oracles


def gains(candidates, front, ref):
    base = moocore.hypervolume(front, ref=ref)
    return [moocore.hypervolume(np.vstack([front, c]), ref=ref) - base for c in candidates]


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_improvement_on_grids(every_backend, m):
    @given(oracles.masked_grids(8, m, 4), oracles.masked_grids(5, m, 5))
    def check(case, others):
        (front, mask), candidates = case, others[0] - 1
        expected = gains(candidates, np.vstack([front[mask], [4] * m]), [4] * m)
        assert mo.hv_improvement(candidates, front, 4, mask=mask).tolist() == expected

    check()


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 3, 5])
def test_the_gradient_of_improvement(backend, m, x64):
    rng = np.random.default_rng(0)
    rows = np.vstack([0.9 * oracles.sphere(rng, 3, m), oracles.sphere(rng, 9, m), np.full(m, 1.1)])
    ours = jax.jit(jax.grad(lambda z: mo.hv_improvement(z[:3], z[3:-1], z[-1]).sum()))(rows)
    expected = oracles.finite_differences(lambda z: sum(gains(z[:3], z[3:-1], z[-1])), rows, 1e-5)
    np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_improvement_at_the_edges(every_backend):
    candidates = np.array([[[1, 1], [np.inf, 0], [np.nan, 0]]] * 2)
    np.testing.assert_array_equal(mo.hv_improvement(candidates, [], [3, 3]), [[4, 0, np.nan]] * 2)
    assert mo.hv_improvement([[3, 3]], [[2, 2]], 0, maximize=True).tolist() == [5]
    with pytest.raises(
        ValueError, match=r"front has shape \(1, 2\) and candidates has shape \(2,\)"
    ):
        mo.hv_improvement([1, 1], [[2, 2]], 3)


@pytest.mark.parametrize("k", [1, 3, 8])
def test_the_subset_is_optimal_in_two_objectives(every_backend, k):
    @given(oracles.masked_grids(9, 2, 20))
    def check(case):
        points, mask = case
        points[::2, 1] = 19 - points[::2, 0]
        chosen = np.asarray(mo.hv_select(points, k, 20, mask=mask))
        assert len(set(chosen)) == k
        assert mask[chosen].sum() == min(k, mask.sum())
        points[~mask] = 20
        volumes = (moocore.hypervolume(s, ref=[20, 20]) for s in itertools.combinations(points, k))
        assert moocore.hypervolume(points[chosen], ref=[20, 20]) == max(volumes)

    check()


@pytest.mark.parametrize("m", [3, 4])
def test_the_subset_is_greedy_above(every_backend, m, x64):
    sets, ref = oracles.assorted_sets(0, 25, m)[:2], np.full(m, 1.3)
    for points, ours in zip(sets, mo.hv_select(sets, 4, ref), strict=True):
        chosen = []
        for _ in range(4):
            chosen.append(np.argmax(gains(points, np.vstack([points[chosen], ref]), ref)))
        assert ours.tolist() == sorted(chosen)


def test_selections_that_cannot_be_made():
    with pytest.raises(ValueError, match="only 2 to choose from"):
        mo.hv_select([[1, 2], [2, 1]], 3, 5)
    with pytest.raises(ValueError, match="max_work"):
        mo.hv_select(np.zeros((100_000, 2)), 100, 5)
