import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import moeahv_jax as mo
from moeahv_jax import operators as op
from moeahv_jax.operators import crossover, mutation
from moeahv_jax.operators.selection import distinct_others

pytestmark = pytest.mark.usefixtures("backend")
KEY = jax.random.key(0)


@pytest.mark.parametrize(("eta", "prob"), [(20, 1), (3, 0.4)])
def test_sbx_has_its_spread_distribution(eta, prob):
    a, b = np.full((4000, 20), 1.0), np.full((4000, 20), 3.0)
    child = np.asarray(op.sbx(eta, prob)(KEY, a, b, mo.Real([-999] * 20, 999)))
    crossed = child != 1
    assert crossed.any(axis=1).mean() == pytest.approx(prob, abs=0.02)
    assert crossed.mean() == pytest.approx(prob / 2, abs=0.015)
    assert (child[crossed] > 2).mean() == pytest.approx(0.5, abs=0.015)
    power, spread = eta + 1, np.abs(child - 2)[crossed]
    law = stats.kstest(spread, lambda s: np.where(s < 1, s**power / 2, 1 - s**-power / 2))
    assert law.pvalue > 1e-3


def test_a_differential_child_takes_some_variables_of_the_mutant():
    target, base, first, second = (np.full((3000, 10), value) for value in (0.0, 1.0, 5.0, 3.0))
    space = mo.Real([0] * 10, [9] * 9 + [1.5])
    child = np.asarray(op.differential(0.5, 0.3)(KEY, target, base, first, second, space))
    assert set(child[:, :9].ravel()) == {0, 2}
    assert child.any(axis=1).all()
    np.testing.assert_allclose((child > 0).mean(axis=0), 0.3 + 0.7 / 10, atol=0.03)
    assert stats.kstest(child[child[:, 9] > 0, 9], stats.uniform(1, 0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("prob", [0, 1e-9, 0.5, 1])
def test_mutation_at_any_chance(prob):
    bits = op.polynomial_mutation(prob=prob)(KEY, np.zeros((300, 40), bool), mo.Binary(40))
    assert np.mean(bits) == pytest.approx(prob, rel=0.05, abs=1e-6)


def test_others_are_distinct_and_uniform():
    rows = np.asarray(distinct_others(KEY, np.full(12_000, 2), 5, 3)).T
    families, counts = np.unique(rows, axis=0, return_counts=True)
    assert [len(set(family)) for family in families] == [4] * 24
    assert stats.chisquare(counts).pvalue > 1e-3


def test_polynomial_mutation_is_debs_formula(x64):
    u, x = np.random.default_rng(0).random((2, 200))
    down = (2 * u + (1 - 2 * u) * (1 - x) ** 21) ** (1 / 21) - 1
    up = 1 - (2 * (1 - u) + 2 * (u - 0.5) * x**21) ** (1 / 21)
    moved = mutation.polynomial_step(u, 4 * x - 1, -1.0, 3.0, 20)
    np.testing.assert_allclose(moved, 4 * (x + np.where(u < 0.5, down, up)) - 1, atol=1e-12)


def test_float32_mutation_moves_a_value_next_to_its_bound():
    moved = mutation.polynomial_step(jnp.float32(0.25), jnp.float32(1e-9), 0.0, 1.0, 20)
    assert moved == pytest.approx(0.5e-9, rel=1e-4)


@pytest.mark.parametrize(("size", "rate"), [(8, 1 / 8), (1, 1.0), (10, 0.6)])
def test_each_variable_in_use_mutates_independently_at_the_rate(size, rate):
    def count(key):
        x = jnp.zeros((20, 10))
        return mutation.mutate(key, x, jnp.int32(size), jnp.float32(rate), lambda k, v, c: v + 1)

    hits = np.asarray(jax.jit(jax.vmap(count))(jax.random.split(KEY, 2000)))
    assert not hits[..., size:].any()
    np.testing.assert_allclose(hits[..., :size].mean(axis=0), rate, atol=0.045)
    assert hits.sum(axis=2).var() == pytest.approx(size * rate * (1 - rate), rel=0.05)


def test_one_point_crossover_cuts_between_variables_in_use():
    first, second = crossover.one_point(KEY, np.ones((200, 8), bool), np.zeros((200, 8), bool), 5)
    assert (first ^ second).all()
    assert set(first.sum(axis=1).tolist()) == {1, 2, 3, 4}
    assert (np.diff(np.asarray(first, int)) <= 0).all()


def test_tournaments_prefer_feasibility_and_then_the_lower_cost():
    population = op.Population(None, [[2, 2], [1, 1], [0, 0], [0, np.nan]], [0, 0, 1, 0])
    for selection, shares in [
        (op.tournament(), [5, 7, 3, 1]),
        (op.tournament(by="violation"), [6, 6, 3, 1]),
        (op.tournament(by=lambda p: -p.f[:, 0]), [7, 5, 3, 1]),
        (op.tournament(3, by=op.hv_survival()), np.array([19, 37, 7, 1]) / 4),
    ]:
        winners = selection(KEY, population, 16_000)
        np.testing.assert_allclose(np.bincount(winners) / 1000, shares, atol=0.2)
