import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy import stats

import moeahv_jax as mo
from moeahv_jax.algorithms.surrogate.features import Features
from moeahv_jax.algorithms.surrogate.gaussian_process import EXACT, Fit, Observations, Posterior
from moeahv_jax.algorithms.surrogate.models import CAPACITY
from moeahv_jax.problems.spaces import as_space
from tests.algorithms import test_hard_problems as hard

KEY = jax.random.key(0)


def matern(a, b, lengths):
    r = np.sqrt(5 * (((a[:, None] - b[None]) / lengths) ** 2).sum(axis=2))
    return (1 + r + r**2 / 3) * np.exp(-r)


def test_the_process_has_the_textbook_posterior_and_climbs_its_likelihood(x64):
    rng, features = np.random.default_rng(0), Features.of(mo.Real([0, 0], 1))
    rows, new, values = rng.random((12, 2)), rng.random((5, 2)), rng.normal(size=12)
    logs, gaps = np.log([0.2, 0.7, 1.3, 0.05]), features.squared_gaps(rows, rows)
    posterior = Posterior.of(logs, gaps, Observations(values, EXACT * (np.arange(12) < 9)))
    rows, left = rows[:9], values[:9] - float(posterior.mean)

    def covariances(logs):
        *lengths, variance, noise = np.exp(logs)
        return variance * (matern(rows, rows, lengths) + (noise + 1e-6) * np.eye(9))

    across = 1.3 * matern(new, rows, [0.2, 0.7])
    solved = np.linalg.solve(covariances(logs), across.T).T
    mean, std = posterior.predict(features.squared_gaps(new, np.vstack([rows, np.ones((3, 2))])))
    np.testing.assert_allclose(mean, posterior.mean + solved @ left)
    np.testing.assert_allclose(std**2, 1.3 - (solved * across).sum(axis=1))

    def log_density(logs):
        prior = stats.norm(np.array(Fit.prior(2).logs), [1, 1, 1.5, 3]).logpdf(logs).sum()
        return stats.multivariate_normal(cov=covariances(logs)).logpdf(left) + prior

    slopes = [(log_density(logs + h) - log_density(logs - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    fit = posterior.refined(Fit.prior(2)._replace(logs=logs), gaps)
    np.testing.assert_allclose(2 * fit.momentum, slopes, rtol=1e-5)


def test_features_give_back_every_kind_of_variable():
    space = {"a": mo.Real(1e-3, [1, 10], log=True), "b": mo.Integer(1, 900, log=True)}
    space = as_space(space | {"c": mo.Choice(4, shape=(2, 2)), "d": mo.Binary(3)})
    features, x = Features.of(space), space.sample(KEY, 50)
    rows = features.encode(x)
    assert rows.shape == (50, 10) and 0 <= rows.min() < rows.max() <= 1
    for name, part in features.decode(rows).items():
        np.testing.assert_allclose(part, x[name], rtol=1e-5)
    options = x["c"][:, 0, 0]
    np.testing.assert_array_equal(
        features.squared_gaps(rows, rows)[3] > 0, options[:, None] != options[None]
    )


@pytest.mark.parametrize(
    "space", [mo.Permutation(3), mo.Subset(4, 2), mo.Weights(np.ones(3)), mo.Binary(101)]
)
def test_other_spaces_are_refused_and_not_recommended(space):
    problem = mo.Problem(lambda x: x[:2], space, host=True)
    with pytest.raises(ValueError, match="moea_hv_plus takes any space"):
        mo.minimize(problem, mo.moea_hv_surrogate(), evaluations=50)
    assert mo.recommend(problem, 50).name != "moea_hv_surrogate"


@pytest.mark.slow
@pytest.mark.optimised
def test_the_hard_problems_on_a_small_budget():
    problems = [hard.problem(**changes) for changes in hard.CASES.values()]
    found = mo.minimize(problems, mo.moea_hv_surrogate(), evaluations=40)
    results = dict(zip(hard.CASES, found, strict=True))

    def volume(case, scale=(1, 1), shift=0):
        return moocore.hypervolume((results[case].front().f * [1, -1] - shift) / scale, ref=1.1)

    # The whole front has 0.71, and 40 random candidates have about 0.55.
    assert min(volume("plain"), volume("shifted", shift=-1000), volume("scaled", (1, 1e4))) > 0.66
    for case in ("nan", "minus infinity", "nan constraint"):
        assert volume(case) > 0.57 and 0 < results[case].failures < 15
    assert 0.6 <= results["constrained"].front().x[:, 0].min() < 0.63
    assert results["infeasible"].violation.min() < 1.01
    assert results["always failing"].failures == 40
    assert results["one best point"].front().f[:, 0].min() < 0.01
    for case, result in results.items():
        x = result.evaluated.x[0]
        assert np.isfinite(x).all()
        assert len(np.unique(x, axis=0)) == (1 if case == "a single candidate" else 40)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_simulator_is_never_asked_twice_and_no_design_is_lost(tmp_path):
    calls, prices = [], {"steel": 0, "oak": 0.5, "glass": 0.25}

    def simulate(x):
        calls.append((x["size"], x["kind"]))
        cost = x["size"] + prices[x["kind"]]
        return {"cost": cost, "sag": 20 - cost + 5 * (x["kind"] == "glass")}

    space = {"size": mo.Integer(1, 16), "kind": mo.Choice(list(prices))}
    with ThreadPoolExecutor(2) as pool:
        problem = mo.Problem(simulate, space, host=True, executor=pool, version="1")
        options = {"checkpoint": tmp_path / "run.npz", "seeds": [3]}
        mo.minimize(problem, evaluations=20, **options)
        first = mo.minimize(problem, evaluations=30, **options)
        second = mo.minimize(problem, evaluations=18, initial=first)
    assert first.algorithm == second.algorithm == "moea_hv_surrogate"
    assert sorted(calls) == sorted(itertools.product(range(1, 17), prices))
    for result, count in ((first, 30), (second, 48)):
        best = moocore.filter_dominated(
            np.array([list(simulate({"size": s, "kind": k}).values()) for s, k in calls[:count]])
        )
        assert len(best) > 10 and sorted(best.tolist()) == result.front().f.tolist()
        assert mo.score(problem, result, 30).hv == pytest.approx(moocore.hypervolume(best, ref=30))
    assert second.choose(target={"cost": 1}).x == {"size": 1, "kind": "steel"}


@pytest.mark.slow
@pytest.mark.optimised
def test_history_and_patience_follow_the_whole_front():
    problem = mo.Problem(lambda x: [x[0], 1 - x[0] + x[1]], mo.Real([0, 0], 1))
    algorithm, options = mo.moea_hv_surrogate(4), {"history": True, "ref": 2}
    # The four individuals stop improving at once, and the front does not.
    result = mo.minimize(problem, algorithm, evaluations=32, patience=1, **options)[0]
    assert result.evaluations == 32
    expected = [moocore.hypervolume(result.evaluated.f[:n], ref=2) for n in range(4, 33, 4)]
    np.testing.assert_allclose(result.history.hv, expected, 1e-5)
    assert expected[-1] > 1.01 * moocore.hypervolume(result.f, ref=2)
    pure = mo.run(KEY, problem, algorithm, 7, **options)
    assert float(pure.history.hv[-1]) == pytest.approx(mo.score(problem, pure, 2).hv, 1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_vmapped_seeds_go_on_past_the_capacity_in_five_objectives():
    problem, algorithm = mo.get_problem("dtlz2", n_obj=5, n_var=6), mo.moea_hv_surrogate(batch=2)

    def children(key):
        def step(state, key):
            x = algorithm.ask(key, state)
            return algorithm.tell(key, state, x, problem.evaluate(x)), x

        x = problem.space.sample(key, CAPACITY + 20)
        state = algorithm.init(key, problem.space, x, problem.evaluate(x))
        return jax.lax.scan(step, state, jax.random.split(key, 5))[1].reshape(10, 6)

    x = jax.jit(jax.vmap(children))(jax.random.split(KEY, 2)).reshape(20, 6)
    assert len(np.unique(x, axis=0)) == 20
    # A random candidate lies a sixth beyond the front.
    assert jnp.median(jnp.linalg.norm(problem.evaluate(x), axis=1)) < 1.1
