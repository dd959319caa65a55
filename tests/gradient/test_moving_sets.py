import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import moeahv_jax as mo
from tests.shared import Toy


def best_volume(curve):
    """Of 20 points on a curve, by SciPy."""

    def loss(t):
        return -moocore.hypervolume(np.stack(curve(t), axis=1), ref=[1.1, 1.1])

    return -minimize(loss, np.linspace(0.02, 0.98, 20), bounds=[(0, 1)] * 20, tol=1e-14).fun


def volumes(problem, x, ref=1.1):
    sets = np.array(jax.jit(problem.evaluate)(x))
    return np.array([moocore.hypervolume(f, ref=[ref] * problem.n_obj) for f in sets])


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "precision", "curve"),
    [
        ("zdt1", "float32", lambda t: (t**2, 1 - t)),
        ("dtlz2", "float64", lambda t: (np.sin(t * np.pi / 2), np.cos(t * np.pi / 2))),
    ],
    indirect=["precision"],
)
@pytest.mark.slow
def test_ascent_from_random_points_nears_the_best_set(name, curve, precision):
    problem = mo.get_problem(name, n_obj=2)
    x = np.random.default_rng(0).random((12, 20, problem.n_var))
    x[0, :, 0], x[1] = 0, x[1, 0]  # On ZDT1's infinite slope; all copies of one.
    moved = np.asarray(mo.hv_ascent(problem, x, [1.1, 1.1], steps=2000))
    assert moved.shape == x.shape
    assert 0 <= moved.min() <= moved.max() <= 1
    assert volumes(problem, moved).min() > 0.995 * best_volume(curve)


def test_a_wild_optimiser_never_makes_a_set_worse_under_jit_and_vmap():
    problem = mo.get_problem("zdt1", n_var=3)
    x = np.zeros((2, 5, 3), np.float32)
    x[..., 0], x[1, :, 1] = np.linspace(0.05, 0.9, 5), 0.5
    wild = jax.jit(
        jax.vmap(lambda x: mo.hv_ascent(problem, x, 1.1, steps=20, optimizer=optax.sgd(1e4)))
    )
    moved = wild(x)
    np.testing.assert_array_equal(moved[0], x[0])
    assert volumes(problem, moved)[1] >= volumes(problem, x)[1]


@pytest.mark.slow
def test_polishing_a_result_counts_gradients_apart_and_keeps_constraints(tmp_path):
    def objectives(x):
        return jnp.stack([x[0], x[0] - x[1]])

    options = {"constraints": lambda x: 0.3 - x[0], "maximize": [False, True]}
    problem = mo.Problem(objectives, mo.Real([0, 0], [1, 1]), **options)
    rough = mo.minimize(problem, mo.nsga3(10), generations=5, seeds=[0, 1])
    mo.hv_ascent(problem, rough, [2, -1], steps=300).save(tmp_path / "polished.npz")
    polished = mo.load(tmp_path / "polished.npz")
    assert polished.evaluations.tolist() == [60, 60]
    assert polished.gradient_evaluations.tolist() == [3010, 3010]
    assert (mo.score(problem, polished, [2, -1]).hv > mo.score(problem, rough, [2, -1]).hv).all()
    np.testing.assert_allclose(polished.f, problem.evaluate(polished.x), atol=1e-6)
    assert polished.front().x[:, 0].min() >= 0.3


def test_newton_converges_quadratically_to_even_spacing_on_a_linear_front(x64):
    def objectives(x):
        t = x[0] + x[0] ** 2
        return jnp.stack([t, 1 - t]) + jnp.cosh(x[1]) - 1

    problem = mo.Problem(objectives, mo.Real([0, -1], [1, 1]))
    optimum = np.stack([np.sqrt(0.25 + np.arange(1, 6) / 6) - 0.5, np.zeros(5)], axis=1)
    x = optimum + np.random.default_rng(0).uniform(-0.03, 0.03, (5, 2))
    errors = [np.abs(mo.hv_newton(problem, x, [1, 1], steps=k) - optimum).max() for k in range(6)]
    assert errors[-1] < 1e-14
    assert all(later < max(20 * earlier**2, 1e-14) for earlier, later in itertools.pairwise(errors))
    assert errors[2] > 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zdt1", "dtlz2"])
