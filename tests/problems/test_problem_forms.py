"""The forms that a problem may take, in JAX and on the host."""

import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.problems import get_problem
from scipy import stats

import moeahv_jax as mo
from moeahv_jax import operators as op
from moeahv_jax.algorithms.catalog import ALGORITHMS
from tests.shared import NSGA2, SQUARE

KEY = jax.random.key(0)
RUNS = {"evaluations": 203, "seeds": [0, 1]}
each_place = pytest.mark.parametrize("host", [False, True], ids=["jax", "host"])


def line(x):
    """Of one candidate or of a stack. It is exact, so that all forms make the same runs."""
    return x[..., ::-1] * np.array([[1, -1]] if x.ndim > 1 else [1, -1]).astype(x.dtype)


def limit(x):
    return x[..., 0] - x[..., 1]


@each_place
def test_every_form_of_one_problem_makes_the_same_runs(host):
    calls = []

    def both(x):
        calls.append(x.shape)
        return line(x), [limit(x)]

    forms = [
        mo.Problem(line, SQUARE, constraints=limit, host=host),
        mo.Problem(line, SQUARE, constraints=limit, host=host, vectorized=True),
        mo.Problem(both, SQUARE, has_constraints=True, host=host),
        mo.Problem(both, SQUARE, has_constraints=True, host=host, vectorized=True),
    ]
    first, *others = mo.minimize(forms, NSGA2, **RUNS)
    for result in others:
        chex.assert_trees_all_close((result.x, result.f), (first.x, first.f), atol=1e-6)
    assert (limit(first.x) <= 0).all()
    assert [float(problem.violation([0.75, 0.25])) for problem in forms] == [0.5] * 4
    if host:
        assert (calls.count((2,)), calls.count((20, 2)), calls.count((6, 2))) == (407, 20, 1)


@each_place
def test_equalities_hold_within_their_tolerance(host):
    options = {"equalities": lambda x: [x.sum() - 1], "equality_tolerance": 0.01, "host": host}
    problem = mo.Problem(lambda x: x, SQUARE, constraints=lambda x: x[0] - 0.9, **options)
    found = problem.violation([[0.5, 0.505], [0.2, 0.2], [1, 1]])
    np.testing.assert_allclose(found, [0, 0.59, 1.09], atol=1e-6)


@pytest.mark.slow
@each_place
def test_only_repaired_candidates_are_evaluated_and_kept(host, tmp_path):
    def strict(x):
        return x + (jnp if not host else np).where(abs(x.sum() - 1) < 1e-5, 0, np.nan)

    problem = mo.Problem(
        strict, mo.Real([0, 0], 1), repair=lambda x: (x + 1 - x[::-1]) / 2, host=host
    )
    wider = mo.Problem(lambda x: x[:2], mo.Real([0] * 3, 1), host=host)  # The first is padded.
    for options in ({}, {"initial": [[0.9, 0.7]], "evaluations": 10}):
        chosen = [problem] if options else [problem, wider]
        result = mo.minimize(chosen, NSGA2, archive=5, **RUNS | options)[0]
        assert not result.failures.any()
        np.testing.assert_array_equal(result.x, result.f)
    np.testing.assert_allclose(result.x[:, 0], [[0.6, 0.4]] * 2, 1e-6)


def test_a_repair_that_leaves_the_space_is_not_passed_over():
    options = {"objectives": lambda x: x[:2], "space": mo.Permutation(3), "repair": lambda x: 0 * x}
    assert np.isnan(mo.Problem(**options).evaluate([0, 1, 2])).all()
    with pytest.raises(ValueError, match="not in the space"):
        mo.Problem(**options, host=True).evaluate([0, 1, 2])


def shaken(x, *, key):
    return x + jax.random.uniform(key, x.shape)


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True], ids=["single", "stack"])
def test_noise_is_fresh_repeatable_and_the_same_everywhere(vectorized, tmp_path):
    point, results, lucky = mo.Real([0, 0], 0), [], {"generations": 9, "final_draws": 0}
    for host in (False, True):
        problem = mo.Problem(shaken, point, noisy=True, vectorized=vectorized, host=host)
        options = {"seeds": [0, 1], "checkpoint": tmp_path / f"{host}.npz"}
        first = mo.minimize(problem, NSGA2, generations=0, **options)
        assert len(np.unique(first.f)) == 40
        results.append(mo.minimize(problem, NSGA2, **lucky, **options).f)
        results.append(mo.minimize(problem, NSGA2, seeds=[1, 0], **lucky).f[::-1])
    for values in results[1:]:
        np.testing.assert_array_equal(values, results[0])
    assert results[0].sum(axis=-1).mean() < 0.5  # Only new draws can do better than the first.
    problem = mo.Problem(shaken, point, noisy=True, vectorized=vectorized)
    np.testing.assert_array_equal(
        mo.run(jax.random.key(1), problem, NSGA2, **lucky).f, results[0][1]
    )
    draws = problem.evaluate(np.zeros((2000, 2)), key=KEY)
    assert stats.kstest(np.ravel(draws), "uniform").pvalue > 1e-3


