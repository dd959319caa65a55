"""Input that is almost surely a mistake is named, and its correct neighbours pass in silence."""

import functools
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
from tests.shared import NSGA2, SQUARE

KEY = jax.random.key(0)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "flags", [lambda x: x[0] <= 0.3, lambda x: [x[1] - 1, x[0] <= 0.3], lambda x: True]
)
def test_flags_as_constraints_are_refused(flags, host):
    with pytest.raises(TypeError, match=r"write x\[0\] - 0.3"):
        mo.Problem(lambda x: x, SQUARE, constraints=flags, host=host).violation([0.1, 0.1])


RNG, OWN = np.random.default_rng(0), random.Random(0)
called_before = jax.jit(lambda x: x + np.random.default_rng().random())


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + np.random.rand(),
        lambda x: x + random.random(),
        lambda x: x + np.random.rand(2)[0],
        lambda x: x + (random.random() < 1e-9),
        lambda x: x + (RNG.random() < 1e-9),
        lambda x: x + (OWN.random() < 1e-9),
        jax.jit(lambda x: x + np.random.rand()),
        lambda x, inner=jax.jit(lambda x: x + RNG.random()): inner(x),
        called_before,
    ],
)
def test_noise_that_tracing_would_freeze_is_refused(function):
    called_before(jnp.zeros(2))
    with pytest.raises(ValueError, match=r"outside JAX.*noisy=True.*host=True"):
        mo.Problem(function, SQUARE)


def test_an_init_that_ignores_its_key_is_refused():
    with pytest.raises(ValueError, match=r"init of Weights draws.*`key`"):
        mo.Weights(lambda key: {"w": np.random.normal(size=3)})


def test_seeded_and_cached_draws_pass():
    @jax.jit
    def seeded(x):
        np.random.seed(0)
        return x + np.random.rand()

    data = functools.cache(lambda: np.random.rand(2))
    assert mo.Problem(seeded, SQUARE).evaluate([0, 0])[0] == pytest.approx(0.5488135)
    np.testing.assert_allclose(mo.Problem(lambda x: x + data(), SQUARE).evaluate([0, 0]), data())


def test_fixed_draws_and_derivative_rules_pass():
    def with_rules(x):
        same = jax.custom_vjp(lambda v: v)
        same.defvjp(lambda v: (v, None), lambda _, g: (g,))
        return jax.checkpoint(jax.nn.relu)(same(x)) + np.random.default_rng(0).random(2)

    expected = 0.5 + np.random.default_rng(0).random(2)
    np.testing.assert_allclose(mo.Problem(with_rules, SQUARE).evaluate([0.5, 0.5]), expected, 1e-6)


def test_subnormal_numbers_are_told_apart(every_backend):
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
        monkeypatch.setattr("moeahv_jax.io.files._lock", lambda file: False)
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
