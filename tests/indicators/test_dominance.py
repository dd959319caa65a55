import moocore
import numpy as np
import pytest
from hypothesis import given

import moeahv_jax as mo
from tests import oracles


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_fronts_match_peeling_by_hand(m, every_backend):
    @given(oracles.masked_grids(12, m, 3))
    def check(case):
        points, mask = case
        expected = np.full(12, 12)
        expected[mask] = oracles.peel_fronts(points[mask])
        assert mo.pareto_rank(points, mask=mask).tolist() == expected.tolist()
        assert mo.is_nondominated(points, mask=mask).tolist() == (expected == 0).tolist()

    check()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m"), [(1100, 2), (1100, 3), (1100, 4)])
def test_agrees_with_moocore(n, m, backend):
    sets, maximize = oracles.assorted_sets(0, n, m), [True] + [False] * (m - 1)
    ranks, fronts = (f(sets, maximize=maximize) for f in (mo.pareto_rank, mo.is_nondominated))
    for points, rank, front in zip(sets, ranks, fronts, strict=True):
        np.testing.assert_array_equal(rank, moocore.pareto_rank(points, maximise=maximize))
        expected = moocore.is_nondominated(points, maximise=maximize, keep_weakly=True)
        np.testing.assert_array_equal(front, expected)


def test_infinities_are_ordinary_values(every_backend):
    points = [[np.inf, 0], [0, np.inf], [np.inf, np.inf], [np.inf, 0]]
    assert mo.pareto_rank(points).tolist() == [0, 0, 1, 0]
    assert mo.is_nondominated(points).tolist() == [True, True, False, True]


def test_dominates_broadcasts(every_backend):
    f = np.array([[1, 2], [1, 3], [0, 9], [np.nan, 0]])
    assert np.argwhere(mo.dominates(f[:, None], f[None])).tolist() == [[0, 1]]
    assert mo.dominates(f[1], f[0], maximize=True)
