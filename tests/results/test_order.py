"""Values keep their meaning when names, rows or columns come in another order."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from tests.shared import NSGA2, SQUARE, Toy

KEY = jax.random.key(0)


def written(x):
    return {"mass": x[0], "cost": 2 + x[0] + x[1]}


inner = jax.jit(written)
SORTING = {
    "jit": lambda x: inner(x),
    "cond": lambda x: jax.lax.cond(x[0] > 0, written, written, x),
    "tree": lambda x: jax.tree.map(jnp.sum, jax.vmap(written)(x[None])),
}


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("function", SORTING.values(), ids=SORTING)
def test_flags_for_keys_that_jax_has_sorted_are_refused(function, host):
    with pytest.raises(ValueError, match=r"JAX sorts the keys.*maximize=\['cost'\]"):
        mo.Problem(function, SQUARE, maximize=[True, False], host=host).evaluate([0.5, 0.5])


@pytest.mark.parametrize("host", [False, True])
def test_points_for_such_keys_go_by_name(host, tmp_path):
    problem = mo.Problem(SORTING["jit"], SQUARE, maximize=["mass"], host=host)
    ref = {"mass": 0, "cost": 5}
    options = {"history": True, "ref": ref, "checkpoint": tmp_path / "state"}
    mo.minimize(problem, NSGA2, generations=3, **options)
    mo.minimize(problem, NSGA2, generations=5, **options).save(tmp_path / "result")
    result = mo.load(tmp_path / "result")
    expected = mo.hypervolume(result.f, [5, 0], maximize=[False, True])
    np.testing.assert_allclose(mo.score(problem, result, ref).hv, expected, 1e-6)
    np.testing.assert_allclose(result.history.hv[:, -1], expected, 1e-6)
    for given in (ref, None):
        study = mo.compare(problem, NSGA2, evaluations=60, seeds=[0], ref=given)
        assert study.scores["<lambda>", "nsga2"].hv == pytest.approx(
            expected, 1 if not given else 1e-6
        )
    for call in (lambda: mo.score(problem, result, [0, 5]), lambda: result.choose([1, 3])):
        with pytest.raises(ValueError, match="by name"):
            call()
    with pytest.raises(ValueError, match="lacks 'cost'"):
        mo.score(problem, result, {"mass": 0})


def test_keys_that_are_written_in_order_take_flags():
    for function in (lambda x: {"cost": x[0], "mass": x[1]}, inner, written):
        assert mo.Problem(function, SQUARE, maximize=[True, False]).maximize == (True, False)


@pytest.mark.parametrize("count", [3, 10])
def test_a_front_as_initial_is_matched_by_name(count):
    def swapped(x):
        return {"cost": 2 + x[0] + x[1], "mass": x[0]}

    x = np.linspace([0, 0], [1, 0], count)
    old = mo.Problem(written, SQUARE, maximize=["mass"], host=True)
    front = mo.minimize(old, Toy(count), initial=x, generations=0).front()
    new = mo.Problem(swapped, SQUARE, maximize=[False, True], host=True)
    result = mo.minimize(new, NSGA2, initial=front, generations=2)
    assert (result.objective_names, result.evaluations) == (("cost", "mass"), 30 - count)
    np.testing.assert_array_equal(result.f, new.evaluate(result.x))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gde3", "smpso", "moea_hv_es"])
def test_tell_takes_the_children_in_any_order(name):
    algorithm, rng = getattr(mo, name)(10), np.random.default_rng(0)
    state = algorithm.init(KEY, SQUARE, x := SQUARE.sample(KEY, 10), x)
    for key in jax.random.split(KEY, 3):
        x, order = np.array(algorithm.ask(key, state), float), rng.permutation(10)
        x[(x[:, None] == x).all(axis=2).sum(axis=1).argmin()] = 0.25  # The user has changed one.
        shuffled = algorithm.tell(key, state, x[order], x[order] ** 2, x[order, 0] > 0.5)
        state = jax.jit(algorithm.tell)(key, state, x, x**2, x[:, 0] > 0.5)
        chex.assert_trees_all_close(shuffled, state, atol=1e-6)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("n_obj", [None, 2])
def test_columns_from_a_vectorized_host_function_are_refused_for_any_stack(size, n_obj):
    x, options = np.random.default_rng(0).random((size, 2)), {"host": True, "vectorized": True}
    for function in (lambda x: x, list):
        np.testing.assert_array_equal(
            mo.Problem(function, SQUARE, n_obj=n_obj, **options).evaluate(x), x
        )
    for function in (np.transpose, lambda x: list(x.T)):
        with pytest.raises(ValueError, match=r"stack\(columns"):
            mo.Problem(function, SQUARE, n_obj=n_obj, **options).evaluate(x)
    if not n_obj:
        with pytest.raises(ValueError, match="a row for each"):
            mo.Problem(lambda x: x, SQUARE, constraints=np.transpose, **options).violation(x)


@pytest.mark.parametrize("far", [1e8, 1e16, 1e30, 1e300])
def test_a_far_target_picks_the_nearest_row(far):
    f = np.array([[0, 1], [0.5, 0.5], [1, 0]])
    assert (mo.choose(f, target={"f1": far}), mo.choose(f, target=[-far, 0.4])) == (2, 0)
    assert mo.choose(f, target=[far, 2 * far]) == 0
    if far < 1e38:
        assert jax.jit(lambda f: mo.choose(f, target={"f1": far}))(f) == 2
