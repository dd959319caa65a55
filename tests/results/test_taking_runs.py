"""`result[i]`, and what takes its result."""

import jax
import numpy as np
import pytest

import moeahv_jax as mo
from tests.shared import Toy

PROBLEM = mo.get_problem("zdt1", n_var=4)


@pytest.fixture(scope="module")
def result():
    settings = {"seeds": [5, 7, 9], "archive": 10, "history": True, "record": True}
    return mo.minimize(PROBLEM, Toy(8), generations=4, **settings)


@pytest.mark.parametrize("index", [1, -1, np.s_[1:], np.s_[::-2], [2, 0], np.arange(3) > 0])
def test_every_array_is_that_of_the_runs(result, index, tmp_path):
    result[index].save(tmp_path / "some.npz")
    for taken in (result[index], mo.load(tmp_path / "some.npz")):
        for own, whole in zip(jax.tree.leaves(taken), jax.tree.leaves(result), strict=True):
            np.testing.assert_array_equal(own, whole[index] if np.ndim(whole) else whole)


@pytest.mark.parametrize("index", [1, np.s_[1:2]])
def test_whatever_takes_a_result_takes_a_run(result, index):
    one = result[index]
    assert "1 run of 8" in repr(one) and "<th" in one._repr_html_()
    np.testing.assert_array_equal(one.front().f, result.front(1).f)
    np.testing.assert_array_equal(one.choose().x, result.choose(run=1).x)
    np.testing.assert_allclose(mo.score(PROBLEM, one).igd, mo.score(PROBLEM, result).igd[1], 1e-6)
    assert set(one.to_pandas()["seed"]) == set(one.to_pandas(evaluated=True)["seed"]) == {7}
    np.testing.assert_array_equal(mo.attainment_surface(one), mo.attainment_surface([result.f[1]]))
    for plot in (mo.plot_front, mo.plot_parallel, mo.plot_attainment, mo.plot_history):
        assert plot(one).get_title() == "zdt1"
    warm = mo.minimize(PROBLEM, Toy(8), initial=one, generations=0)
    assert (warm.seeds.tolist(), warm.evaluations.tolist()) == ([7], [0])
    assert mo.hv_ascent(PROBLEM, one, [2, 9], steps=1).f.shape == one.f.shape


def test_runs_can_be_iterated_and_taken_by_a_traced_index(result):
    assert [int(run.seeds) for run in result] == [5, 7, 9]
    np.testing.assert_array_equal(jax.jit(lambda i: result[i].f)(2), result.f[2])
    assert np.array([[result, result]], object).shape == (1, 2)


def test_the_front_of_all_runs(result):
    points = np.concatenate([run.front().f for run in result])
    expected = np.unique(points[np.asarray(mo.is_nondominated(points))], axis=0)
    np.testing.assert_array_equal(result.front(None).f, expected)


@pytest.mark.parametrize(
    ("take", "error", "message"),
    [
        (lambda r: r[7], IndexError, "no run 7"),
        (lambda r: r[3:], IndexError, "selects none"),
        (lambda r: r["f1"], TypeError, "objectives"),
        (lambda r: r[0][0], TypeError, "single run"),
    ],
)
def test_a_wrong_index_is_named(result, take, error, message):
    with pytest.raises(error, match=message):
        take(result)
