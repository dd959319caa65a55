"""`record=True` keeps every evaluation."""

import chex
import numpy as np
import pytest

import moeahv_jax as mo
from tests.results.designs import KINDS, check_result, design, simulate, solve


def test_it_holds_what_the_function_was_given_in_that_order():
    given = []
    problem = design("host", lambda x: given.append(x) or simulate(x), memoize=False)
    result = solve("host", problem, seeds=[3], evaluations=43, record=True)
    np.testing.assert_allclose(result.evaluated.x[0], given, 1e-6)
    np.testing.assert_allclose(
        result.evaluated.violation, np.maximum(result.evaluated.x[..., 0] - 0.9, 0), atol=1e-6
    )


def test_every_driver_keeps_the_same():
    stepwise, fused = (solve(k, evaluations=333, record=True) for k in ("stepwise", "fused"))
    assert fused.evaluated.f.shape == (3, 333, 3)
    chex.assert_trees_all_equal(stepwise.evaluated, fused.evaluated)
    check_result(fused)
    assert np.isfinite(fused.evaluated.violation).all()
    for x, seen in zip(fused.x, fused.evaluated.x, strict=True):
        assert (x[:, None] == seen[None]).all(axis=2).any(axis=1).all()


@pytest.mark.parametrize("kind", list(KINDS)[:3])
def test_a_resume_after_a_part_of_a_generation_has_each_once(kind, tmp_path):
    settings = {"record": True, "checkpoint": tmp_path / "runs.npz"}
    solve(kind, evaluations=21, **settings)
    resumed, whole = (
        solve(kind, evaluations=45, **settings),
        solve(kind, evaluations=45, record=True),
    )
    chex.assert_trees_all_equal(resumed.evaluated, whole.evaluated)


def test_a_record_cannot_begin_in_the_middle(tmp_path):
    solve("host", checkpoint=tmp_path / "runs.npz")
    with pytest.raises(ValueError, match="record"):
        solve("host", generations=6, record=True, checkpoint=tmp_path / "runs.npz")


def test_runs_that_stop_early_are_padded():
    settings = {"generations": 200, "patience": 2, "tolerance": 0.01, "seeds": range(6)}
    result = solve("stepwise", record=True, **settings)
    assert len(set(result.evaluations.tolist())) > 1
    made = np.isfinite(result.evaluated.f).all(axis=2)
    np.testing.assert_array_equal(made.sum(axis=1), result.evaluations)
    np.testing.assert_array_equal(made, np.isfinite(result.evaluated.violation))
    check_result(result)
    shortest = result[result.evaluations.argmin()]
    assert shortest.evaluated.f.shape == (result.evaluations.min(), 3)


@pytest.mark.slow
def test_problems_that_share_a_program_have_their_own():
    problems = [mo.get_problem("zdt1", n_var=4), mo.get_problem("zdt2", n_var=6)]
    results = mo.minimize(problems, mo.nsga2(8), generations=3, seeds=range(2), record=True)
    for problem, result in zip(problems, results, strict=True):
        assert result.evaluated.x.shape == (2, 32, problem.n_var)
        np.testing.assert_allclose(result.evaluated.f, problem.evaluate(result.evaluated.x), 1e-5)


def test_an_exception_leaves_the_record_so_far():
    def stop(result):
        if result.evaluations.min() == 24:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve("host", record=True, callback=stop)
    whole = solve("host", record=True).evaluated.x
    np.testing.assert_array_equal(caught.value.partial_result.evaluated.x, whole[:, :24])


def test_too_large_a_record_is_refused_before_any_evaluation():
    given = []
    problem = design("host", lambda x: given.append(x) or simulate(x))
    with pytest.raises(ValueError, match=r"record=True needs [\d,.]+ GB"):
        solve("host", problem, seeds=range(10_000), evaluations=10**9, record=True)
    assert not given
