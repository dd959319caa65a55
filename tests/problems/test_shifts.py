"""Test problems with a moved optimum."""

import jax
import numpy as np
import pytest

import moeahv_jax as mo

# The position variables of each problem, and the share of the range at which the others are best.
CASES = {"zdt1": (1, 0), "zdt4": (1, 0.5), "zdt6": (1, 0), "dtlz3": (2, 0.5), "dtlz7": (2, 0)}
CASES |= {"c1dtlz1": (2, 0.5), "wfg1": (4, 0.35), "wfg5": (4, 0.35), "convex_dtlz2": (2, 0.5)}


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_moves_and_the_front_stays(name, x64):
    (first, best), plain, moved = CASES[name], mo.get_problem(name), mo.get_problem(name, shift=3)
    low, span = plain.space.lower, plain.space.upper - plain.space.lower
    old = np.array(plain.space.sample(jax.random.key(0), 50))
    plain_values, moved_values = jax.jit(plain.evaluate), jax.jit(moved.evaluate)
    # No position is further than the front, whatever the distance variables.
    anywhere = np.asarray(moved_values(old))
    old[:, first:] = (low + best * span)[first:]
    front, new = np.asarray(plain_values(old)), old.copy()
    shares = np.random.default_rng(3).uniform(0.1, 0.9, plain.n_var - first)
    new[:, first:] = np.float32(low[first:] + shares * span[first:])
    np.testing.assert_allclose(moved_values(new), front, atol=1e-12)
    np.testing.assert_allclose(moved.violation(new), plain.violation(old), atol=1e-12)
    assert (anywhere >= front - 1e-12).all()
    assert (np.asarray(moved_values(old)).sum(axis=1) > front.sum(axis=1) + 0.01).all()
    np.testing.assert_array_equal(moved.pareto_front(), plain.pareto_front())


@pytest.mark.slow
def test_each_seed_is_another_problem_in_one_call():
    problems = [mo.get_problem("dtlz2", n_var=4, shift=shift) for shift in (None, 0, 1)]
    results = mo.minimize(problems, mo.nsga2(20), generations=60)
    assert [result.problem for result in results] == ["dtlz2", "dtlz2_shift0", "dtlz2_shift1"]
    for problem, result in zip(problems, results, strict=True):
        np.testing.assert_allclose(result.f, problem.evaluate(result.x), atol=1e-5)
    optima = [np.median(result.x[0, :, 2:], axis=0) for result in results]
    assert min(np.abs(optima[k] - optima[k - 1]).max() for k in range(3)) > 0.1


@pytest.mark.parametrize(
    ("name", "shift", "cause"),
    [
        ("zdt5", 0, "no shift"),
        ("mw1", 1, "no shift"),
        ("zdt1", -1, "shift"),
        ("zdt1", 0.5, "shift"),
    ],
)
def test_refusals(name, shift, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mo.get_problem(name, shift=shift)
