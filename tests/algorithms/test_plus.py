import jax
import numpy as np
import pytest
from scipy import spatial

import moeahv_jax as mo
from moeahv_jax.core.pytree import replace
from moeahv_jax.operators import steps
from moeahv_jax.studies.paper import lost_part
from tests import oracles

KEY = jax.random.key(0)


def test_survival_is_greedy_removal_after_each_group(x64):
    f, x = oracles.sphere(np.random.default_rng(0), 22, 3), np.arange(22)[:, None]
    algorithm = mo.moea_hv_plus(11)
    state = algorithm.init(KEY, mo.Real([0], [99]), x[:11], f[:11])
    alive = np.arange(11)
    for group in np.split(np.arange(11, 22), [4, 8]):
        rows = np.concatenate([alive, group])
        scaled = (f[rows] - f[rows].min(axis=0)) / np.ptp(f[rows], axis=0)
        alive = rows[oracles.remove_least_contributors(scaled, np.full(3, 1.15), len(group))]
    assert algorithm.tell(KEY, state, x[11:], f[11:]).x[:, 0].tolist() == alive.tolist()


def test_midpoints_give_way_to_other_children():
    rng = np.random.default_rng(0)
    x, f = rng.random((200, 6), np.float32), oracles.sphere(rng, 200, 2)
    algorithm = replace(mo.moea_hv_plus(200), midpoints=1.0, differential=0.0, jumps=0.0)
    state, ask = algorithm.init(KEY, mo.Real([0] * 6, 1), x, f), jax.jit(algorithm.ask)
    midpoints = spatial.KDTree((x[:, None] + x[None]).reshape(-1, 6) / 2)
    for age, share in ((0, 1.0), (20, 0.5), (600, 0.03)):
        children = ask(KEY, state._replace(steps=state.steps + age))
        assert (midpoints.query(children)[0] < 1e-6).mean() == pytest.approx(share, abs=0.1)


def test_a_jump_changes_one_variable_or_one_run_of_bits():
    reals = np.asarray(steps.jump(KEY, mo.Real([1] * 5, 2), np.zeros((2000, 5)), 0.06))
    assert (reals > 0).sum(axis=1).max() == 1
    np.testing.assert_allclose((reals > 0).mean(axis=0), 0.06, atol=0.02)
    bits = np.asarray(steps.jump(KEY, mo.Binary(20), np.zeros((500, 20), bool), 1.0), int)
    assert set(bits.sum(axis=1)) == set(range(1, 9))
    assert (np.abs(np.diff(bits, prepend=0, append=0)).sum(axis=1) == 2).all()


@pytest.mark.optimised
def test_it_reaches_its_targets_and_keeps_the_whole_front():
    problems = [mo.get_problem(name) for name in ("dtlz4", "dtlz7")]
    results = mo.minimize(problems, mo.moea_hv_plus(), evaluations=60_000, seeds=range(4))
    for problem, result, target in zip(problems, results, (0.5680, 0.2841), strict=True):
        assert round(float(mo.score(problem, result).hv.mean()), 4) >= target
        assert not any(lost_part(problem.name, f) for f in result.f)
