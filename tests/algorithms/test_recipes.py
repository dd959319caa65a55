import jax
import numpy as np
import pytest

import moeahv_jax as mo
from tests import oracles

KEY = jax.random.key(0)


@jax.jit
def survivors(algorithm, f, age=0):
    """The numbers of the rows of `f` that survive one generation."""
    n, x = algorithm.pop_size, np.arange(len(f))[:, None]
    # A new space, since JAX keeps the NumPy constants of a `jit` in the first precision it met.
    state = algorithm.init(KEY, mo.Real([0], [100]), x[:n], f[:n])._replace(steps=age)
    return algorithm.tell(KEY, state, x[n:], f[n:]).x[:, 0].astype(int)


@pytest.mark.parametrize("survival", ["contribution", "fitness"])
def test_the_first_stage_thins_only_the_front_that_does_not_fit(survival, x64):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        f = oracles.sphere(rng, 40, 3) * rng.uniform(1, 1 + seed, (40, 1)) * [1, 10, 100]
        ranks = oracles.peel_fronts(f)
        last = np.sort(ranks)[19]
        front, excess = np.flatnonzero(ranks == last), (ranks <= last).sum() - 20
        scaled = (f[front] - f[front].min(axis=0)) / np.ptp(f[front], axis=0)
        left = (
            oracles.remove_least_fit(scaled, "hypervolume", 0.03, excess)
            if survival == "fitness"
            else oracles.remove_least_contributors(scaled, np.full(3, 2.0), excess)
        )
        expected = {*np.flatnonzero(ranks < last), *front[left]}
        assert set(survivors(mo.moea_hv(20, survival=survival), f).tolist()) == expected


@pytest.mark.slow
def test_the_stages_change_after_exactly_that_many_generations():
    f = oracles.sphere(np.random.default_rng(0), 20, 2)
    first, second = mo.ibea(10), mo.nsga3(10)
    both = mo.chain(first, second, first, switch_at=[3, 5])
    alone = [survivors(stage, f).tolist() for stage in (first, second)]
    assert alone[0] != alone[1]
    assert [alone.index(survivors(both, f, age).tolist()) for age in range(7)] == [
        0,
        0,
        0,
        1,
        1,
        0,
        0,
    ]


def test_nsga3_follows_the_users_directions():
    angles = np.linspace(0, np.pi / 2, 7)[[0, 1, 2, 3, 4, 6]]
    f = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    assert survivors(mo.nsga3(3, directions=5 * f[[1, 2, 4]]), f).tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mo.moea_hv(kappa=0), "kappa must be positive"),
        (lambda: mo.moea_hv(kappa=np.nan), "kappa must be positive"),
        (lambda: mo.moea_hv(kappa=[0.03, 0.05]), "list of algorithms"),
        (lambda: mo.moea_hv(survival="fitnes"), "did you mean 'fitness'"),
        (lambda: mo.ibea(indicator="eps"), "did you mean 'epsilon'"),
        (lambda: mo.moea_hv(ibea_generations=-1), "ibea_generations must be at least 0"),
        (lambda: mo.nsga3(directions=[[0, 0]]), "all zero"),
        (lambda: mo.nsga3(directions=[1, 1]), r"\(k, m\)"),
        (lambda: survivors(mo.nsga3(2, directions=np.eye(3)), np.ones((4, 2))), "2 objectives"),
        (lambda: survivors(mo.nsga3(2), np.ones((5, 2))), r"x must have shape \(2, 1\)"),
        (lambda: mo.chain(mo.ibea(), switch_at=1), "two or more"),
        (lambda: mo.chain(mo.ibea(10), mo.nsga3(), switch_at=1), "same pop_size"),
        (lambda: mo.chain(mo.ibea(), mo.nsga3(), switch_at=[1, 2]), "need 1 in switch_at"),
        (lambda: mo.chain(*[mo.ibea()] * 3, switch_at=[5, 2]), "must not decrease"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
