"""Problems on the host, warm starts, budgets and the archive."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.problems import get_problem

import moeahv_jax as mo
from moeahv_jax.runner import drive
from tests.shared import NSGA2, SQUARE


def line(x):
    return [x[0], 1 - x[0] + x[1]]


LINE = mo.Problem(line, SQUARE)


def logged(log, function=line, **options):
    return mo.Problem(lambda x: log.append(x) or function(x), SQUARE, host=True, **options)


@pytest.mark.parametrize(
    "algorithm",
    [NSGA2, pytest.param(mo.sms_emoa(10), marks=pytest.mark.slow)],
    ids=["generational", "steady"],
)
def test_a_run_on_the_host_is_the_run_in_jax_and_keeps_its_budget(algorithm):
    log, calls = [], []
    options = {"evaluations": 103, "seeds": [4, 5], "history": True, "ref": 2}
    rounding = logged(log, lambda x: line(np.float32(x)))
    counting = mo.Problem(lambda x: jax.debug.callback(calls.append, x) or line(x), SQUARE)
    on_host, in_jax = (mo.minimize(p, algorithm, **options) for p in (rounding, counting))
    jax.effects_barrier()
    assert len(log) == len(calls) == 206
    assert on_host.evaluations.tolist() == in_jax.evaluations.tolist() == [103, 103]
    assert not on_host.failures.any()
    assert (type(log[0]), log[0].dtype) == (np.ndarray, np.float64)
    np.testing.assert_allclose(on_host.x, in_jax.x, atol=1e-5)
    np.testing.assert_allclose(on_host.history.hv, in_jax.history.hv, atol=1e-5)
    assert on_host.history.hv.shape == (2, 11)


def test_an_executor_constraints_signs_and_failures_on_the_host():
    def simulate(x, params):
        return np.nan if x[0] > params["limit"] else [x[0], x[0] - x[1]]

    with ThreadPoolExecutor(2) as pool:
        options = {
            "constraints": lambda x, _: 0.2 - x[0],
            "maximize": [False, True],
            "params": {"limit": 0.7},
        }
        result = mo.minimize(
            mo.Problem(simulate, SQUARE, host=True, executor=pool, **options),
            NSGA2,
            generations=30,
            seeds=[0, 1],
        )
    assert (result.failures > 0).all()
    assert 0.2 <= result.x[..., 0].min() < result.x[..., 0].max() <= 0.7
    np.testing.assert_allclose(result.f[..., 1], result.x[..., 0] - result.x[..., 1], atol=1e-6)
    assert np.median(result.x[..., 1]) < 0.05


def test_an_exception_arrives_with_the_progress_and_the_checkpoint_resumes(tmp_path):
    log, breaks_at = [], [7, 7 + 65]

    def fragile(x):
        if len(log) - 1 in breaks_at:
            breaks_at.pop(0), log.pop()
            raise RuntimeError("licence server down")
        return line(x)

    options = {"generations": 8, "seeds": [0, 1], "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(RuntimeError, match="licence") as first:
        mo.minimize(logged(log, fragile), NSGA2, **options)
    x, f, _ = first.value.evaluated
    np.testing.assert_allclose(f, [line(row) for row in log])
    assert len(x) == 7
    with pytest.raises(RuntimeError, match="licence") as second:
        mo.minimize(logged(log, fragile), NSGA2, **options)
    assert second.value.partial_result.evaluations.tolist() == [30, 30]
    log.clear()
    resumed = mo.minimize(logged(log), NSGA2, **options)
    assert len(log) == 2 * (10 + 60)  # The mended function is asked for the saved ones again.
    np.testing.assert_array_equal(
        resumed.x, mo.minimize(logged([]), NSGA2, generations=8, seeds=[0, 1]).x
    )


def test_pymoo_problems_with_constraints_and_mixed_variables():
    class Gear(ElementwiseProblem):
        def __init__(self):
            parts = {"r": Real(bounds=(0, 1)), "n": Integer(bounds=(1, 5)), "b": Binary()}
            super().__init__(
                vars=parts | {"c": Choice(options=["steel", "brass"])}, n_obj=2, n_eq_constr=1
            )

        def _evaluate(self, x, out, *_, **__):
            out["F"], out["H"] = [x["r"] + x["b"], len(x["c"] * x["n"])], [x["n"] - 3]

    gear, x = mo.from_pymoo(Gear()), {"r": [0.5], "n": [5], "b": [1], "c": [1]}
    assert gear.evaluate(x).tolist() == [[1.5, 25]]
    assert gear.violation(x) == pytest.approx(2 - 1e-4)
    theirs = get_problem("tnk")
    result = mo.minimize(mo.from_pymoo(theirs), NSGA2, generations=30, seeds=[0, 1])
    f, g = theirs.evaluate(result.x[0].astype(float), return_values_of=["F", "G"])
    np.testing.assert_allclose(result.f[0], f, atol=1e-6)
    assert g.max() <= 0


def test_warm_starts_are_topped_up_or_selected_down_and_known_values_are_free():
    t = np.linspace(0, 1, 10)
    best = np.stack([t, 0 * t], axis=1)
    options = {"generations": 0, "seeds": [0, 1]}
    few = mo.minimize(LINE, NSGA2, initial=best[:3], **options)
    np.testing.assert_allclose(few.x[:, :3], [best[:3]] * 2, atol=1e-7)
    assert not np.isin(few.x[0, 3:], few.x[1]).any()
    assert few.evaluations.tolist() == [10, 10]
    many = np.concatenate([best + np.array([0, 0.5]), best])
    chosen = mo.minimize(LINE, NSGA2, initial=many, **options)
    assert not chosen.x[..., 1].any()
    assert chosen.evaluations.tolist() == [20, 20]

    log = []
    known = mo.minimize(
        logged(log),
        NSGA2,
        initial=(best[:3], [line(x) for x in best[:3]]),
        evaluations=27,
        seeds=[0, 1],
    )
    assert (len(log), known.evaluations.tolist()) == (54, [27, 27])
    assert mo.minimize(LINE, NSGA2, initial=chosen, **options).evaluations.tolist() == [0, 0]
    changed = mo.Problem(lambda x: 2 * jnp.array(line(x)), SQUARE, name="line")
    np.testing.assert_allclose(
        mo.minimize(changed, NSGA2, initial=chosen, **options).f, 2 * chosen.f
    )


def test_stalled_runs_stop_one_by_one():
    options = {"generations": 2000, "patience": 10, "tolerance": 1e-3, "seeds": range(6)}
    result = mo.minimize(LINE, NSGA2, **options)
    generations = result.evaluations // 10 - 1
    assert (generations % 10 == 0).all()
    assert 10 < generations.min() < generations.max() < 200
    first = np.argmin(generations)
    unwatched = mo.minimize(LINE, NSGA2, generations=int(generations[first]), seeds=range(6))
    np.testing.assert_array_equal(result.x[first], unwatched.x[first])


def test_the_time_limit_ends_a_run_without_a_budget(monkeypatch):
    clock = iter(np.arange(0, 1000, 0.125))
    monkeypatch.setattr(drive, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    result = mo.minimize(LINE, NSGA2, time_limit=5, seeds=range(6))
    assert 50 < result.evaluations[0] < 10_000
    assert 5 < next(clock) < 7


def test_the_archive_holds_the_best_points_seen():
    for size in (500, 12):
        log = []
        result = mo.minimize(
            logged(log, lambda x: [x[0], x[0] - x[1]], maximize=[False, True]),
            NSGA2,
            generations=20,
            archive=size,
        )
        seen = np.float32([[x[0], x[0] - x[1]] for x in log])
        best = moocore.filter_dominated(seen, maximise=[False, True])
        x, f, used = (part[0] for part in result.archive)
        np.testing.assert_allclose(f[used, 1], (x[:, 0] - x[:, 1])[used], atol=1e-6)
        assert np.isnan(f[~used]).all()
        assert used.sum() == min(size, len(best))
        volumes = [
            moocore.hypervolume(p, ref=[2, -1], maximise=[False, True])
            for p in (result.f[0], f[used], best)
        ]
        assert volumes == sorted(volumes)
        assert len(result.front().f) >= used.sum() - 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": [[0.5, 0.5], [0.5, 1.5]]}, "candidate 1 is out of bounds"),
        ({"initial": [[0.5, np.nan]]}, "candidate 0 holds NaN"),
        ({"initial": [[0.5, 0.5, 0.5]]}, r"shape \(2,\), but initial has \(1, 3\)"),
        ({"initial": np.zeros((3, 4, 2))}, "one for each of 1 seeds"),
        ({"initial": (np.zeros((4, 2)), np.zeros((3, 2)))}, r"values of shapes \(4, 2\)"),
        ({"evaluations": 9}, "the first population takes 10"),
        ({"time_limit": -1}, "time_limit must be positive"),
        ({"patience": 0}, "patience must be at least 1"),
        ({"archive": 10**6}, "limited"),
        ({"checkpoint": "no/such/folder/run.npz"}, "cannot write"),
        ({"history": True}, "needs ref="),
    ],
)
def test_mistakes_cost_no_evaluation(options, message):
    log = []
    with pytest.raises((ValueError, OSError), match=message):
        mo.minimize(logged(log, n_obj=2), NSGA2, **options)
    assert not log


def test_mistakes_of_a_function_on_the_host():
    for function, message in [(lambda x: None, "must return numbers"), (sum, "two or more values")]:
        with pytest.raises((TypeError, ValueError), match=message):
            mo.minimize(logged([], function), NSGA2)
    with pytest.raises(TypeError, match="use minimize"):
        mo.run(jax.random.key(0), logged([]), NSGA2, 1)
