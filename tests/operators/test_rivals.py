"""The operators of NSGA-II, HypE and MO-CMA-ES against their definitions."""

import itertools

import jax
import moocore
import numpy as np
import pytest
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance

from moeahv_jax.algorithms import mo_cma_es
from moeahv_jax.operators import contribution, hype_fitness
from moeahv_jax.operators.fronts import crowding
from moeahv_jax.operators.population import evaluated
from tests import oracles

pytestmark = pytest.mark.usefixtures("backend")
KEY = jax.random.key(0)


def expected_loss(points, k):
    """HypE's fitness from its meaning: of what k rows lose together, each row's fair share."""
    edges = [np.unique([*column, hype_fitness.REFERENCE]) for column in points.T]
    corners = np.array(list(itertools.product(*(e[:-1] for e in edges))))
    volumes = np.prod(list(itertools.product(*map(np.diff, edges))), axis=1)
    covers = (points[:, None] <= corners[None]).all(axis=2)
    total, counts = np.zeros(len(points)), covers.sum(axis=0)
    for going in map(list, itertools.combinations(range(len(points)), k)):
        lost = (covers[going].sum(axis=0) == counts) * volumes / np.maximum(counts, 1)
        total[going] += covers[going] @ lost
    return total / len(list(itertools.combinations(range(len(points) - 1), k - 1)))


def test_hype_fitness_is_exact_in_two_objectives(x64):
    among, exact = np.arange(9) != 4, jax.jit(hype_fitness.exact_fitness)
    of_front = jax.jit(lambda f, k: hype_fitness.exact_front_fitness(f, among | True)(among, k))
    front, cloud = oracles.assorted_sets(0, 9, 2)[:2].clip(0, 1)
    for k in (1, 3, 8):
        np.testing.assert_allclose(
            exact(cloud, among, k)[among], expected_loss(cloud[among], k), atol=1e-14
        )
        np.testing.assert_allclose(
            of_front(front, k)[among], expected_loss(front[among], k), atol=1e-14
        )
    shared_out = exact(cloud, among, 8).sum()
    assert shared_out == pytest.approx(moocore.hypervolume(cloud[among], ref=[1.2, 1.2]))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("m", [2, 3])
def test_hype_removes_by_the_fitness_for_those_still_to_go(m, x64):
    remove = jax.jit(
        lambda f: hype_fitness.remove_least_shared(KEY, f, np.ones(8, bool), np.int32(4), 400_000)
    )
    for seed in range(4):
        points, alive = oracles.sphere(np.random.default_rng(seed), 8, m), list(range(8))
        for k in (4, 3, 2, 1):
            alive.pop(np.argmin(expected_loss(points[alive], k)))
        assert np.flatnonzero(remove(points)).tolist() == alive
    fitness = jax.jit(lambda f: hype_fitness.mating_fitness(KEY, f, np.ones(8, bool), 400_000))(
        points
    )
    np.testing.assert_allclose(fitness, expected_loss(points, 8), rtol=0.03)


def test_crowding_matches_pymoo_in_each_front(x64):
    points = np.random.default_rng(0).random((40, 3)) * [1, 10, 100]
    fronts = oracles.peel_fronts(points).astype(np.int32)
    ours = np.asarray(jax.jit(crowding)(points, fronts))
    for front in range(3):
        theirs = 3 * calc_crowding_distance(points[fronts == front])
        np.testing.assert_allclose(ours[fronts == front], theirs)


def test_survival_rank_is_the_order_of_greedy_removal_within_fronts(x64):
    points = np.random.default_rng(1).random((30, 2)) ** [1, 1] + np.outer(
        np.linspace(-1, 1, 30), [1, -1]
    )
    place = jax.jit(
        lambda f: contribution.survival_rank(KEY, evaluated(None, f, np.zeros(30)), 30, None)
    )(points)
    fronts = oracles.peel_fronts(points)
    assert (np.diff(fronts[np.argsort(place)]) >= 0).all()
    for front in (0, 1):
        own, places = points[fronts == front], np.asarray(place)[fronts == front]
        scaled = (own - own.min(axis=0)) / np.ptp(own, axis=0)
        for count in range(1, len(own) - 1):
            left = oracles.remove_least_contributors(scaled, [2, 2], count)
            assert sorted(np.argsort(places)[:-count]) == left


def test_the_covariance_update_is_igels(x64):
    rng, d = np.random.default_rng(0), 5
    roots, path, steps = rng.normal(size=(2, d, d)), *rng.normal(size=(2, 2, d))
    old = roots @ roots.transpose(0, 2, 1)
    factor = np.linalg.cholesky(old).transpose(0, 2, 1)
    new = jax.jit(mo_cma_es.adapt_covariance)(
        mo_cma_es.Strategies(np.ones(2), np.array([0.2, 0.5]), path, factor), steps, 5.0
    )
    cc, rate = 2 / (d + 2), 2 / (d**2 + 6)
    paths = (1 - cc) * path + [[np.sqrt(cc * (2 - cc))], [0]] * steps
    expected = (1 - rate) * old + rate * paths[:, :, None] * paths[:, None]
    expected[1] += rate * cc * (2 - cc) * old[1]
    np.testing.assert_allclose(
        np.transpose(new.factor, (0, 2, 1)), np.linalg.cholesky(expected), atol=1e-12
    )