def test_subsets_are_uniform_and_keep_their_size():
    space = mo.Subset(5, 2)
    a, b = (space.sample(jax.random.key(seed), 5000) for seed in (0, 1))
    assert stats.chisquare(np.unique(a, axis=0, return_counts=True)[1]).pvalue > 1e-3
    assert len(np.unique(a, axis=0)) == 10
    child = op.sbx()(KEY, a, b, space)
    mutant = op.polynomial_mutation()(KEY, child, space)
    assert set(np.sum([a, child, mutant], axis=2).ravel()) == {2}
    assert ((a & b) <= child).all() and (child <= (a | b)).all() and (child != a).any()
    assert (mutant != child).sum(axis=1).mean() == pytest.approx(1, abs=0.05)
    for k in (0, 5):
        x = mo.Subset(5, k).sample(KEY, 3)
        assert op.polynomial_mutation(prob=1)(KEY, x, mo.Subset(5, k)).sum() == 3 * k


@pytest.mark.parametrize("name", ["moea_hv_plus", "gde3", "smpso", "mo_cma_es"])
@pytest.mark.slow
def test_a_log_scale_varies_as_its_logarithm_does(name, x64):
    algorithm, u = ALGORITHMS[name](pop_size=20), np.random.default_rng(0).random((20, 3))
    children = []
    for space, x in (
        (mo.Real([-9] * 3, 1), 10 * u - 9),
        (mo.Real([1e-9] * 3, 10, log=True), 10 ** (10 * u - 9)),
    ):
        state = algorithm.init(KEY, space, x, u[:, :2])
        children.append((space.sample(KEY, 5), algorithm.ask(KEY, state)))
    chex.assert_trees_all_close(children[0], jax.tree.map(np.log10, children[1]), atol=1e-9)


@pytest.mark.parametrize("vectorized", [False, True], ids=["single", "stack"])
def test_skipping_spares_calls_and_changes_no_run(vectorized, tmp_path):
    calls = []

    def simulate(x):
        calls.extend(np.atleast_2d(x))
        return line(x)

    options = {"constraints": limit, "host": True, "vectorized": vectorized}
    problem = mo.Problem(simulate, SQUARE, skip_infeasible=True, version="1", **options)
    first = mo.minimize(problem, NSGA2, generations=0, seeds=[0, 1], checkpoint=tmp_path / "run")
    assert (np.isnan(first.f).all(axis=-1) == (first.violation > 0)).all() and first.violation.any()
    result = mo.minimize(problem, NSGA2, checkpoint=tmp_path / "run", **RUNS)
    assert result.objective_calls.sum() == len(calls) < result.evaluations.sum() == 406
    assert (limit(np.array(calls)) <= 0).all() and not result.failures.any()
    np.testing.assert_array_equal(
        result.x, mo.minimize(mo.Problem(line, SQUARE, **options), NSGA2, **RUNS).x
    )
    result.save(tmp_path / "result")
    assert mo.load(tmp_path / "result").objective_calls.sum() == len(calls)
    warm = mo.minimize(problem, NSGA2, initial=first, generations=0, seeds=[0, 1])
    np.testing.assert_array_equal(warm.violation, first.violation)


@pytest.mark.parametrize("vectorized", [False, True], ids=["single", "stack"])
def test_a_discrete_candidate_is_simulated_once_even_across_a_resume(vectorized, tmp_path):
    calls = []

    def simulate(x):
        calls.extend(map(tuple, np.atleast_2d(x)))
        return line(x)

    options = {"space": mo.Integer([0, 0], 9), "host": True, "vectorized": vectorized}
    options["version"] = "1"
    problem, path = mo.Problem(simulate, memoize=True, **options), tmp_path / "run"
    mo.minimize(problem, NSGA2, generations=5, seeds=[0, 1], checkpoint=path)
    result = mo.minimize(problem, NSGA2, checkpoint=path, **RUNS)
    assert result.objective_calls.sum() == len(calls) == len(set(calls)) < 100
    calls.clear()
    plain = mo.minimize(mo.Problem(simulate, **options), NSGA2, **RUNS)
    assert (len(calls), plain.objective_calls) == (406, None)
    chex.assert_trees_all_equal((result.x, result.f), (plain.x, plain.f))


