"""A user's JAX code is traced at each call, so a program never outlasts what the code has read."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import moeahv_jax as mo
from tests.shared import SQUARE

KEY = jax.random.key(0)
LINE = mo.Problem(lambda x: [x[0], 1 - x[0] + x[1]], SQUARE)
X = np.array([[0.25, 0.5], [0.75, 0.5]], np.float32)

DRIVERS = {
    "stepwise": lambda p, a: mo.minimize(p, a, generations=1, seeds=[0, 1]),
    "fused": lambda p, a: mo.minimize(p, a, generations=1, seeds=[0, 1], fuse=True),
    "run": lambda p, a: mo.run(KEY, p, a, 1),
    "vmap": lambda p, a: jax.vmap(lambda key: mo.run(key, p, a, 1))(jax.random.split(KEY)),
}


@pytest.fixture
def setting(tmp_path):
    """A number in a file, of which no inspection of the code that reads it could know."""
    return tmp_path / "setting"


class Still(mo.Algorithm):
    """Its children take the place of their parents, and it compiles in no time."""

    def propose(self, key, state):
        return state.x

    def survive(self, key, state, everyone):
        return self.pop_size + jnp.arange(self.pop_size), ()


def on_data(data):
    return mo.Problem(lambda x: x * (data * x[0]).sum(), SQUARE)


@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
def test_a_program_serves_only_the_data_that_it_was_made_with(driver, compiled):
    def check(data):
        compiled.clear()
        result = driver(on_data(data), Still(2))
        x = np.asarray(result.x)
        np.testing.assert_allclose(result.f, x * x[..., :1] * data.sum(), 1e-4)

    # JAX shares an array that is aligned with the program, and then sees it overwritten.
    room = np.ones(4096 + 16, np.float32)
    data = room[-room.ctypes.data % 64 // 4 :][:4096]
    check(data)
    data[:] = 100
    check(data)
    check(np.ones(4096, np.float32))
    check(np.ones(4096, np.float32))
    assert driver is DRIVERS["vmap"] or not compiled


@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
def test_an_algorithm_reads_its_setting_anew(driver, setting):
    class Constant(Still):
        def propose(self, key, state):
            return 0 * state.x + float(setting.read_text())

    for value in (0.25, 0.75):
        setting.write_text(str(value))
        np.testing.assert_array_equal(driver(LINE, Constant(2)).x, value)


@pytest.mark.slow
def test_operators_read_their_settings_anew_and_only_their_own_half_is_compiled(setting, compiled):
    def last_ones(key, population, count):
        return len(population.f) - 1 - jnp.arange(count) * int(setting.read_text())

    algorithm = mo.genetic_algorithm(
        2, mutation=lambda key, x, space: 0 * x + 1 / int(setting.read_text()), survival=last_ones
    )
    for value, rows in ((1, [3, 2]), (2, [3, 1])):
        setting.write_text(str(value))
        state = algorithm.init(KEY, SQUARE, X, X)
        np.testing.assert_array_equal(algorithm.ask(KEY, state), 1 / value)
        survivors = algorithm.tell(KEY, state, X / 2, X).x
        np.testing.assert_array_equal(survivors, np.concatenate([X, X / 2])[sorted(rows)])

    algorithm = mo.nsga2(10, mutation=lambda key, x, space: x / int(setting.read_text()))
    for value in (1, 2):
        setting.write_text(str(value))
        compiled.clear()
        mo.minimize(LINE, algorithm, generations=1, seeds=[0, 1])
    assert compiled == ["jit(propose)"]


def test_a_rule_for_the_derivative_and_an_optimiser_read_their_settings_anew(setting, compiled):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: float(setting.read_text().split()[0]) * tangent)
    problem = mo.Problem(lambda x: same(x), SQUARE)
    optimizer = optax.sgd(lambda _: float(setting.read_text().split()[1]))
    for slope, rate in ((1, 0.1), (2, 0.1), (2, 0.05), (2, 0.05)):
        setting.write_text(f"{slope} {rate}")
        compiled.clear()
        moved = mo.hv_ascent(problem, X[:1], 1.0, steps=1, optimizer=optimizer)
        # The root of the volume is ascended, in units of the distances to the reference point.
        np.testing.assert_allclose(moved, X[:1] - slope * rate / (2 * (1 - X[:1])), 1e-6)
    assert not compiled


def test_functions_with_equal_traces_keep_their_own_rules_under_the_users_derivative():
    def slope_with(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: factor * tangent)

        def final(offset):
            problem = mo.Problem(lambda x, p: x + same(p), SQUARE, params=offset)
            return mo.run(KEY, problem, Still(2), 1).f[0, 0]

        return jax.jvp(final, (0.0,), (1.0,))[1]

    assert [slope_with(2.0), slope_with(3.0)] == [2, 3]


def test_a_traced_value_that_a_function_closes_over_is_not_kept():
    def final(offset):
        result = mo.run(KEY, mo.Problem(lambda x: x + offset, SQUARE), Still(2), 1)
        return (result.f - result.x)[0, 0]

    for offsets in ([1.0, 2.0], [3.0, 4.0]):
        np.testing.assert_allclose(jax.vmap(final)(jnp.array(offsets)), offsets, 1e-6)


def test_a_trace_that_cannot_be_read_costs_only_time(setting, monkeypatch, compiled):
    monkeypatch.setattr("moeahv_jax._cache.traces._Reader", None)
    setting.write_text("1")
    problem, result = mo.Problem(lambda x: x * int(setting.read_text()), SQUARE), None
    for value in (1, 2, 2):
        setting.write_text(str(value))
        compiled.clear()
        result = mo.minimize(problem, Still(2), generations=1, initial=result)
        np.testing.assert_array_equal(result.f, value * result.x)
        assert "jit(evaluate_runs)" in compiled


def test_callbacks_with_equal_traces_are_told_apart():
    def through(function, x):
        return jax.pure_callback(function, X[0], x, vmap_method="expand_dims")

    for function in (np.sin, np.cos):
        problem = mo.Problem(functools.partial(through, function), SQUARE)
        result = DRIVERS["stepwise"](problem, Still(2))
        np.testing.assert_allclose(result.f, function(result.x), 1e-6)


def test_a_function_that_takes_the_name_of_ours_is_still_the_users(setting):
    ours = mo.get_problem("zdt1", n_var=2)
    scaled = functools.wraps(ours.objectives)(lambda x: x * int(setting.read_text()))
    for value in (1, 2):
        setting.write_text(str(value))
        result = DRIVERS["stepwise"](mo.Problem(scaled, SQUARE), Still(2))
        np.testing.assert_array_equal(result.f, value * result.x)


@pytest.mark.parametrize("host", [False, True], ids=["jax", "host"])
def test_a_callable_dataclass_may_be_noisy(host):
    @dataclasses.dataclass
    class Shaken:
        function: object  # Not to be taken for a function that it wraps.

        def __call__(self, x, *, key):
            return self.function(x) + jax.random.uniform(key)

    problem = mo.Problem(Shaken(abs), SQUARE, noisy=True, host=host, constraints=Shaken(sum))
    result = DRIVERS["stepwise"](problem, Still(2))
    assert (result.x < result.f).all() and (result.f < result.x + 1).all()
    assert (result.violation > result.x.sum(axis=-1)).all()
