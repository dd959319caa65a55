import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import moeahv_jax as mo
from tests.shared import Toy


def by_moocore(sets, percent):
    labels = np.repeat(np.arange(len(sets)), [len(points) for points in sets])
    found = moocore.eaf(np.concatenate(sets).astype(float), labels, percentiles=[percent])[:, :2]
    return found[np.argsort(found[:, 0])]


corners = st.tuples(st.integers(0, 6), st.integers(0, 6))


@given(
    st.lists(st.lists(corners, min_size=1, max_size=6), min_size=1, max_size=10), st.integers(0, 10)
)
def test_sets_with_ties_and_dominated_rows_give_moocores_surface(sets, tenths):
    found = mo.attainment_surface(sets, tenths / 10)
    np.testing.assert_array_equal(found, by_moocore(sets, 10 * tenths))


def test_masks_signs_and_runs_that_reach_nothing():
    rng = np.random.default_rng(0)
    points, mask = rng.random((30, 50, 2)), rng.random((30, 50)) < 0.7
    found = mo.attainment_surface(points * [1, -1], 0.3, mask=mask, maximize=[False, True])
    sets = [own[flags] for own, flags in zip(points, mask, strict=True)]
    np.testing.assert_array_equal(found * [1, -1], by_moocore(sets, 30))
    assert mo.attainment_surface([[[1, 2]], []]).tolist() == [[1, 2]]
    assert mo.attainment_surface([[[1, 2]], []], 1).shape == (0, 2)
    assert mo.attainment_surface([[], []]).shape == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((np.ones((2, 3, 3)),), {}, "two objectives"),
        ((np.ones((3, 2)),), {}, "for each run"),
        (([],), {}, "empty"),
        (([[[1, 2]]], 50), {}, "from 0 to 1"),
        (([[[1, np.nan]]],), {}, "NaN in set 0"),
        (([[[1, 2]]],), {"mask": [[True, False]]}, "mask"),
    ],
)
def test_mistakes_are_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        mo.attainment_surface(*arguments, **options)


def test_the_plot_shows_the_feasible_individuals_of_all_seeds(moeahv):
    problem = mo.Problem(
        lambda x: [x[0], x[0] - x[1]],
        mo.Real([0, 0], 1),
        constraints=lambda x: 0.5 - x[0],
        maximize=[False, True],
    )
    result = mo.minimize(problem, Toy(12), generations=0, seeds=range(4))
    sets = [f[v == 0] * [1, -1] for f, v in zip(result.f, result.violation, strict=True)]
    assert sum(map(len, sets)) < 48
    ax = mo.plot_attainment({"$a$": result})
    np.testing.assert_array_equal(ax.lines[0].get_xydata()[1::2] * [1, -1], by_moocore(sets, 50))
    shaded = {tuple(corner) for corner in ax.collections[0].get_paths()[0].vertices * [1, -1]}
    assert shaded > {tuple(c) for percent in (0, 100) for c in by_moocore(sets, percent)}
    assert (ax.lines[0].get_label(), ax.get_ylabel()) == (r"\$a\$", "f2 (max)")
    pyplot.close("all")
    result.save("runs.npz")
    assert moeahv("plot", "runs.npz", "--kind", "attainment")[:2] == (0, "plot.png\n")
