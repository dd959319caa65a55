import functools
import json

import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax import operators as op
from moeahv_jax.algorithms import moea_hv_plus
from moeahv_jax.operators import swaps, variation
from moeahv_jax.operators.population import rescale_robustly
from moeahv_jax.studies.paper import misses_part_of_front
from tests import oracles

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 3])
def test_a_child_is_promising_if_a_swap_raises_the_hypervolume(m, x64, backend):
    rng = np.random.default_rng(m)
    parents = oracles.sphere(rng, 30, m)
    f = np.concatenate([parents, parents * rng.normal(1.01, 0.03, (30, m))])
    found = jax.jit(lambda f: swaps.swap_gains(op.Population(None, f, np.zeros(60)), 30, 1.2))(f)
    new = ~(parents[:, None] <= f[None, 30:]).all(axis=2).any(axis=0)
    best = np.concatenate([parents, f[30:][new]])
    scaled = (f - best.min(axis=0)) / np.ptp(best, axis=0)
    volume, now = functools.partial(moocore.hypervolume, ref=[1.2] * m), scaled[:30]
    gains = [
        max(volume(np.vstack([np.delete(now, k, 0), child])) for k in range(30)) - volume(now)
        for child in scaled[30:]
    ]
    better = np.greater(gains, 1e-14)
    assert (better >= found.promising).all()
    assert 5 < better.sum() < 25
    assert (better & ~found.promising).sum() <= 1  # Only two places are tried.
    leads = (now[:, None] - scaled[None, 30:]).max(axis=2).min(axis=0)
    np.testing.assert_allclose(found.lead, np.where(new, leads, 0), atol=1e-14)


def test_survival_is_greedy_removal_after_each_group(x64):
    f, alive = oracles.sphere(np.random.default_rng(0), 22, 3), np.arange(11)
    for group in np.split(np.arange(11, 22), [4, 8]):
        rows = np.concatenate([alive, group])
        scaled = (f[rows] - f[rows].min(axis=0)) / np.ptp(f[rows], axis=0)
        alive = rows[oracles.remove_least_contributors(scaled, np.full(3, 1.15), len(group))]
    assert (
        op.hv_survival(1.15, groups=3)(KEY, op.Population(None, f), 11).tolist() == alive.tolist()
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_a_front_in_ten_objectives_reaches_its_corners():
    problem = mo.get_problem("wfg4", n_obj=10)
    result = mo.minimize(problem, mo.moea_hv_plus(), evaluations=6000, seeds=range(4))
    reached = result.f.max(axis=1) > 0.5 * np.max(problem.pareto_front(), axis=0)
    assert reached.mean() > 0.8


def test_shares_follow_success_down_to_their_floors():
    credit, choice = np.full(3, 1 / 3), variation.AdaptiveShares((0.2, 0.1, 0.1), 1, 0x6A09E667)

    @jax.jit
    def generation(credit, step):
        operator_ids = choice.choose(credit, step, 200)
        return variation.update_credit(credit, operator_ids, operator_ids == 1), operator_ids

    for step in np.arange(80):
        credit, operator_ids = generation(credit, step)
    np.testing.assert_allclose(np.bincount(operator_ids) / 200, [0.2, 0.7, 0.1], atol=0.015)


def test_penalties_keep_their_order_and_a_crowd_at_a_bound_is_left_alone():
    line, every = np.linspace(0, 1, 37), np.ones(40, bool)
    f = np.stack(
        [[*line, 3e3, 1e6, 1e9], [*line**100, 0.9, 0.8, 0.7], [*(1e-9 * line**40), 0.2, 0.5, 1]], 1
    )
    scaled = np.asarray(jax.jit(rescale_robustly)(f, every))
    np.testing.assert_allclose(scaled[:37, 0], 0.85 * line, 1e-5)
    assert 0.85 < scaled[37, 0] < scaled[38, 0] < scaled[39, 0] == 1
    np.testing.assert_allclose(scaled[:, 1:], f[:, 1:], atol=1e-7)


def test_a_jump_changes_one_variable_or_one_run_of_bits():
    reals = np.asarray(moea_hv_plus.with_jumps(KEY, mo.Real([1] * 5, 2), np.zeros((2000, 5)), 0.3))
    assert (reals > 0).sum(axis=1).max() == 1
    np.testing.assert_allclose((reals > 0).mean(axis=0), 0.06, atol=0.02)
    bits = np.asarray(
        moea_hv_plus.with_jumps(KEY, mo.Binary(20), np.zeros((500, 20), bool), 1.0), int
    )
    assert set(bits.sum(axis=1)) == set(range(1, 9))
    assert (np.abs(np.diff(bits, prepend=0, append=0)).sum(axis=1) == 2).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_it_reaches_its_targets_and_keeps_the_whole_front():
    problems = [mo.get_problem(name) for name in ("dtlz4", "dtlz7")]
    results = mo.minimize(problems, mo.moea_hv_plus(), evaluations=60_000, seeds=range(4))
    for problem, result, target in zip(problems, results, (0.5694, 0.2841), strict=True):
        assert round(float(mo.score(problem, result).hv.mean()), 4) >= target
        assert not any(misses_part_of_front(problem.name, f) for f in result.f)


@pytest.mark.optimised
@pytest.mark.slow
def test_it_crosses_what_is_infeasible_and_resumes_with_both_populations(tmp_path):
    problem, options = mo.get_problem("mw11"), {"seeds": range(4), "checkpoint": tmp_path / "run"}
    mo.minimize(problem, mo.moea_hv_plus(), generations=20, **options)
    result = mo.minimize(problem, mo.moea_hv_plus(), generations=200, **options)
    true, ref = problem.pareto_front(), 1.1 * problem.pareto_front().max(axis=0)
    assert mo.score(problem, result, ref).hv.min() > 0.97 * moocore.hypervolume(true, ref=ref)


@pytest.mark.slow
def test_a_checkpoint_without_the_second_population_begins_one(tmp_path):
    problem, path = mo.get_problem("bnh"), tmp_path / "run.npz"
    first = mo.minimize(problem, mo.moea_hv_plus(8), generations=2, checkpoint=path)
    arrays = {name: array for name, array in np.load(path).items() if "/memory/" not in name}
    about = json.loads(str(arrays["about"]))
    about["settings"]["jobs"][0]["algorithm"] = {"name": "moea_hv_plus", "pop_size": 8}
    np.savez(path, **arrays | {"version": 1, "about": json.dumps(about)})
    again = mo.minimize(problem, mo.moea_hv_plus(8), generations=2, checkpoint=path)
    np.testing.assert_array_equal(again.x, first.x)
    np.testing.assert_array_equal(np.load(path)["fleet0/runs/state/memory/relaxed/x"], first.x)
