import jax
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem as pymoo_problem

import moeahv_jax as mo

ZDT = [f"zdt{k}" for k in range(1, 7)]
DTLZ = [f"dtlz{k}" for k in range(1, 8)]


@pytest.mark.parametrize(
    ("name", "n_obj"), [(name, 2) for name in ZDT] + [(n, m) for n in DTLZ for m in (2, 3, 6)]
)
def test_values_match_pymoo(name, n_obj, x64):
    ours = mo.get_problem(name, n_obj=n_obj)
    sizes = {"n_var": ours.n_var, "n_obj": n_obj} if name in DTLZ else {}
    theirs = pymoo_problem(name, **({"normalize": False} if name == "zdt5" else sizes))
    x = np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (20, theirs.n_var))
    x[0], x[1] = theirs.xl, theirs.xu
    if name == "zdt5":
        x = x > np.linspace(0.1, 0.9, 20)[:, None]
    else:
        np.testing.assert_array_equal([ours.space.lower, ours.space.upper], [theirs.xl, theirs.xu])
    np.testing.assert_allclose(
        jax.jit(ours.evaluate)(x), theirs.evaluate(x), rtol=1e-10, atol=1e-12
    )


def test_the_sizes_are_the_papers():
    sizes = [mo.get_problem(name).n_var for name in ZDT + DTLZ]
    assert sizes == [30, 30, 30, 10, 80, 10, 7, 12, 12, 12, 12, 12, 22]
    fronts = [len(mo.get_problem(name).pareto_front()) for name in ["zdt1", "zdt5", *DTLZ]]
    assert fronts == [10_000, 31, 9870, 9870, 9870, 9870, 10_000, 10_000, 10_000]


@pytest.mark.parametrize(
    ("name", "n_obj"),
    [(name, 2) for name in ZDT if name != "zdt5"] + [(n, m) for n in DTLZ for m in (2, 3)],
)
def test_the_front_is_what_optimal_candidates_reach(name, n_obj, x64):
    problem = mo.get_problem(name, n_obj=n_obj)
    x = np.full((4000, problem.n_var), 0.5 if name in DTLZ[:5] else 0.0)
    x[:, : n_obj - 1] = np.random.default_rng(0).random((4000, n_obj - 1))
    x[:, : n_obj - 1] **= 0.01 if name == "dtlz4" else 1
    reached, front = np.array(jax.jit(problem.evaluate)(x)), problem.pareto_front()
    assert moocore.igd(reached, front) < 0.02
    assert moocore.epsilon_additive(front, reached) < 0.02
    assert moocore.is_nondominated(front).mean() > 0.97


@pytest.mark.parametrize("name", DTLZ[:6])
def test_float32_objectives_at_the_bounds_are_not_negative(name):
    problem = mo.get_problem(name)
    assert (jax.jit(problem.evaluate)(np.ones((1, problem.n_var))) >= 0).all()


@pytest.mark.parametrize("name", ["dtlz1", "dtlz5", "dtlz7"])
def test_fronts_stay_small_with_many_objectives(name):
    assert 20 <= len(mo.get_problem(name, n_obj=20).pareto_front()) <= 10_000


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dtlz22", {}, "did you mean 'dtlz2'"),
        ("zdt1", {"n_obj": 3}, "has 2 objectives"),
        ("zdt5", {"n_var": 41}, "groups of 5"),
        ("dtlz2", {"n_obj": 5, "n_var": 4}, "at least 5 variables"),
        ("dtlz2", {"n_obj": 1}, "n_obj must be at least 2"),
    ],
)
def test_bad_requests(name, options, message):
    with pytest.raises(ValueError, match=message):
        mo.get_problem(name, **options)


@pytest.mark.parametrize("name", [f"wfg{k}" for k in range(1, 10)])
def test_wfg_matches_pymoo_and_lies_behind_its_front(name, x64):
    for n_obj in (2, 4):
        ours = mo.get_problem(name, n_obj=n_obj)
        theirs = pymoo_problem(name, n_var=ours.n_var, n_obj=n_obj)
        x = np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (50, ours.n_var))
        np.testing.assert_array_equal(ours.space.upper, theirs.xu)
        np.testing.assert_allclose(jax.jit(ours.evaluate)(x), theirs.evaluate(x), rtol=1e-9)
    if name != "wfg1":  # Its bias turns the rounding of an optimal variable into a distance.
        theirs = pymoo_problem(name, n_var=24, n_obj=2)
        positions = np.random.default_rng(0).random((500, 4))
        reached = theirs.evaluate(theirs._positional_to_optimal(positions))
        front = mo.get_problem(name, n_obj=2).pareto_front()
        assert abs(moocore.epsilon_additive(front, reached)) < 1e-3


@pytest.mark.parametrize("name", ["bnh", "tnk", "osy", "welded_beam"])
def test_constrained_problems_match_pymoo(name, x64):
    ours, theirs = mo.get_problem(name), pymoo_problem(name)
    np.testing.assert_allclose(
        [ours.space.lower, ours.space.upper], [theirs.xl, theirs.xu], atol=1e-20
    )
    x = np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (20_000, ours.n_var))
    f, g = theirs.evaluate(x, return_values_of=["F", "G"])
    np.testing.assert_allclose(jax.jit(ours.evaluate)(x), f, rtol=1e-12)
    np.testing.assert_allclose(
        jax.jit(ours.violation)(x), np.maximum(g, 0).sum(axis=1), 1e-9, 1e-12
    )
    if ours.has_front:
        front = ours.pareto_front()
        span, reached = np.ptp(front, axis=0), f[(g <= 0).all(axis=1)]
        assert moocore.epsilon_additive(front / span, reached / span) < 0.002
