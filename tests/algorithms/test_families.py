"""The steps of MOEA/D, GDE3 and SMPSO against their plain definitions."""

import jax
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.operators.niching import even_directions
from tests import oracles
from tests.algorithms.test_recipes import survivors


def test_moead_ends_where_replacing_child_by_child_does(x64):
    f, directions = np.random.default_rng(0).random((24, 3)), even_directions(3, 12)
    shifted = f - f.min(axis=0)
    gaps = np.linalg.norm(directions[:, None] - directions[None], axis=2).round(6)
    # The best child near each direction is its own, and the others fill the gaps in order.
    lines = (shifted[12:] @ directions.T).argmax(axis=1)
    values = (shifted[12:] / np.maximum(directions[lines], 1e-4)).max(axis=1)
    own, spare = {}, []
    for child in np.lexsort((values, lines)):
        if own.setdefault(lines[child], child) != child:
            spare.append(child)
    assigned = np.array([own[k] if k in own else spare.pop(0) for k in range(12)])
    best = list(range(12))
    for k, weights in enumerate(1 / np.maximum(directions, 1e-4)):
        for child in 12 + assigned[np.argsort(gaps[k], kind="stable")[:4]]:
            if (shifted[child] * weights).max() < (shifted[best[k]] * weights).max():
                best[k] = child
    assert survivors(mo.moead(12, n_neighbours=4), f).tolist() == best


def test_gde3_drops_the_loser_of_a_pair_even_if_it_beats_others():
    targets, trials = [[1, 1], [5, 9], [9, 6]], [[2, 2], [6, 8], [9, 6]]
    assert survivors(mo.gde3(3), np.array(targets + trials, float)).tolist() == [0, 1, 5]


def test_fv_moea_removes_one_least_contributor_after_the_other(x64):
    f, algorithm = oracles.sphere(np.random.default_rng(0), 24, 3), mo.fv_moea(20)
    scaled = (f - f.min(axis=0)) / np.ptp(f, axis=0)
    expected = oracles.remove_least_contributors(scaled, np.full(3, 2.0), 4)
    assert survivors(algorithm, f).tolist() == expected


@pytest.mark.slow
@pytest.mark.optimised
def test_smpso_solves_zdt4_at_a_bounded_speed():
    problem, algorithm, key = mo.get_problem("zdt4"), mo.smpso(mutation=None), jax.random.key(0)
    x = problem.space.sample(key, 100)
    moves = algorithm.ask(key, algorithm.init(key, problem.space, x, problem.evaluate(x))) - x
    assert np.abs(moves[:, 1:]).max() == pytest.approx(5)
    result = mo.minimize(problem, mo.smpso(), evaluations=20_000, seeds=range(4))
    assert mo.score(problem, result).hv.min() > 0.715  # The best 100 points reach 0.7208.
