"""Past a few thousand individuals, a CPU takes ways that do not compare all pairs."""

import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax import operators as op
from moeahv_jax._geometry.greedy import Layout, removal_values
from moeahv_jax._util.lattice import largest_lattice
from moeahv_jax.operators.niching import associate_with_lattice
from moeahv_jax.operators.population import _OUTLIERS_ROOM, rescale_robustly
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("m", [2, 3])
def test_the_nearest_line_of_a_fine_lattice_is_found(m):
    rng = np.random.default_rng(m)
    points = np.concatenate([rng.random((3000, m)) ** 3, np.eye(m), np.zeros((1, m))])
    lines = largest_lattice(m, 1100)
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    gaps = (points**2).sum(axis=1, keepdims=True) - (points @ lines.T) ** 2
    line, distance, count = jax.jit(lambda p: associate_with_lattice(p, 1100))(points)
    assert count == len(lines)
    np.testing.assert_array_equal(line[:-1], gaps.argmin(axis=1)[:-1])
    np.testing.assert_allclose(distance, gaps.min(axis=1), atol=1e-14)


@pytest.mark.slow
def test_removal_in_rounds_is_removal_one_at_a_time():
    rng = np.random.default_rng(0)
    points, ref = oracles.sphere(rng, 800, 3), np.full(3, 1.1)
    points[:20], points[20:30] = points[40:60], points[40:50]
    values = jax.jit(removal_values, static_argnums=4)(
        points, ref, np.ones(800, bool), 150, Layout.FRONT
    )
    left = oracles.remove_least_contributors(100 * points, 100 * ref, 150)
    np.testing.assert_array_equal(np.flatnonzero(values == np.inf), left)


def test_outliers_are_squeezed_as_among_few():
    f = np.random.default_rng(0).random((2100, 2))
    f[:30, 0], among = 1e6 + f[:30, 0] * 1e5, np.arange(2100) < 1500
    many, few = (jax.jit(rescale_robustly)(f[:n], among[:n]) for n in (2100, 1500))
    np.testing.assert_allclose(many[:1500], few)
    assert many[30:, 0].max() == pytest.approx(1 - _OUTLIERS_ROOM)


def test_fitness_against_a_sample_of_rivals_orders_a_front_as_against_all():
    f = oracles.sphere(np.random.default_rng(0), 1500, 3)
    population = op.Population(None, f, np.zeros(1500))
    sampled, exact = (
        jax.jit(op.fitness_survival(dominance_sort=flag)._costs)(jax.random.key(0), population)[-1]
        for flag in (True, False)
    )
    assert 0.95 < np.corrcoef(sampled, exact)[0, 1] < 1


@pytest.mark.optimised
@pytest.mark.slow
def test_both_stages_of_moea_hv_gain_volume():
    algorithm = mo.moea_hv(1100, ibea_generations=3)
    seen = []
    mo.minimize(
        mo.get_problem("dtlz2"),
        algorithm,
        generations=6,
        callback=lambda so_far: seen.append(moocore.hypervolume(so_far.f[0], ref=[1.5] * 3)),
        callback_every=3,
    )
    assert len(seen) >= 2 and (np.diff(seen) > 0).all()