def test_newton_from_far_away_rises_and_stays_in_bounds(name):
    problem = mo.get_problem(name, n_var=4)
    x = np.random.default_rng(0).random((3, 6, 4))
    x[0, 0, 0] = 0
    path = [np.asarray(mo.hv_newton(problem, x, 7, steps=k)) for k in (0, 1, 2, 25)]
    assert (np.diff([volumes(problem, x, 7) for x in path], axis=0) > 0).all()
    assert 0 <= path[-1].min() <= path[-1].max() <= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mo.hv_ascent(mo.get_problem("zdt5"), np.zeros((3, 80)), 1), "Real space"),
        (lambda: mo.hv_ascent(mo.get_problem("zdt1"), np.zeros(30), 1), "a set of candidates"),
        (lambda: mo.hv_ascent(mo.get_problem("zdt1"), np.full((2, 30), 2), 1), "out of bounds"),
        (
            lambda: mo.hv_ascent(
                mo.get_problem("zdt1"), np.zeros((2, 30)), 1, optimizer=optax.adam
            ),
            "optax.adam",
        ),
        (lambda: mo.hv_newton(mo.get_problem("zdt1"), np.zeros((200, 30)), 1), "limited to 3,000"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.lookahead(optax.adam(0.02), 3, 0.5),
        lambda: optax.contrib.sophia(0.02),
        lambda: optax.contrib.sam(optax.adam(0.02), optax.sgd(0.01)),
        lambda: optax.contrib.sam(optax.adam(0.02), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["lookahead", "sophia", "sam", "opaque sam"],
)
def test_optimisers_that_want_more_than_a_gradient(make):
    problem = mo.Problem(lambda x: [x[0], 1 - x[0] + x[1] ** 2], mo.Real([0, 0], 1))
    x = mo.hv_ascent(problem, [[0.3, 0.9], [0.6, 0.9]], 2, steps=100, optimizer=make())
    assert np.max(x[:, 1]) < 0.5


def bowls(x):
    return jnp.stack([jnp.mean(x**2), jnp.mean((x - 1) ** 2)])


@pytest.mark.slow
def test_ascent_does_not_depend_on_the_units_of_the_objectives():
    x, found = np.random.default_rng(0).uniform(-2, 2, (10, 30)), []
    for units in np.array([[1, 1], [2**-9, 2**14], [1, 1e4]], float):
        problem = mo.Problem(lambda x, p: bowls(x) * p, mo.Real([-2] * 30, 2), params=units)
        found.append(mo.hv_ascent(problem, x, units, steps=600))
    np.testing.assert_array_equal(found[0], found[1])  # Powers of two change no rounding.
    assert moocore.hypervolume(jax.vmap(bowls)(found[2]), ref=1) > 0.795  # At best 0.801.


@pytest.mark.slow
def test_a_result_far_from_the_front_moves_as_its_points_do_in_a_dict_with_weights():
    space = {"t": mo.Real(0, 1), "net": mo.Weights({"w": np.zeros((2, 2))})}

    def objectives(x):
        return jnp.stack([x["t"], 1 - x["t"]]) + jnp.sum((x["net"]["w"] - 0.4) ** 2)

    problem = mo.Problem(objectives, space)
    rough = mo.minimize(problem, Toy(5), generations=0, archive=8)
    polished = mo.hv_ascent(problem, rough, 1.0, steps=300)
    np.testing.assert_array_equal(
        polished.x["net"], mo.hv_ascent(problem, rough.x, 1.0, steps=300)["net"]
    )
    np.testing.assert_allclose(polished.x["net"], 0.4, atol=0.05)
    best = mo.hv_newton(problem, polished.x, 1.0)
    np.testing.assert_allclose(np.sort(best["t"][0]), np.arange(1, 6) / 6, atol=1e-4)
