"""MOEA-HV with gradients, and Jacobians in the contract of all algorithms."""

import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
import pytest

import moeahv_jax as mo

KEY = jax.random.key(0)
OPTIMUM = np.random.default_rng(0).uniform(0.2, 0.8, 300)


@jax.custom_jvp
def with_slopes_times(f, factor):
    return f


with_slopes_times.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))


def line(n_var, slopes=1.0, unit=1.0):
    """Its front is a line, on which 20 points can have an HV of 0.684 up to 1.1."""

    def objectives(x, p):
        f = jnp.stack([x[0], 1 - x[0]]) + ((x[1:] - OPTIMUM[1 : len(x)]) ** 2).sum()
        return with_slopes_times(f * p["units"], p["slopes"])

    params = {"units": np.array([1.0, unit]), "slopes": np.array(slopes, float)}
    return mo.Problem(objectives, mo.Real(np.zeros(n_var), 1), params=params)


def volumes(f, ref=1.1):
    return np.array([moocore.hypervolume(one, ref=ref) for one in np.asarray(f, float)])


@pytest.mark.slow
def test_it_solves_many_variables_in_any_units_and_counts_its_gradients():
    problems = [line(300), line(300, unit=1e6)]
    plain, scaled = mo.minimize(problems, mo.moea_hv_gradient(20), evaluations=4010, seeds=range(3))
    assert volumes(plain.f).min() > 0.68
    assert volumes(scaled.f / [1, 1e6]).min() > 0.68
    assert plain.evaluations.tolist() == [4010] * 3
    assert plain.gradient_evaluations.tolist() == [3990] * 3  # The first population has none.


@pytest.mark.slow
def test_it_keeps_up_with_moea_hv_plus_where_gradients_are_of_no_use():
    problems, options = (
        [line(8, k) for k in (0, np.nan, -1)],
        {"evaluations": 3000, "seeds": range(4)},
    )
    plus = volumes(mo.minimize(problems[0], mo.moea_hv_plus(20), **options).f).mean()
    for result in mo.minimize(problems, mo.moea_hv_gradient(20), **options):
        assert volumes(result.f).mean() > 0.98 * plus
        assert not result.failures.any()


@pytest.mark.slow
def test_noise_a_constraint_and_a_mixed_space_at_once():
    def clean(x):
        distance = jnp.mean((x["net"]["w"] - 1) ** 2) + jnp.log10(x["rate"] / 1e-3) ** 2
        return jnp.stack([x["t"], -(1 - x["t"])]) + jnp.array([1, -1]) * (distance + x["k"])

    weights = mo.Weights({"w": np.zeros(100)}, scale=0.3)
    space = {"net": weights, "rate": mo.Real(1e-6, 1, log=True), "t": mo.Real(0, 1)}
    problem = mo.Problem(
        lambda x, key: clean(x) + 0.01 * jax.random.normal(key, (2,)),
        space | {"k": mo.Integer(0, 3)},
        constraints=lambda x: 0.5 - x["t"],
        maximize=[False, True],
        noisy=True,
    )
    result = jax.jit(lambda key: mo.run(key, problem, mo.moea_hv_gradient(20), 300))(KEY)
    f = jax.vmap(lambda x: clean(x | {"net": weights.as_model(x["net"])}))(result.x)
    assert result.x["t"].min() >= 0.5
    assert volumes([np.asarray(f) * [1, -1]])[0] > 0.5  # The feasible front has 0.535.


class Descends(mo.Algorithm):
    """Each child is its parent, moved against the sum of all rows of the Jacobian."""

    needs_jacobian = handles_constraints = True

    def start(self, key, space, population):
        return jnp.zeros_like(population.x["x"])

    def propose(self, key, state):
        return state.x | {"x": state.x["x"] - state.memory}

    def survive(self, key, state, everyone, jacobian):
        assert jacobian["k"] is None
        return self.pop_size + jnp.arange(self.pop_size), jacobian["x"].sum(axis=1)


