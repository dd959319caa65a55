from fractions import Fraction

import moocore
import numpy as np
import pytest
from hypothesis import given

import moeahv_jax as mo
from tests import oracles

pytestmark = pytest.mark.optimised
TOLERANCE = {"float32": 1e-5, "float64": 1e-12}


@pytest.mark.parametrize("m", [2, 3])
def test_agrees_with_moocore(m, precision):
    sets, ref = oracles.assorted_sets(0, 100, m).astype(precision), np.full(m, 1.1, precision)
    volumes, contributions = mo.hypervolume(sets, ref), mo.hv_contributions(sets, ref)
    assert volumes.dtype == contributions.dtype == precision
    for points, volume, values in zip(sets, volumes, contributions, strict=True):
        assert volume == pytest.approx(moocore.hypervolume(points, ref=ref), TOLERANCE[precision])
        expected = oracles.moocore_contributions(points, ref)
        # moocore subtracts volumes here, and so has an error of its own.
        allowed = TOLERANCE[precision] * expected.max() + 1e-14 * volume
        np.testing.assert_allclose(values, expected, rtol=0, atol=allowed)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_counts_the_cells_of_a_grid(m):
    @given(oracles.masked_grids(10, m, 4))
    def check(case):
        points, mask = case
        volume, contributions = oracles.count_cells(points[mask], 4)
        assert mo.hypervolume(points, [4] * m, mask=mask) == volume
        ours = np.asarray(mo.hv_contributions(points, [4] * m, mask=mask))
        assert ours[mask].tolist() == contributions.tolist()
        assert not ours[~mask].any()

    check()


def test_agrees_with_pygmo(x64):
    pygmo = pytest.importorskip("pygmo")
    sets, ref = oracles.sphere(np.random.default_rng(1), 4, 100, 3), np.full(3, 1.1)
    theirs = [pygmo.hypervolume(points) for points in sets]
    np.testing.assert_allclose(mo.hypervolume(sets, ref), [h.compute(ref) for h in theirs], 1e-12)
    expected = [h.contributions(ref) for h in theirs]
    np.testing.assert_allclose(mo.hv_contributions(sets, ref), expected, rtol=1e-10)


@pytest.mark.parametrize("m", [2, 3])
def test_a_tiny_contribution_keeps_its_precision(m):
    gap = 2.0**-20
    points = np.full((m + 1, m), 1, np.float32)
    points[1:] += (np.eye(m) * gap - (1 - np.eye(m))).astype(np.float32)
    assert Fraction(float(mo.hv_contributions(points, [1000] * m)[0])) == Fraction(gap) ** m
