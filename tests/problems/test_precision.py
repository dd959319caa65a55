"""Digits that float32 or int32 cannot hold give the right value or an error."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from tests.shared import SQUARE, Toy

NSGA2, KEY = mo.nsga2(16), jax.random.key(0)
WIDE, CUBE = mo.Integer([1, 1], 100_000), mo.Integer([1] * 3, 2000)
LARGE = np.ones(2_000_000, np.float32)


def offset(x):
    return [1e9 + 100 * x[0] + 1e6 * x[1], 1 - x[0]]


@pytest.mark.slow
def test_a_host_problem_is_float64_beside_a_jax_one_in_float32(tmp_path):
    def simulate(x):
        assert jnp.ones(1).dtype == np.float32  # The user's JAX stays as it is.
        return offset(x), {"time": 1.7e9 + x[0], "count": 2**40}

    problems = [mo.Problem(simulate, SQUARE, host=True, has_aux=True), mo.Problem(abs, SQUARE)]
    options = {"archive": 4, "record": True, "patience": 90, "checkpoint": tmp_path / "state"}
    mo.minimize(problems, NSGA2, generations=50, **options)
    result, narrow = mo.minimize(problems, NSGA2, generations=150, **options)
    assert len(result.front().f) > 10
    for part in (result, result.evaluated):
        np.testing.assert_array_equal(part.f, np.stack(offset(part.x.T)).T, strict=True)
        np.testing.assert_array_equal(part.aux["time"], 1.7e9 + part.x[..., 0])
    assert (result.aux["count"] == 2**40).all()
    assert narrow.f.dtype == narrow.x.dtype == np.float32


def running_product(x):
    return jax.lax.scan(lambda total, v: (total * v, None), x[0] * 0 + 1, x)[0]


def product_in_a_while_loop(x):
    start = 0, x[0] * 0 + 1
    return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x[s[0]]), start)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "space", "largest"),
    [
        (lambda x: x[0] * x[1] * x[2], CUBE, 8e9),
        (product_in_a_while_loop, CUBE, 8e9),
        (lambda x: x[0] * x[1] * x[2] * jnp.sort(LARGE * x[0] / x[0])[0], CUBE, 8e9),
        (jax.checkpoint(lambda x: x[0] ** 2), WIDE, 1e10),
        (lambda x: x @ x, WIDE, 2e10),
        (running_product, WIDE, 1e10),
        (lambda x: x[0] + x[1] + x[2], mo.Integer([0] * 3, 10**9), 3e9),
        (lambda x: 2 ** x[0], mo.Integer([0], 40), 2**40),
    ],
)
def test_integer_overflow_is_refused_and_x64_avoids_it(function, space, largest):
    with pytest.raises(ValueError, match=r"overflows.*astype.*x64"):
        mo.Problem(lambda x: [function(x), x[0]], space)
    with jax.enable_x64(True):
        problem = mo.Problem(lambda x: [function(x), x[0]], space)
        assert problem.evaluate(space.upper)[0] == pytest.approx(largest)


def test_overflow_of_sums_of_bits_and_of_64_bits_is_refused():
    with pytest.raises(ValueError, match="overflows"):
        mo.Problem(lambda x: [x @ np.full(5, 10**9, np.int32), x[0]], mo.Binary(5))
    with jax.enable_x64(True), pytest.raises(ValueError, match="overflows"):
        mo.Problem(lambda x: [x[0] ** 4, x[0]], WIDE)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] * x[1] // 3,
        lambda x: x[0] * jax.random.randint(KEY, (), 0, 9),
        lambda x: x.astype(float).prod() ** 2,
        lambda x: 2 ** (x[0] % 20) + 10 ** (x[1] % 9),  # The powers square past the end.
        lambda x: jnp.where(x[0] < 1000, x[0] ** 3, 0),
        lambda x: (x[0].astype("uint32") * np.uint32(2654435761)).astype(float),
    ],
)
def test_integers_that_fit_or_do_not_count_pass(function):
    problem = mo.Problem(lambda x: [function(x), x[0]], mo.Integer([1, 1], [10**6, 2000]))
    assert problem.evaluate([3, 4])[0] == function(jnp.array([3, 4]))


def test_a_trace_that_cannot_be_followed_is_not_refused(monkeypatch):
    monkeypatch.setattr("moeahv_jax.problems.overflow._carry_of", None)
    problem = mo.Problem(lambda x: [running_product(x), x[1]], WIDE)
    assert problem.evaluate([2, 3]).tolist() == [6, 3]


TIMES = np.array([1.7e9, 1.7e9 + 30])


def test_data_whose_digits_would_be_lost_is_refused():
    for function, params in (
        (lambda x, t: [x[0] * (t[1] - t[0]), 1 - x[0]], TIMES),
        (
            lambda x, t: [x[0] * (t["end"] - t["start"]), 1 - x[0]],
            {"start": 1.7e9, "end": TIMES[1]},
        ),
        (lambda x, t: [x[0] * (t[1] - t[0]) * 1e9, 1 - x[0]], np.array([1, 1 + 1e-9])),
        (lambda x: [x[0] * jnp.diff(TIMES)[0], 1 - x[0]], None),
    ):
        with pytest.raises(ValueError, match=r"float32 rounds away.*float64"):
            mo.Problem(function, SQUARE, params=params)
    with pytest.raises(ValueError, match="3,000,000,000, which overflows int32"):
        mo.Problem(jnp.multiply, SQUARE, params=np.array([3 * 10**9, 1]))
    assert mo.Problem(jnp.multiply, SQUARE, params=TIMES).evaluate([1, 0])[0] == 1.7e9


@pytest.mark.slow
def test_a_numpy_constant_serves_in_both_precisions():
    shrink = np.array([0.9, 0.8])
    algorithm = mo.nsga2(16, mutation=lambda key, x, space: x * shrink)
    for host in (False, True, False):
        problem = mo.Problem(lambda x: x * shrink, SQUARE, host=host)
        result = mo.minimize(problem, algorithm, generations=2)
        np.testing.assert_allclose(result.f, result.x * shrink, 1e-14 if host else 1e-6)
    with jax.enable_x64(True):
        assert problem.evaluate([1, 1]).tolist() == [0.9, 0.8]


COARSE = {
    "only 1 value": (lambda x: [1e9 + 20 * x[0], 1 - x[0]], SQUARE),
    "on the front": (offset, SQUARE),
    "only 5 values": (lambda x: [x[0], -x[0]], mo.Real([2460000, 0], [2460001, 1])),
    "variable 0": (lambda x: [x[0], -x[0]], mo.Real([1.7e9 + 1, 0], [1.7e9 + 60, 1])),
    "infinite in float32": (lambda x: [1e20 * (1e20 * (1 + x[0])), 1 - x[0]], SQUARE),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", COARSE)
def test_where_float32_is_too_coarse_jax_is_refused_and_the_host_is_right(cause):
    problem = mo.Problem(*COARSE[cause])
    with pytest.raises(ValueError, match=f"{cause}.*float64"):
        mo.minimize(problem, NSGA2, generations=150)
    on_host = mo.minimize(mo.Problem(*COARSE[cause], host=True), NSGA2, generations=150)
    assert len(on_host.front().f) > 10
    with jax.enable_x64(True):
        assert len(mo.minimize(problem, NSGA2, generations=150).front().f) > 10


CONVERGING = (
    lambda x: [1e9 + 0 * x[0], x[0]],
    lambda x: 1 + x**2,
    lambda x: [3e7 + 1e7 * (x[0] - 0.3) ** 2, (x[0] - 0.3) ** 2 + x[1]],
    lambda x: [x[0], jnp.where(x[1] > 0.8, jnp.inf, 1e4 - x[0])],
    lambda x: [(x[0] + 1) / (x[0] + x[1] + 1) + x[1] / (x[0] + x[1] + 1), x[0]],
)


@pytest.mark.slow
@pytest.mark.parametrize("function", CONVERGING)
def test_constant_converged_and_penalised_objectives_pass(function):
    assert len(mo.minimize(mo.Problem(function, SQUARE), NSGA2, generations=150).front().f)

    def values(x):
        return np.array([function(row) for row in np.asarray(x, float)], float)

    keys = iter(jax.random.split(KEY, 201))
    state = NSGA2.init(KEY, SQUARE, x := SQUARE.sample(next(keys), 16), values(x))
    for asking, telling in zip(keys, keys, strict=True):
        state = NSGA2.tell(telling, state, x := NSGA2.ask(asking, state), values(x))
    assert state.steps == 100


def test_told_values_that_float32_would_merge_are_refused():
    x = np.asarray(SQUARE.sample(KEY, 16), float)
    f = np.stack([1e9 + 10 * x[:, 0], 1 - x[:, 0]], axis=1)
    with pytest.raises(ValueError, match=r"objective 0 of init.*float64"):
        NSGA2.init(KEY, SQUARE, x, f)
    with pytest.raises(ValueError, match=r"objective 0 of tell.*float64"):
        NSGA2.tell(KEY, NSGA2.init(KEY, SQUARE, x, x), x, f)
    with jax.enable_x64(True):
        assert mo.is_nondominated(NSGA2.init(KEY, SQUARE, x, f).f).all()


def test_large_integers_on_a_log_scale_are_all_drawn():
    x = np.asarray(mo.Integer(10**7, 10**7 + 100, log=True).sample(KEY, 20_000))
    assert np.bincount(x - 10**7).min() > 140 and len(set(x)) == 101


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e10, 1e-12])
def test_selection_scores_and_histories_do_not_depend_on_the_units(unit):
    dtlz2 = mo.get_problem("dtlz2", n_obj=4, n_var=5)
    problem = mo.Problem(lambda x, unit: unit * dtlz2.objectives(x), dtlz2.space, params=unit)
    result = mo.minimize(problem, Toy(16), generations=2, history=True, ref=2 * unit)
    f = result.f[0]
    expected = moocore.hypervolume(f.astype(float) / unit, ref=[2] * 4) * unit**4
    assert mo.score(problem, result, 2 * unit).hv[0] == pytest.approx(expected, 1e-6, 0)
    assert result.history.hv[0, -1] == pytest.approx(expected, 1e-5, 0)
    pure = mo.run(KEY, problem, Toy(16), 2, history=True, ref=2 * unit)
    assert float(pure.history.hv[-1]) == pytest.approx(expected, 1e-5, 0)
    chosen = mo.hv_select(f.astype(float) / unit, 4, 2)
    for select in (mo.hv_select, jax.jit(mo.hv_select, static_argnums=1)):
        np.testing.assert_array_equal(select(f, 4, 2 * unit), chosen)
    for function in (
        mo.hypervolume,
        mo.hv_contributions,
        lambda f, ref: mo.hv_estimate(KEY, f, ref, samples=64),
    ):
        for points in (f, jnp.asarray(f)):
            with pytest.raises(ValueError, match=r"float32 cannot hold the volumes.*float64"):
                function(points, 2 * unit)
    with pytest.raises(ValueError, match="float32 cannot hold the distances"):
        mo.igd(f * np.float32(unit) * 2, f * np.float32(unit))


@pytest.mark.slow
def test_numpy_in_gives_numpy_out_in_its_own_precision():
    assert mo.hypervolume(np.zeros((1, 10)), 1e4) == pytest.approx(1e40, 1e-12)
    for shape in ((5, 3), (40, 200, 3)):
        points = np.random.default_rng(0).random(shape)
        for dtype in (np.float32, np.float64):
            values = mo.hv_contributions(points.astype(dtype), 1)
            assert (type(values), values.dtype, values.flags.writeable) == (np.ndarray, dtype, True)
        assert isinstance(mo.hypervolume(points, jnp.ones(3)), jax.Array)
        under_jit = jax.jit(lambda a, points=points: a * mo.hypervolume(points, 1))(2)
        np.testing.assert_allclose(under_jit, 2 * mo.hypervolume(points, 1), 1e-6)
    assert isinstance(mo.hypervolume([[1, 2]], 3), float)
    sliver = np.float32([[1 - 1e-6] * 10, [2] * 10])
    assert mo.hypervolume(sliver, 1) == 0
    assert mo.hypervolume(np.float32([[-np.inf, 0]]), 1) == np.inf