@pytest.mark.parametrize(("fuse", "vectorized"), [(False, False), (True, True)])
def test_a_users_algorithm_gets_the_gradients_of_minimised_objectives_and_violation(
    fuse, vectorized
):
    def objectives(v):
        a, b = v["x"][..., 0], v["x"][..., 1]
        return jnp.stack([a * b, v["k"] * jnp.sin(b)], axis=-1)

    problem = mo.Problem(
        objectives,
        {"x": mo.Real([-9, -9], 9), "k": mo.Integer(1, 3)},
        constraints=lambda v: 2 * v["x"][..., 0],
        maximize=[False, True],
        vectorized=vectorized,
    )
    x, k = np.array([[0.5, 1], [-0.5, 2]]), np.array([2, 3])
    options = {"initial": {"x": x, "k": k}, "generations": 2, "fuse": fuse}
    result = mo.minimize(problem, Descends(pop_size=2), **options)
    a, b = x.T
    expected = x - np.stack([b + 2 * (a > 0), a - k * np.cos(b)], axis=1)
    np.testing.assert_allclose(result.x["x"][0], expected, atol=1e-6)


def test_tell_names_a_missing_or_misshapen_jacobian():
    algorithm, space = mo.moea_hv_gradient(4), mo.Real([0] * 3, 1)
    x, f = np.zeros((4, 3)), np.zeros((4, 2))
    state = jax.eval_shape(algorithm.init, KEY, space, x, f)._replace(space=space)
    with pytest.raises(TypeError, match="pass jacobian="):
        algorithm.tell(KEY, state, x, f)
    with pytest.raises(ValueError, match=r"jacobian must have shape \(4, 2, 3\)"):
        algorithm.tell(KEY, state, x, f, jacobian=np.zeros((4, 3, 2)))


def halved_until_small(x):
    return jax.lax.while_loop(lambda x: x.max() > 0.1, lambda x: x / 2, x)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: mo.Problem(lambda x: x, mo.Real([0, 0], 1), host=True), "runs on the host"),
        (lambda: mo.Problem(halved_until_small, mo.Real([0, 0], 1)), "JAX cannot differentiate"),
        (lambda: mo.get_problem("zdt5"), "needs a Real space"),
    ],
)
def test_a_problem_without_gradients_is_refused(problem, message):
    with pytest.raises(ValueError, match=f"{message}.*moea_hv_plus"):
        mo.minimize(problem(), mo.moea_hv_gradient())


@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(1), 3, 0.5), optax.noisy_sgd(1, key=0), optax.adafactor(1)],
    ids=["lookahead", "noisy_sgd", "adafactor"],
)
def test_the_state_of_any_first_order_optimiser_is_plain_arrays(optimizer):
    algorithm, problem, x, f = (
        mo.moea_hv_gradient(4, optimizer),
        line(3),
        np.zeros((4, 3)),
        np.ones((4, 2)),
    )
    first = jax.eval_shape(algorithm.init, KEY, problem.space, x, f)
    tell = lambda state: algorithm.tell(KEY, state, x, f, jacobian=np.ones((4, 2, 3)))  # noqa: E731
    assert jax.tree.flatten(jax.eval_shape(tell, first)) == jax.tree.flatten(first)
    assert all(isinstance(leaf.dtype, np.dtype) for leaf in jax.tree.leaves(first))


def test_other_optimisers_are_refused():
    with pytest.raises(TypeError, match=r"such as optax\.adam"):
        mo.moea_hv_gradient(optimizer=optax.adam)
    with pytest.raises(TypeError, match="as a line search does"):
        mo.run(KEY, line(3), mo.moea_hv_gradient(4, optax.lbfgs()), 1)


@pytest.mark.slow
def test_a_run_with_a_users_optimiser_resumes_to_the_same_bits(tmp_path):
    problem, algorithm = line(50), mo.moea_hv_gradient(10, optax.sgd(1e-9, momentum=0.5))
    options = {"fuse": False, "checkpoint": tmp_path / "run.npz"}
    mo.minimize(problem, algorithm, generations=30, **options)
    resumed = mo.minimize(problem, algorithm, generations=100, **options)
    unbroken = mo.minimize(problem, algorithm, generations=100, fuse=False)
    chex.assert_trees_all_equal(*((r.x, r.gradient_evaluations) for r in (resumed, unbroken)))
    assert volumes(resumed.f)[0] > 0.6  # The tiny learning rate does not matter.
