"""Calls that would go wrong in silence. Any warning that a test does not expect fails it."""

import random
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax import operators as op
from tests.shared import NSGA2, SQUARE, Toy

KEY = jax.random.key(0)


def line(x):
    return [x[0], 1 - x[0] + (x[1] - 0.3) ** 2]


LINE = mo.Problem(line, SQUARE)


@pytest.mark.parametrize(
    ("space", "stray"),
    [
        (mo.Real([0, 0], 0.1), [0, 0.2]),
        (mo.Integer([0, 0], 5), [0.5, 1]),
        (mo.Permutation(2), [1, 1]),
    ],
    ids=["real", "integer", "permutation"],
)
def test_a_candidate_outside_the_space(space, stray):
    algorithm, x, f = Toy(4), np.array(space.sample(KEY, 4), float), np.eye(4, 2)
    x[0] = getattr(space, "upper", x[0])
    state = algorithm.tell(KEY, algorithm.init(KEY, space, x, f), x, f)
    x[2] = stray
    f[2] = -1  # It would beat all others.
    assert algorithm.init(KEY, space, x, f).violation.tolist() == [0, 0, np.inf, 0]
    for tell in (algorithm.tell, jax.jit(algorithm.tell)):
        assert tell(KEY, state, x, f).f.min() == 0


class Tossing(mo.Algorithm):
    def propose(self, key, state):
        return state.x * (1 if random.random() < 2 else 0)

    def survive(self, key, state, everyone):
        return jnp.arange(self.pop_size), state.memory


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "algorithm",
    [
        mo.nsga2(4, mutation=lambda key, x, space: x + np.random.normal(size=2)),
        mo.nsga2(4, variation=lambda key, a, b, space: a + RNG.random() * (b - a)),
        mo.genetic_algorithm(4, selection=lambda key, p, count: np.random.randint(4, size=count)),
        Tossing(4),
    ],
    ids=["mutation", "variation", "selection", "hook"],
)
def test_random_numbers_from_outside_jax(algorithm):
    with pytest.raises(ValueError, match=r"random numbers outside JAX.*`key`"):
        mo.minimize(LINE, algorithm, generations=1)


def test_a_budget_that_the_first_population_takes():
    with pytest.warns(UserWarning, match="random search.*pop_size"):
        mo.minimize(LINE, Toy(4), evaluations=4)
    for options in (
        {"evaluations": 8},
        {"generations": 0},
        {"evaluations": 4, "initial": np.eye(2)},
    ):
        assert mo.minimize(LINE, Toy(4), **options).f.shape == (1, 4, 2)


@pytest.mark.slow
@pytest.mark.parametrize("first", [[0.5] * 20, np.linspace(0, 1, 20)], ids=["all", "one variable"])
def test_gde3_leaves_equal_starting_values(first):
    initial = np.stack([first, [0.8] * 20], axis=1)
    x = mo.minimize(LINE, mo.gde3(20), generations=200, initial=initial).x[0]
    assert np.ptp(x[:, 0]) > 0.9
    assert abs(np.median(x[:, 1]) - 0.3) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("prob", "share"), [(None, 1), (0.05, 0.5)])
def test_permutations_without_crossover_mutate_at_the_stated_rate(prob, share):
    space, x = mo.Permutation(10), np.tile(np.arange(10), (1000, 1))
    mutation = op.polynomial_mutation(prob=prob)
    algorithm = mo.nsga3(1000, crossover=None, mutation=mutation)
    state = algorithm.init(KEY, space, x, np.zeros((1000, 2)))
    for children in (algorithm.ask(KEY, state), mutation(KEY, x, space)):
        assert (children != x).any(axis=1).mean() == pytest.approx(share, abs=0.05)


@pytest.mark.slow
def test_a_small_population_breeds_no_copies():
    log = []
    problem = mo.Problem(lambda x: log.append(tuple(x)) or line(x), SQUARE, host=True)
    mo.minimize(problem, mo.moea_hv_plus(10), evaluations=1000)
    assert len(set(log)) > 0.99 * len(log)


@pytest.mark.parametrize("breaks_at", [3, 23, 42], ids=["start", "generation", "rest"])
@pytest.mark.parametrize("space", [SQUARE, mo.Integer([0, 0], 999)], ids=["real", "memoized"])
def test_finished_evaluations_outlast_an_exception(space, breaks_at, tmp_path):
    def run(log, broken=None, **options):
        def fragile(x):
            if tuple(x) == broken:
                raise RuntimeError("licence server down")
            log.append(tuple(x))
            return line(x)

        with ThreadPoolExecutor(1 if broken is None else 3) as pool:
            problem = mo.Problem(
                fragile, space, host=True, executor=pool, version="1", memoize=True
            )
            return mo.minimize(problem, NSGA2, evaluations=46, **options)

    whole, first, second, path = [], [], [], tmp_path / "run.npz"
    unbroken = run(whole)
    broken = next(x for x in whole[breaks_at:] if whole.count(x) == 1)
    with pytest.raises(RuntimeError, match="licence") as caught:
        run(first, broken, checkpoint=path)
    assert space is not SQUARE or whole[whole.index(broken) + 1] in first
    assert (
        len(caught.value.evaluated[0]) == (5 if broken in whole[-6:] else 9) or space is not SQUARE
    )
    np.testing.assert_array_equal(run(second, checkpoint=path).x, unbroken.x)
    assert set(first + second) == set(whole)
    assert len(first + second) <= len(whole)