def test_stated_objectives_do_not_make_a_candidate_feasible():
    tnk = mo.from_pymoo(get_problem("tnk"))
    result = mo.minimize(tnk, NSGA2, initial=(np.full((10, 2), 0.1),) * 2, generations=0)
    assert result.violation.all()


@each_place
def test_a_callback_watches_and_stops_and_changes_nothing(host, tmp_path):
    problem, seen = mo.Problem(line, SQUARE, host=host), []

    def watch(result):
        seen.append(result)
        return len(seen) == 3

    options = {"checkpoint": tmp_path / "run", **RUNS}
    stopped = mo.minimize([problem], NSGA2, callback=watch, callback_every=4, **options)[0]
    assert [result.evaluations.tolist() for (result,) in seen] == [[50] * 2, [90] * 2, [130] * 2]
    np.testing.assert_array_equal(stopped.x, seen[2][0].x)
    np.testing.assert_array_equal(
        seen[0][0].x, mo.minimize(problem, NSGA2, generations=4, seeds=[0, 1]).x
    )
    resumed = mo.minimize([problem], NSGA2, callback=seen.append, **options)[0]
    assert len(seen) == 3 + 7
    np.testing.assert_array_equal(resumed.x, mo.minimize(problem, NSGA2, **RUNS).x)


def test_a_data_frame(monkeypatch):
    x = {"on": np.array([[[True], [False]]]), "n": np.array([[3, 4]])}
    f, violation = np.array([[[0.5, 2], [1, 1]]]), np.array([[0, 0.25]])
    result = mo.Result(x, f, violation, [2], [0], "p", "a", (False, False), seeds=np.array([7]))
    frame = result.to_pandas()
    assert frame.iloc[1].to_dict() == {
        "seed": 7,
        "x.n": 4,
        "x.on1": False,
        "f1": 1,
        "f2": 1,
        "violation": 0.25,
    }
    assert (frame["x.on1"].dtype, len(result.to_pandas(front=True))) == (bool, 1)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas"):
        result.to_pandas()


@each_place
@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: x[:, :2], {}, "vectorized=True"),
        (lambda x: x.sum(axis=1), {}, "vectorized=True"),
        (lambda x: [x[:, 0], x[:, 1]], {"vectorized": True}, r"stack\(columns"),
        (line, {"vectorized": True, "constraints": lambda x: x.sum()}, "a row for each"),
        (lambda x: (x, x[0]), {}, "has_constraints=True"),
        (lambda x: (x, x), {}, "has_constraints=True"),
        (line, {"has_constraints": True}, "must return a pair"),
        (lambda x: (x, x[0] < 1), {"has_constraints": True}, "True or False"),
        (line, {"equalities": lambda x: x[0] == 1}, r"for x\[0\] == 0.3"),
        (line, {"noisy": True}, "must take an argument `key`"),
        (shaken, {"noisy": True}, "is noisy, so pass key="),
        (line, {"repair": lambda x: x[0]}, "repair must return a candidate"),
        (line, {"skip_infeasible": True}, "skip_infeasible needs"),
    ],
)
def test_mistakes_are_named(function, options, message, host):
    with pytest.raises((ValueError, TypeError), match=message):
        mo.Problem(function, SQUARE, host=host, **options).evaluate(np.zeros((4, 2)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mo.Subset(3, 4), "k is limited to 3"),
        (lambda: mo.Real(0, 1, log=True), "must be positive"),
        (lambda: mo.Real([1, 1], 2, log=[True, False]), "use a dict"),
        (lambda: mo.hv_ascent(mo.Problem(shaken, SQUARE, noisy=True), np.eye(2), 2), "no noisy"),
        (lambda: mo.minimize(mo.Problem(line, SQUARE), NSGA2, callback=1), "must be a function"),
        (lambda: mo.minimize(mo.Problem(line, SQUARE), NSGA2, callback_every=0), "at least 1"),
    ],
)
def test_what_does_not_go_together_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(("draws", "words"), [(None, "32 fresh draw"), (0, "single draws")])
def test_a_noisy_result_says_what_its_values_are(draws, words, tmp_path):
    problem = mo.Problem(shaken, SQUARE, noisy=True)
    noisy = mo.minimize(problem, NSGA2, generations=0, final_draws=draws)
    noisy.save(tmp_path / "result")
    for text in (repr(noisy), noisy._repr_html_(), repr(mo.load(tmp_path / "result"))):
        assert words in text
    assert "draws" not in repr(mo.minimize(mo.Problem(line, SQUARE), NSGA2, generations=0))
