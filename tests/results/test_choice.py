"""Choosing a point of a front, and drawing it."""

import jax
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.decomposition.asf import ASF

import moeahv_jax as mo
from tests.results.designs import SPACE, check_rows, solve
from tests.shared import Toy

T = np.linspace(0, 1, 101)
ARC = np.stack([np.cos(T * np.pi / 2), np.sin(T * np.pi / 2)], axis=1)
BENT = np.stack([T, np.interp(T, [0, 0.2, 1], [1, 0.4, 0])], axis=1)


@pytest.mark.parametrize(
    ("f", "row"), [(BENT, 20), (1 - ARC, 50), (ARC, 50), (np.stack([T, 1 - T], axis=1), 50)]
)
def test_the_knee_or_else_the_middle(f, row):
    assert mo.choose(f) == row


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sphere_of_either_curvature_gives_its_centre(sign):
    f = mo.get_problem("dtlz2").pareto_front()
    np.testing.assert_allclose(f[mo.choose(sign * f)], 3**-0.5, atol=0.03)


@pytest.mark.parametrize("weights", [[1, 1], [4, 1], [0.3, 0.7]])
@pytest.mark.parametrize("f", [ARC, BENT])
def test_weights_agree_with_pymoo(f, weights):
    assert mo.choose(f, weights) == ASF().do(f, 1 / np.array(weights)).argmin()


def test_a_target_gives_the_nearest_and_one_weight_the_best():
    assert mo.choose(ARC, target=2 * ARC[30]) == 30
    assert mo.choose([[1e-9, 1], [0, 2], [1, 0]], [1, 0]) == 1
    named = {"cost": BENT[:, 0], "grip": -BENT[:, 1]}
    assert mo.choose(named, target={"cost": 0.7}, maximize=["grip"]) == 70
    assert mo.choose(named, {"grip": 1}, maximize="grip") == 100


@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from(["knee", "weights", "target"]))
def test_units_signs_and_bad_rows_do_not_matter(seed, m, rule):
    rng = np.random.default_rng(seed)
    f = rng.integers(0, 6, (20, m)).astype(float)
    weights = rng.integers(1, 4, m) if rule == "weights" else None
    target = rng.integers(-2, 8, m) if rule == "target" else None
    row = mo.choose(f, weights, target)
    assert moocore.is_nondominated(f, keep_weakly=True)[row]
    up = rng.random(m) < 0.5
    unit, zero = 10 ** rng.uniform(-9, 9, m) * np.where(up, -1, 1), rng.normal(size=m)
    bad = [f[0] + 1e6, np.full(m, np.nan), np.full(m, -np.inf), f[0] - 9]
    other, mask = (np.vstack([f, bad]) + zero) * unit, np.arange(24) < 23
    target = None if target is None else (target + zero) * unit
    assert mo.choose(other, weights, target, up, mask=mask) == row


@pytest.mark.parametrize("options", [{}, {"weights": [1, 3, 2]}, {"target": [0.2, 0.9, 0.4]}])
def test_batches_and_traced_sets(options):
    f = np.random.default_rng(0).random((5, 30, 3), np.float32)
    rows = [mo.choose(one, maximize=True, **options) for one in f]
    assert mo.choose(f, maximize=True, **options).tolist() == rows
    traced = jax.jit(jax.vmap(lambda one: mo.choose(one, maximize=True, **options)))
    assert traced(np.concatenate([f, np.nan * f[:1]])).tolist() == [*rows, -1]


def test_one_point_and_a_constant_objective():
    assert mo.choose([[3, 3], [1, 2]]) == 1
    assert mo.choose(np.column_stack([BENT, np.full(101, 7)])) == 20


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (ARC, {"weights": [1, 1], "target": [0, 0]}, "not both"),
        (ARC, {"weights": [1, -1]}, "0 or more"),
        (ARC, {"weights": [0, 0]}, "not all 0"),
        (ARC, {"weights": [1, 1, 1]}, "each of 2 objectives"),
        (ARC, {"target": [np.nan, 1]}, "finite"),
        (ARC, {"target": {"mass": 1}}, "'mass'"),
        (ARC, {"target": {}}, "at least one"),
        (ARC[:0], {}, "no rows"),
        (ARC * np.nan, {}, "nothing to choose"),
        (T, {}, "a row for each point"),
    ],
)
def test_mistakes_are_named(f, options, message):
    with pytest.raises(ValueError, match=message):
        mo.choose(f, **options)


def test_a_result_gives_a_feasible_individual_with_its_aux():
    result = solve("host", generations=0, initial=[[1, 1, 0], [0.85, 1, 0]])
    grip, feasible = result.objectives["grip"], result.violation == 0
    assert grip.max() > grip[feasible].max()
    x, f = chosen = result.choose({"grip": 1}, run=None)
    assert chosen.objectives["grip"] == grip[feasible].max()
    check_rows(x, f, chosen.aux)
    star = mo.plot_front(result, run=None, mark=chosen).lines[-1]
    np.testing.assert_array_equal(np.ravel(star.get_data_3d()), f)
    assert mo.plot_parallel(result, mark=chosen).lines[-1].get_label() == "chosen"


def test_no_feasible_individual_is_no_choice():
    problem = mo.Problem(lambda x: x[:2], SPACE, constraints=lambda x: x + 1, host=True)
    with pytest.raises(ValueError, match="no feasible individual"):
        mo.minimize(problem, Toy(8), generations=0).choose()


@pytest.mark.parametrize("points", [BENT, BENT.tolist(), [BENT, ARC], {"a": BENT}, BENT[None]])
@pytest.mark.parametrize("mark", [20, BENT[20]])
def test_plain_arrays_are_drawn_and_marked(points, mark):
    ax = mo.plot_front(points, mark=mark)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), BENT)
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), BENT[20:21])


def test_a_wrong_mark_is_named():
    with pytest.raises(IndexError, match="no row 101"):
        mo.plot_front(BENT, mark=101)
    with pytest.raises(ValueError, match="2 objectives"):
        mo.plot_front(BENT, mark=[1, 2, 3])
