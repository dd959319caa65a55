"""Algorithms and operators of the user's, written with public names alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax import operators as op

KEY, SQUARE = jax.random.key(0), mo.Real([0, 0], 1)
# It fails in one corner, and the lowest objectives are not feasible.
TRAP = mo.Problem(
    lambda x: jnp.where(x[0] > 0.9, jnp.nan, x), SQUARE, constraints=lambda x: 0.5 - x.sum()
)


class Climber(mo.Algorithm):
    """It knows nothing of bounds, constraints or failures."""

    step: float = 0.3
    power: int = 1

    def start(self, key, space, population):
        return {"lowest": population.f.min(), "generations": 0}

    def propose(self, key, state):
        return state.x + self.step * jax.random.normal(key, state.x.shape)

    def survive(self, key, state, everyone):
        cost, n = (everyone.f**self.power).sum(axis=1), self.pop_size
        lowest = jnp.minimum(state.memory["lowest"], everyone.f.min())
        rows = jnp.arange(n) + n * (cost[n:] < cost[:n])
        return rows, {"lowest": lowest, "generations": state.memory["generations"] + 1}


def check_solves_the_trap(result):
    assert not result.violation.any()
    assert result.failures.all()
    assert 0 <= result.x.min() < result.x.max() <= 0.9
    assert np.median(result.x.sum(axis=-1)) < 0.55
    np.testing.assert_array_equal(result.f, result.x)


@pytest.mark.slow
def test_a_subclass_is_batched_saved_chained_and_compared(tmp_path):
    sweep, path = [Climber(8), Climber(8, step=0.2)], tmp_path / "run.npz"
    mo.minimize(TRAP, sweep, generations=20, seeds=range(3), checkpoint=path)
    resumed = mo.minimize(TRAP, sweep, generations=60, seeds=range(3), checkpoint=path)
    unbroken = mo.minimize(TRAP, sweep, generations=60, seeds=range(3))
    chex.assert_trees_all_equal([r.x for r in resumed], [r.x for r in unbroken])
    check_solves_the_trap(resumed[0])
    assert resumed[0].algorithm == "Climber"
    with pytest.raises(ValueError, match=r"step was 0\.3, and is now 0\.2"):
        mo.minimize(TRAP, sweep[::-1], generations=60, seeds=range(3), checkpoint=path)

    both = mo.chain(mo.nsga2(8), Climber(8), switch_at=3)
    study = mo.compare(TRAP, [both], evaluations=500, seeds=range(3), folder=tmp_path)
    check_solves_the_trap(study.results["<lambda>", "chain"])


def test_a_subclass_sees_no_padding_and_no_nan():
    problems = [mo.get_problem("zdt1", n_var=n) for n in (3, 5)]
    together = mo.minimize(problems, Climber(8), generations=5)[0]
    chex.assert_trees_all_equal(together.x, mo.minimize(problems[0], Climber(8), generations=5).x)
    state = Climber(2).init(KEY, SQUARE, np.eye(2), [[np.nan, 0], [2, 3]])
    assert state.memory["lowest"] == 2
    assert np.isnan(state.f[0, 0])


class Stubborn(mo.Algorithm):
    def propose(self, key, state):
        return state.x

    def survive(self, key, state, everyone):
        return jnp.array([0, 1, 1]), state.memory


class InCharge(Stubborn):
    handles_constraints = True


@pytest.mark.parametrize(("kind", "rows"), [(Stubborn, [0, 4, 2]), (InCharge, [0, 1, 1])])
def test_feasibility_comes_first_unless_the_subclass_takes_charge(kind, rows):
    x, f, violation = np.arange(6)[:, None], np.ones((6, 2)), np.array([0, 3, 2, 9, 0, 4])
    state = kind(3).init(KEY, mo.Integer([0], 9), x[:3], f[:3], violation[:3])
    assert kind(3).tell(KEY, state, x[3:], f[3:], violation[3:]).x[:, 0].tolist() == rows


def test_plain_functions_stand_in_for_every_operator():
    def shake(width, key, x, space):
        return x + width * jax.random.normal(key, x.shape)

    algorithm = mo.genetic_algorithm(
        8,
        selection=lambda key, p, count: jax.random.randint(key, (count,), 0, len(p.f)),
        crossover=lambda key, a, b, space: (a + b) / 2,
        mutation=jax.tree_util.Partial(shake, 0.3),
        survival=lambda key, p, count: jnp.argsort(p.f.sum(axis=1))[:count],
    )
    assert jax.tree.leaves(algorithm) == [0.3]
    check_solves_the_trap(mo.minimize(TRAP, algorithm, generations=60, seeds=range(3)))


@pytest.mark.slow
def test_a_sweep_of_operators_is_one_vmap():
    def spread(eta, prob):
        algorithm = mo.moea_hv(
            50, crossover=op.sbx(eta, prob), mutation=op.polynomial_mutation(eta)
        )
        x = jnp.tile(jnp.array([[0.4], [0.6]]), (25, 20))
        children = algorithm.ask(KEY, algorithm.init(KEY, mo.Real([0] * 20, 1), x, x[:, :2] * 0))
        return jnp.abs(jnp.abs(children - 0.5) - 0.1).mean()

    wide, rare, narrow = jax.vmap(spread)(jnp.array([2.0, 2, 200]), jnp.array([1.0, 0, 1]))
    assert wide > 1.3 * rare > 5 * narrow > 0


def test_each_stage_of_a_chain_has_its_own_settings():
    still, wild = (op.polynomial_mutation(prob=prob) for prob in (0, 1))
    both = mo.chain(mo.nsga2(4, mutation=still), mo.nsga3(4, mutation=wild), switch_at=1)
    state = both.init(KEY, SQUARE, np.full((4, 2), 0.5), np.ones((4, 2)))
    changed = [(both.ask(KEY, state._replace(steps=jnp.int32(k))) != 0.5).mean() for k in (0, 1)]
    assert changed == [0, 1]


def test_operators_take_single_candidates_of_any_space():
    space = {"a": mo.Real(0, 1), "b": mo.Permutation(5), "c": mo.Choice(3), "d": mo.Binary(4)}
    a = {"a": 0.5, "b": [0, 1, 2, 3, 4], "c": 1, "d": [True] * 4}
    child = op.polynomial_mutation(prob=1)(KEY, op.differential()(KEY, a, a, a, a, space), space)
    assert (child["a"] != 0.5, child["c"] != 1, child["d"].any()) == (True, True, False)
    assert sorted(child["b"].tolist()) == a["b"] != child["b"].tolist()


class Forgetful(Climber):
    def survive(self, key, state, everyone):
        return jnp.arange(self.pop_size), ()


def run(algorithm):
    return jax.eval_shape(lambda: mo.run(KEY, TRAP, algorithm, 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: op.sbx(eta=-1), "eta must be finite and at least 0"),
        (lambda: op.polynomial_mutation(prob=2), "prob must be from 0 to 1"),
        (lambda: op.tournament(by="rank"), "unknown by"),
        (lambda: mo.nsga2(crossover=op.sbx), r"pass crossover=sbx\(\)"),
        (lambda: mo.nsga2(mutation=op.sbx()), "must be a mutation operator"),
        (lambda: mo.nsga2(crossover=op.sbx(5), variation=max), "pass either"),
        (lambda: mo.fv_moea(batch_size=30), "must divide pop_size"),
        (lambda: mo.moead(4, directions=np.eye(3)), "a direction for each of 4"),
        (lambda: op.sbx()(KEY, [0, 0], SQUARE), "2 parents and the space"),
        (lambda: op.hv_survival()(KEY, op.Population(None, np.eye(2)), 3), "limited to 2"),
        (lambda: run(mo.genetic_algorithm(survival=lambda k, p, n: p.f)), "numbers of 100 rows"),
        (
            lambda: run(mo.genetic_algorithm(mutation=lambda k, x, s: x[0])),
            r"shape \(2,\), got \(\)",
        ),
        (lambda: run(Forgetful()), "a memory like that of start"),
        (lambda: Climber(1), "pop_size must be at least 2"),
        (lambda: Climber(step="far"), "annotated as str"),
        (lambda: type("Old", (mo.Algorithm,), {"__init__": lambda self: None}), "annotated fields"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_the_command_sets_the_operators(moeahv):
    command = "run zdt1 -a nsga2 --pop-size 4 --generations 1 --out r.npz --mutation-prob 0"
    assert moeahv(*command.split(), "--crossover-prob", 0)[0] == 0
    assert len(np.unique(mo.load("r.npz").x[0], axis=0)) < 4
    assert (
        "has no --crossover-eta"
        in moeahv("compare", "zdt1", "-a", "smpso", "--crossover-eta", 5)[2]
    )
