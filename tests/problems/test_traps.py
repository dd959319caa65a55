"""Input that is almost surely a mistake is named, and its correct neighbours pass in silence."""

import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.problems import get_problem

import moeahv_jax as mo

SQUARE, NSGA2, KEY = mo.Real([0, 0], 1), mo.nsga2(10), jax.random.key(0)
WIDE = mo.Integer([1, 1], 100_000)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "flags", [lambda x: x[0] <= 0.3, lambda x: [x[1] - 1, x[0] <= 0.3], lambda x: True]
)
def test_flags_as_constraints_are_refused(flags, host):
    with pytest.raises(TypeError, match=r"write x\[0\] - 0.3"):
        mo.Problem(lambda x: x, SQUARE, constraints=flags, host=host).violation([0.1, 0.1])


def running_product(x):
    return jax.lax.scan(lambda total, v: (total * v, None), x[0] * 0 + 1, x)[0]


@pytest.mark.parametrize(
    ("function", "space"),
    [
        (lambda x: x[0] * x[1], WIDE),
        (lambda x: x[0] ** 2, WIDE),
        (lambda x: x @ x, WIDE),
        (running_product, WIDE),
        (lambda x: x[0] + x[1] + x[2], mo.Integer([0] * 3, 10**9)),
        (lambda x: x @ np.full(5, 10**9, np.int32), mo.Binary(5)),
    ],
)
def test_integer_overflow_is_named(function, space):
    with pytest.warns(UserWarning, match="overflows.*astype") as caught:
        mo.Problem(lambda x: [function(x), x[0]], space)
    assert [warning.filename for warning in caught] == [__file__]


def test_integers_that_fit_pass():
    mo.Problem(lambda x: [x[0] * x[1], x[0]], mo.Integer([1, 1], [10**6, 2000]))
    mo.Problem(lambda x: [x[0] * jax.random.randint(KEY, (), 0, 9), x[0]], WIDE)
    floats = mo.Problem(lambda x: [x.astype(float).prod(), x[0]], WIDE)
    assert floats.evaluate([60_000, 50_000])[0] == 3e9
    with pytest.raises(ValueError, match="3,000,000,000, which overflows int32"):
        mo.Problem(jnp.multiply, SQUARE, params=np.array([3 * 10**9, 1]))


COARSE = {
    "only 1 value": (lambda x: [1e9 + 20 * x[0], 1 - x[0]], SQUARE),
    "only 5 values between": (lambda x: [x[0], -x[0]], mo.Real([2460000, 0], [2460001, 1])),
    "infinite in float32": (lambda x: [1e20 * (1e20 * (1 + x[0])), 1 - x[0]], SQUARE),
}


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("cause", COARSE)
def test_where_float32_is_too_coarse_one_warning_says_so(cause, host):
    problem = mo.Problem(*COARSE[cause], host=host)
    with pytest.warns(UserWarning, match=f"{cause}.*x64") as caught:
        mo.minimize(problem, [NSGA2, NSGA2], generations=20)
    assert len(caught) == 1
    with jax.enable_x64(True):
        assert len(mo.minimize(problem, NSGA2, generations=20).front().f) > 5


@pytest.mark.parametrize("host", [False, True])
def test_constant_converged_and_penalised_objectives_pass(host):
    def penalised(x):
        return [x[0], jnp.where(x[1] > 0.8, jnp.inf, 1e4 - x[0])]

    for function in (lambda x: [1e9, x[0]], lambda x: 1 + x**2, penalised):
        result = mo.minimize(mo.Problem(function, SQUARE, host=host), NSGA2, generations=20)
        assert len(result.front().f)


@pytest.mark.parametrize("draw", [np.random.rand, random.random, lambda: np.random.rand(2)[0]])
def test_noise_that_tracing_would_freeze_is_named(draw):
    with pytest.warns(UserWarning, match="noisy=True.*host=True"):
        mo.Problem(lambda x: x + draw(), SQUARE)


def test_fixed_draws_and_derivative_rules_pass():
    def with_rules(x):
        same = jax.custom_vjp(lambda v: v)
        same.defvjp(lambda v: (v, None), lambda _, g: (g,))
        return jax.checkpoint(jax.nn.relu)(same(x)) + np.random.default_rng(0).random(2)

    expected = 0.5 + np.random.default_rng(0).random(2)
    np.testing.assert_allclose(mo.Problem(with_rules, SQUARE).evaluate([0.5, 0.5]), expected, 1e-6)


