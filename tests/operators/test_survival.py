"""Each vectorised survival step against its plain sequential version."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from moeahv_jax._geometry.greedy import Layout, removal_values
from moeahv_jax.indicators import estimate
from moeahv_jax.operators import contribution, fitness, fronts, niching
from moeahv_jax.operators.population import evaluated
from tests import oracles

pytestmark = pytest.mark.usefixtures("backend")
greedy = jax.jit(lambda *arguments: removal_values(*arguments) == np.inf)
least_fit = jax.jit(fitness.remove_least_fit, static_argnums=3)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_greedy_removal_on_fronts_and_clouds(m, x64):
    ref, among = np.full(m, 2.0), np.arange(60) % 7 > 0
    for seed in range(4 if m < 4 else 1):
        for points in oracles.assorted_sets(seed, 60, m):
            for count in (0, 1, 25, 48):
                left = np.asarray(greedy(points, ref, among, np.int32(count)))
                expected = oracles.remove_least_contributors(points[among], ref, count)
                if len(np.unique(points[:, 0])) == 60:
                    assert np.flatnonzero(left[among]).tolist() == expected
                assert left.sum() == left[among].sum() == len(expected)


def test_greedy_removal_along_a_curve(x64):
    on_front = jax.jit(functools.partial(removal_values, layout=Layout.FRONT))

    @given(oracles.masked_grids(14, 1, 9), st.integers(0, 13))
    def check(case, count):
        (x, among), ref = case, np.full(2, 90.0)
        points, count = np.hstack([x, (9 - x) ** 2]) * 1.0, min(count, max(among.sum() - 1, 0))
        left = np.asarray(on_front(points, ref, among, np.int32(count))) == np.inf
        expected = oracles.remove_least_contributors(points[among], ref, count)
        assert np.flatnonzero(left).tolist() == np.flatnonzero(among)[expected].tolist()

    check()


@pytest.mark.parametrize("m", [2, 3])
def test_groups_are_admitted_one_after_the_other(m, x64):
    thin = functools.partial(
        contribution.thin_by_contribution, jax.random.key(0), exact=None, layout=Layout.SORTED
    )
    admit = jax.jit(lambda f, v: fronts.admit_in_groups(thin, evaluated(None, f, v), 12, 4))
    rng = np.random.default_rng(0)
    for infeasible in (0, 0, 0.3, 0.8):
        f = oracles.sphere(rng, 23, m) * rng.choice([1, 1, 1.3], (23, 1))
        violation, incumbents = (rng.random(23) < infeasible) * rng.random(23), np.arange(12)
        for group in np.split(np.arange(12, 23), [3, 6, 9]):
            rows = np.concatenate([incumbents, group])
            incumbents = rows[oracles.survive_by_contribution(f[rows], violation[rows], 12)]
        assert np.flatnonzero(admit(f, violation)).tolist() == incumbents.tolist()


@pytest.mark.parametrize("m", [2, 3, 4])
def test_greedy_removal_with_ties_and_copies(m, x64):
    @given(oracles.masked_grids(14, m, 4), st.booleans(), st.integers(0, 13))
    def check(case, on_a_plane, count):
        points, ref = case[0].astype(float), np.full(m, 16.0)
        if on_a_plane:
            points[:, -1] = 12 - points[:, :-1].sum(axis=1)
        left = greedy(points, ref, np.ones(14, bool), np.int32(count))
        assert np.flatnonzero(left).tolist() == oracles.remove_least_contributors(
            points, ref, count
        )

    check()


@pytest.mark.parametrize("name", ["hypervolume", "epsilon"])
def test_fitness_survival(name, precision):
    among = np.arange(30) % 9 > 0
    for seed, kappa in enumerate([0.03, 0.03, 0.05, 0.002, 0.5]):
        for points in oracles.assorted_sets(seed, 30, 3)[:2].clip(0, 1).astype(precision):
            left = least_fit(points, among, np.int32(15), fitness.INDICATORS[name], kappa)
            expected = oracles.remove_least_fit(points[among].astype(float), name, kappa, 15)
            assert np.flatnonzero(np.asarray(left)[among]).tolist() == expected


@pytest.mark.parametrize("name", ["hypervolume", "epsilon"])
def test_of_copies_the_first_is_the_least_fit(name):
    rng, among = np.random.default_rng(0), np.ones(30, bool)
    for _ in range(30):
        numbers = rng.permutation(30) % 15
        points = oracles.sphere(rng, 15, 3).astype(np.float32)[numbers]
        left = np.asarray(least_fit(points, among, np.int32(8), fitness.INDICATORS[name], 0.03))
        first, second = np.argsort(numbers, kind="stable").reshape(15, 2).T
        assert left.sum() == 22 and (left[first] <= left[second]).all()


@pytest.mark.parametrize("name", ["hypervolume", "epsilon"])
def test_fitness_values(name, x64):
    points = np.random.default_rng(0).random((16, 2))
    ours, _ = fitness.penalties(points, np.ones(16, bool), fitness.INDICATORS[name], 0.03)
    expected = oracles.ibea_penalties(oracles.pairwise_indicator(points, name), 0.03, range(16))
    np.testing.assert_allclose(ours, expected, rtol=1e-10)


@pytest.mark.parametrize("n", [40, 600])
def test_split_keeps_whole_fronts_and_then_the_least_violation(n):
    rng, size = np.random.default_rng(0), n // 2
    split = jax.jit(lambda f, violation: fronts.split(evaluated(None, f, violation), size))
    for infeasible in (0, 0.3, 0.8):
        f = rng.integers(0, 12, (n, 2)).astype(np.float32)
        violation = np.where(rng.random(n) < infeasible, rng.random(n), 0).astype(np.float32)
        f[0, 0], f[1, 1], violation[2] = np.nan, -np.inf, np.nan
        kept, last_front, excess = map(np.asarray, split(f, violation))
        violation[:3] = np.inf
        ranks = np.full(n, n)
        ranks[violation == 0] = oracles.peel_fronts(f[violation == 0])
        last = np.sort(ranks)[size - 1]
        if last < n:
            assert (kept == (ranks < last)).all()
            assert (last_front == (ranks == last)).all()
        else:
            assert set(np.flatnonzero(kept)) == set(np.argsort(violation)[:size])
            assert not last_front.any()
        assert (kept | last_front).sum() - excess == size


def test_niching_chooses_as_often_as_the_sequential_rule():
    rng, runs = np.random.default_rng(0), 1500
    fill = jax.jit(jax.vmap(functools.partial(niching.fill_niches, lines=6), (0, None, None, None)))
    for size in (7, 10, 15):
        kept, last_front = np.arange(24) < 4, np.arange(24) >= 6
        line, distance = rng.integers(0, 6, 24), rng.random(24)
        split = fronts.Split(kept, last_front, np.int32(22 - size))
        ours = np.asarray(fill(jax.random.split(jax.random.key(size), runs), split, line, distance))
        theirs = [
            oracles.fill_niches(rng, kept, last_front, line, distance, size) for _ in range(runs)
        ]
        assert (ours.sum(axis=1) == size).all()
        ours, theirs = ours.mean(axis=0), np.mean(theirs, axis=0)
        np.testing.assert_allclose(ours, theirs, atol=0.07)
        np.testing.assert_array_equal(ours % 1 == 0, theirs % 1 == 0)


def test_a_niche_takes_distinct_points_before_copies():
    split = fronts.Split(np.zeros(8, bool), np.ones(8, bool), np.int32(5))
    distance = np.float32([0, 0, 0, 0, 0, 0, 1, 2])
    left = jax.jit(niching.fill_niches, static_argnums=4)(
        jax.random.key(0), split, np.zeros(8, np.int32), distance, 1
    )
    assert sorted(distance[np.asarray(left)]) == [0, 1, 2]


def test_attaching_keeps_a_small_distance_in_float32():
    rng = np.random.default_rng(0)
    lines = oracles.sphere(rng, 15, 3)
    points = np.concatenate([rng.random((30, 3)), lines + 1e-5 * rng.random((15, 3))])
    distances = (np.cross(points[:, None], lines[None]) ** 2).sum(axis=2)
    line, distance = jax.jit(niching.associate)(points, lines)
    np.testing.assert_array_equal(line, distances.argmin(axis=1))
    np.testing.assert_allclose(np.sqrt(distance), np.sqrt(distances.min(axis=1)), atol=3e-7)


def test_normalisation_finds_the_intercepts_or_falls_back():
    normalise, among = jax.jit(lambda *a: niching.normalise(*a)[0]), np.ones(4, bool)
    plane = np.array([[0.9, 0.05, 0.05], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.4, 0.3, 0.3]])
    ideal = np.array([1.0, -2, 0])
    np.testing.assert_allclose(normalise(plane * [1, 2, 3] + ideal, among, ideal), plane, atol=1e-6)
    line = np.array([[1.0, 2, 0], [2, 4, 0], [3, 6, 0], [4, 8, 0]])
    np.testing.assert_allclose(normalise(line, among, np.zeros(3)), line / [4, 8, 1])


def test_removal_by_estimates_equals_estimating_afresh_each_time(x64):
    points, alive = oracles.sphere(np.random.default_rng(0), 30, 6), np.arange(30) > 2
    sides, directions = 1.3 - points, estimate.rays(jax.random.key(0), 1024, 6, np.float64)
    left = jax.jit(contribution.estimated_removal_values)(sides, alive, np.int32(15), directions)
    one = functools.partial(
        contribution.estimate, sides.T.astype(np.float32), contribution.weighted_rays(directions)
    )
    afresh = jax.jit(lambda alive: jax.vmap(one, (None, 0))(alive, np.arange(30)))
    exact = oracles.moocore_contributions(points[alive], np.full(6, 1.3))
    shares = np.asarray(afresh(alive))[alive] / exact
    assert 0.9 < np.median(shares) < 1.1 and 0.7 < shares.min() < shares.max() < 1.4
    for _ in range(15):
        alive = alive & (np.arange(30) != np.where(alive, afresh(alive), 9e9).argmin())
    np.testing.assert_array_equal(left == np.inf, alive)


def test_the_rule_for_exact_contributions():
    sizes = [(20_000, 3), (400, 4), (402, 4), (20, 5)]
    assert [contribution.is_exact(n, m, None) for n, m in sizes] == [True, True, False, False]
    assert contribution.is_exact(200, 5, True)
    assert not contribution.is_exact(200, 2, False)
    with pytest.raises(ValueError, match="past the work limit"):
        contribution.is_exact(200, 10, True)
