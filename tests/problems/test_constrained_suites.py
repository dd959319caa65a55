import jax
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem

import moeahv_jax as mo
from moeahv_jax._util.names import SUITE_OF

NAMES = [name for name, suite in SUITE_OF.items() if suite in ("mw", "dascmop", "constrained_dtlz")]
SCALED = [name for name in NAMES if "dtlz" in name] + ["mw4", "mw8", "mw14"]
CASES = [(name, {}) for name in [*NAMES, "inverted_dtlz1", "convex_dtlz2", "convex_dtlz4"]]
CASES += [(name, {"n_obj": 5, "n_var": 9}) for name in SCALED]
CASES += [(f"dascmop{1 + k % 9}", {"difficulty": k}) for k in range(1, 17)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), CASES)
def test_values_and_violations_match_pymoo(name, options, x64):
    ours = mo.get_problem(name, **options)
    if name.startswith("dascmop"):
        theirs = get_problem(name, options.get("difficulty", 8))
    else:
        theirs = get_problem("dtlz1^-1" if name == "inverted_dtlz1" else name, **options)
    np.testing.assert_array_equal([ours.space.lower, ours.space.upper], [theirs.xl, theirs.xu])
    rng = np.random.default_rng(0)
    x = rng.uniform(theirs.xl, theirs.xu, (150, theirs.n_var))
    # Most constraints act only near the front, to which a crude search leads.
    for width in np.geomspace(0.3, 1e-3, 60):
        step = width * rng.normal(size=x.shape) * (rng.random(x.shape) < 0.2)
        trial = np.clip(
            x + step * (np.arange(theirs.n_var) >= theirs.n_obj - 1)[None], 0, theirs.xu
        )
        better = theirs.evaluate(trial, return_values_of=["F"]) < theirs.evaluate(
            x, return_values_of=["F"]
        )
        x = np.where((better.any(axis=1) & (np.arange(150) < 400 * width**0.2))[:, None], trial, x)
    x[::3, theirs.n_obj - 1 :] = 0.5 + rng.normal(0, 1e-3, x[::3, theirs.n_obj - 1 :].shape)
    f, g = theirs.evaluate(x, return_values_of=["F", "G"])
    own_f, violation = jax.jit(lambda x: (ours.evaluate(x), ours.violation(x)))(x)
    np.testing.assert_allclose(own_f, f, 1e-9, 1e-11)
    np.testing.assert_allclose(violation, np.maximum(g, 0).sum(axis=1), 1e-7, 1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_a_front_is_a_front(name):
    front = mo.get_problem(name).pareto_front()
    assert len(front) > 100 and front.min() >= 0
    assert moocore.is_nondominated(front).all()


def test_searched_fronts_that_are_known_in_closed_form():
    line, planes, ellipsoids = (
        mo.get_problem(n).pareto_front() for n in ("mw2", "c3dtlz1", "c3dtlz4")
    )
    np.testing.assert_allclose(line.sum(axis=1), 1)
    np.testing.assert_allclose(planes.sum(axis=1) + planes.min(axis=1), 1, 1e-8)
    squares = ellipsoids**2
    np.testing.assert_allclose(squares.sum(axis=1) - 0.75 * squares.max(axis=1), 1, 1e-8)
    a, b = mo.get_problem("dascmop1", difficulty=6).pareto_front().T - 0.5
    np.testing.assert_allclose(b, 1 - a**2, atol=1e-8)
    assert mo.get_problem("DAS-CMOP1") is mo.get_problem("dascmop1")