def test_a_trace_that_cannot_be_followed_costs_only_the_warning(monkeypatch):
    monkeypatch.setattr("moeahv_jax.problems.overflow._carry_of", None)
    problem = mo.Problem(lambda x: [running_product(x), x[1]], WIDE)
    assert problem.evaluate([2, 3]).tolist() == [6, 3]


def test_subnormal_numbers_are_told_apart(every_form):
    points = np.float32([[2e-40, 1], [1e-40, 2], [0, 3], [-1e-44, 3e38], [1.2e-38, 1], [np.inf, 1]])
    assert mo.pareto_rank(points).tolist() == [0, 0, 0, 0, 1, 2]
    assert mo.is_nondominated(points).tolist() == [True] * 4 + [False] * 2
    assert mo.dominates(points[[0, 0]], points[[1, 4]]).tolist() == [False, True]


def test_wide_integers_are_drawn_uniformly():
    x = np.asarray(mo.Integer([-(10**9), 0], [10**9, 1]).sample(KEY, 100_000))
    shares = np.histogram(x[:, 0], 20, (-1e9, 1e9))[0] / len(x)
    np.testing.assert_allclose(shares, 0.05, atol=0.003)
    assert x[:, 1].mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "build",
    [
        lambda: mo.moea_hv(ibea_generations=3 * 10**9),
        lambda: mo.chain(mo.sms_emoa(), mo.sms_emoa(), switch_at=10**8),
        lambda: mo.hype(samples=10**12),
        lambda: mo.get_problem("dtlz2", n_obj=5000),
        lambda: mo.get_problem("wfg4", n_var=10**12),
        lambda: mo.get_problem("weld_path", n_var=10**7),
        lambda: mo.Problem(lambda x: jnp.tile(x, 3000), SQUARE),
        lambda: mo.Problem(lambda x: np.tile(x, 3000), SQUARE, host=True).evaluate([0, 0]),
        lambda: mo.Real(np.zeros((10**6, 1)), np.ones(10**6)),
        lambda: mo.Choice(2, shape=10**12),
        lambda: mo.Binary(10**12),
        lambda: mo.Permutation(10**12),
        lambda: SQUARE.sample(KEY, 10**12),
        lambda: mo.minimize(mo.get_problem("zdt1"), NSGA2, seeds=itertools.count()),
        lambda: mo.hypervolume(np.ones((2, 50_000)), 2),
        lambda: mo.hv_ascent(mo.get_problem("zdt1"), np.zeros((2, 30)), 2, steps=2**32),
    ],
)
def test_a_size_past_its_limit_is_refused(build):
    with pytest.raises(ValueError, match="limited to"):
        build()


@pytest.mark.parametrize("size", [["--n-obj", 5000], ["--n-var", 10**8], ["--n-var", 10**7]])
def test_the_command_refuses_sizes_before_it_builds_the_problem(moeahv, size, monkeypatch):
    monkeypatch.setattr(mo, "get_problem", None)
    status, _, err = moeahv("run", "dtlz2", *size)
    assert (status, "limited to" in err) == (1, True)


@pytest.mark.parametrize("locks", [True, False])
def test_threads_that_save_to_one_path_leave_one_whole_file(tmp_path, locks, monkeypatch):
    if not locks:
        monkeypatch.setattr("moeahv_jax.io.atomic._lock", lambda file: False)
    start, path = threading.Barrier(4), tmp_path / "result.npz"

    def save(k):
        f = np.full((1, 5000, 2), k)
        result = mo.Result(f, f, f[..., 0], [k], [0], "p", "a", (False, False))
        start.wait()
        for _ in range(20):
            result.save(path)
            assert len(np.unique(mo.load(path).f)) == 1

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(4)))
    assert list(tmp_path.iterdir()) == [path]


def test_pymoos_wrapper_without_constraints_runs():
    theirs, x = ConstraintsAsObjective(get_problem("tnk")), np.array([[0.1, 0.2]])
    np.testing.assert_allclose(mo.from_pymoo(theirs).evaluate(x), theirs.do(x, list("FGH"))["F"])


def test_an_executor_may_hand_out_futures():
    class Client(ThreadPoolExecutor):
        def map(self, function, items):
            return [self.submit(function, item) for item in items]

    with Client(2) as client:
        problem = mo.Problem(lambda x: 2 * x, SQUARE, host=True, executor=client)
        assert problem.evaluate([[0, 1], [1, 0]]).tolist() == [[0, 2], [2, 0]]
