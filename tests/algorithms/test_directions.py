"""Directions that cover a part of the front, and MOEA/D's assignment of children to directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo

WEIGHTS = np.linspace(0.7, 0.9, 40)
PART = np.stack([WEIGHTS, 1 - WEIGHTS], axis=1)


def scaled(name, units):
    problem = mo.get_problem(name, n_obj=len(units), n_var=8, shift=2)
    return mo.Problem(lambda x: problem.evaluate(x) * jnp.array(units), problem.space)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "algorithm",
    [
        mo.moead(40, directions=PART),
        mo.nsga3(40, directions=PART),
        mo.nsga3(40, directions=PART[::13]),
    ],
    ids=["moead", "nsga3", "nsga3 with four"],
)
@pytest.mark.slow
def test_the_population_spreads_over_the_preferred_part(algorithm):
    cases = [("dtlz2", [1, 1]), ("dtlz2", [1, 100]), ("zdt1", [1, 1])]
    problems = [scaled(*case) for case in cases]
    results = mo.minimize(problems, algorithm, generations=400, seeds=range(3))
    for result, (_, units) in zip(results, cases, strict=True):
        f = result.f / units
        for shares in f[..., 0] / f.sum(axis=-1):
            inside = np.sort(shares[(shares > 0.68) & (shares < 0.92)])
            assert len(inside) >= 38
            assert np.diff([0.7, *inside, 0.9]).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("make", [mo.moead, mo.nsga3])
def test_a_part_of_a_front_in_three_objectives(make):
    patch = 0.3 * np.random.default_rng(0).dirichlet([1, 1, 1], 60) + [0.5, 0.1, 0.1]
    f = mo.minimize(scaled("dtlz2", [1, 1, 1]), make(60, directions=patch), generations=300).f[0]
    gaps = np.linalg.norm((f / f.sum(axis=1, keepdims=True))[:, None] - patch, axis=2)
    assert (gaps.min(axis=1) < 0.04).sum() >= 57
    assert (gaps.min(axis=0) < 0.04).sum() >= 57  # NSGA-III keeps three extreme points.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zdt1", "mw3"])
def test_moead_takes_its_children_in_any_order(name):
    problem, algorithm, key = mo.get_problem(name), mo.moead(20), jax.random.key(0)
    x = problem.space.sample(key, 20)
    state = algorithm.init(key, problem.space, x, problem.evaluate(x), problem.violation(x))
    for step in range(10):
        x = algorithm.ask(jax.random.key(step), state)
        children, order = (
            (x, problem.evaluate(x), problem.violation(x)),
            np.random.default_rng(step).permutation(20),
        )
        shuffled = algorithm.tell(key, state, *(part[order] for part in children))
        before, state = state, algorithm.tell(key, state, *children)
        np.testing.assert_array_equal(shuffled.x, state.x)
        assert (state.x != before.x).any()


@pytest.mark.optimised
@pytest.mark.slow
def test_nsga3_in_ten_objectives_is_level_with_pymoos():
    """The median of pymoo's is 0.955."""
    problem = mo.get_problem("dtlz3", n_obj=10)
    result = mo.minimize(problem, mo.nsga3(276), generations=499, seeds=range(8))
    assert (
        np.median([mo.hv_estimate(jax.random.key(0), f / 1.1, 1).value for f in result.f]) > 0.945
    )
