"""Stored values serve only the problem that they came from."""

import dataclasses
import tempfile
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import moeahv_jax as mo
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.problems.identity import identity_of
from tests.shared import NSGA2, SQUARE

SEEDS = {"seeds": [0, 1]}
SCALE, FLOOR = 1.0, 0.0


def line(x):
    return [SCALE * x[0], 1 - x[0] + x[1]]


def above_floor(x):
    return FLOOR - x[1]


class Simulator:
    def __init__(self, scale):
        self.scale, self.calls = scale, 0

    def run(self, x):
        self.calls += 1
        return [self.scale * x[0], 1 - x[0] + x[1]]


def simulated(simulator, **options):
    return mo.Problem(lambda x: simulator.run(x), SQUARE, host=True, **options)


@pytest.fixture
def edit(monkeypatch):
    return lambda **values: [monkeypatch.setitem(globals(), *item) for item in values.items()]


def check_fresh(problem, result):
    np.testing.assert_allclose(result.f, problem.evaluate(result.x), 1e-5, 1e-6)
    violation = problem.violation(result.x)
    np.testing.assert_allclose(result.violation, violation, 1e-5, 1e-7)
    np.testing.assert_array_equal(result.violation == 0, violation == 0)
    if result.archive is not None:
        x, f = (part[result.archive.used] for part in result.archive[:2])
        np.testing.assert_allclose(f, problem.evaluate(x), 1e-5, 1e-6) if len(x) else None
        assert not len(x) or not problem.violation(x).any()


def check_refused(call, path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"was made with other.*initial=mo\.load\(path\)"):
        call()
    assert path.read_bytes() == before


STEPS = st.tuples(
    st.sampled_from(["run", "warm", "front", "resume", "study"]),
    st.lists(st.sampled_from(["jax", "host", "far"]), min_size=1, max_size=2, unique=True),
    st.sampled_from([1.0, 1.001, 50.0]),
    st.sampled_from([0.0, 0.03]),
)


@settings(max_examples=20)
@given(st.lists(STEPS, min_size=3, max_size=6))
@pytest.mark.slow
def test_whatever_came_before_the_values_are_those_of_the_candidates(edit, steps):
    problems = {
        "jax": mo.Problem(line, SQUARE, constraints=above_floor),
        "host": mo.Problem(line, SQUARE, constraints=above_floor, host=True),
        "far": mo.Problem(lambda x: line(x * x), mo.Real([-1, 0], 1), constraints=above_floor),
    }
    last = mo.minimize(problems["jax"], NSGA2, generations=1, **SEEDS)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*values in initial")
        for number, (action, names, scale, floor) in enumerate(steps):
            edit(SCALE=scale, FLOOR=floor)
            chosen, options = [problems[name] for name in names], {"generations": number, **SEEDS}
            if action == "study":
                study = mo.compare(chosen, NSGA2, evaluations=30, folder=folder, **SEEDS)
                results = study.results.values()
            elif action == "resume":
                path = Path(folder, "".join(names))
                try:
                    results = mo.minimize(chosen, NSGA2, checkpoint=path, archive=4, **options)
                except ValueError as error:
                    assert "other objectives or constraints" in str(error)
                    continue
            else:
                # On the host, values that the user states are taken on trust.
                stated = last.x if "host" in names else (last.x, last.f, last.violation)
                initial = {"run": None, "warm": last, "front": stated}[action]
                results = mo.minimize(chosen, NSGA2, initial=initial, **options)
            for name, result in zip(names, results, strict=True):
                check_fresh(problems[name], result)
                last = last if name == "far" else result


def lines_about_version(capsys):
    return sum("version=" in line for line in capsys.readouterr().err.splitlines())


@pytest.mark.parametrize("version", [None, "1"])
def test_simulators_of_one_name_get_their_own_cells_in_any_order(version, tmp_path, capsys):
    simulators = [Simulator(1), Simulator(100)]
    problems = [simulated(simulator, version=version) for simulator in simulators]
    # The first individual shows that a cell is the other's.
    visits = [(None, 1, [60, 60]), (tmp_path, 1, [60, 60]), (tmp_path, 1, [20, 20])]
    for folder, step, calls in [*visits, (tmp_path, -1, [20, 21])]:
        study = mo.compare(problems[::step], NSGA2, folder=folder, evaluations=30, **SEEDS)
        assert [simulator.calls for simulator in simulators] == calls
        assert ("reused 2 of 2 cells" in capsys.readouterr().err) == (calls[0] == 20)
        for problem, result in zip(problems[::step], study.results.values(), strict=True):
            check_fresh(problem, result)
        for simulator in simulators:
            simulator.calls = 0
    assert len(list(tmp_path.iterdir())) == 2


def test_a_cell_of_other_objectives_is_neither_used_nor_lost(tmp_path):
    for m in (2, 3, 2):
        problem = mo.Problem(lambda x, m=m: np.resize(x, m), SQUARE, host=True)
        study = mo.compare(problem, NSGA2, folder=tmp_path, evaluations=20, **SEEDS)
        check_fresh(problem, *study.results.values())
    assert len(list(tmp_path.iterdir())) == 2


def test_a_cell_is_known_by_the_trace_of_the_users_operator(edit, tmp_path, capsys):
    problem = mo.Problem(lambda x: x, SQUARE, host=True, version="1")
    for floor, reused in ((0.0, False), (0.01, False), (0.0, True)):
        edit(FLOOR=floor)
        algorithm = mo.nsga2(10, mutation=lambda key, x, space: 0 * x + FLOOR)
        study = mo.compare(problem, algorithm, folder=tmp_path, evaluations=20, **SEEDS)
        assert (next(iter(study.results.values())).x == floor).any()
        assert ("reused" in capsys.readouterr().err) == reused


USES = {
    "checkpoint": lambda p, folder, _: mo.minimize(
        p, NSGA2, checkpoint=folder / "run.npz", evaluations=50, **SEEDS
    ),
    "study": lambda p, folder, _: mo.compare(
        p, NSGA2, folder=folder, evaluations=50, **SEEDS
    ).results[p.name, "nsga2"],
    # Its budget has no room for evaluating the result again.
    "warm start": lambda p, _, result: mo.minimize(
        p, NSGA2, initial=result, evaluations=50 * (result is None), **SEEDS
    ),
}
each_use = pytest.mark.parametrize("use", USES.values(), ids=USES)


@each_use
@pytest.mark.parametrize(("version", "calls"), [(None, 20), ("2.1", 0)])
def test_host_code_is_evaluated_again_unless_it_has_a_version(
    use, version, calls, tmp_path, capsys
):
    first = use(simulated(Simulator(1), version=version), tmp_path, None)
    assert not capsys.readouterr().err
    again = use(simulated(simulator := Simulator(1), version=version), tmp_path, first)
    assert (simulator.calls, lines_about_version(capsys)) == (calls, version is None)
    chex.assert_trees_all_equal((again.x, again.f), (first.x, first.f))


@each_use
@pytest.mark.parametrize("versions", [(None, None), ("1", "2")], ids=str)
def test_a_change_in_a_file_that_host_code_reads_is_seen(use, versions, tmp_path):
    result, setting = None, tmp_path / "x"

    def simulate(x):
        return Simulator(float(setting.read_text())).run(x)

    for scale, version in zip("12", versions, strict=True):
        setting.write_text(scale)
        problem = mo.Problem(simulate, SQUARE, host=True, version=version)
        if use is USES["checkpoint"] and result is not None:
            check_refused(lambda p=problem: use(p, tmp_path, None), tmp_path / "run.npz")
        else:
            check_fresh(problem, result := use(problem, tmp_path, result))


def test_a_result_of_another_problem_is_evaluated_within_the_budget():
    result = mo.minimize(simulated(Simulator(1)), NSGA2, generations=1, **SEEDS)
    other = simulated(simulator := Simulator(2), name="other")
    assert mo.minimize(other, NSGA2, initial=result, evaluations=30, **SEEDS).evaluations[0] == 30
    assert simulator.calls == 60


@pytest.mark.parametrize("name", ["moea_hv_plus", "smpso", "mo_cma_es", "moead", "sms_emoa"])
@pytest.mark.slow
def test_an_unchanged_simulator_goes_on_as_if_unbroken(name, tmp_path, capsys):
    """These remember individuals or values. The repair moves a candidate every time."""

    def simulate(x):
        return np.nan if x[0] > 0.8 else [x[0], np.sin(1e4 * x[1])]

    options = {"constraints": lambda x: 0.3 - x[0], "skip_infeasible": True, "host": True}
    problem = mo.Problem(simulate, mo.Real([0.01] * 3, 1), repair=lambda x: x / x.sum(), **options)
    algorithm, path = ALGORITHMS[name](pop_size=10), tmp_path / "run"
    mo.minimize(problem, algorithm, generations=1, checkpoint=path, **SEEDS)
    resumed = mo.minimize(problem, algorithm, generations=4, checkpoint=path, **SEEDS)
    unbroken = mo.minimize(problem, algorithm, generations=4, **SEEDS)
    chex.assert_trees_all_equal((resumed.x, resumed.f), (unbroken.x, unbroken.f))
    assert (resumed.evaluations.tolist(), lines_about_version(capsys)) == ([50, 50], 1)


@pytest.mark.parametrize("host", [False, True])
def test_a_repair_that_has_changed_is_seen(edit, host, tmp_path):
    def repair(x):
        return (np if host else jnp).maximum(x, FLOOR)

    problem = mo.Problem(line, SQUARE, repair=repair, host=host)
    options = {"checkpoint": tmp_path / "run.npz", "generations": 40, **SEEDS}
    mo.minimize(problem, NSGA2, **options)
    edit(FLOOR=0.003)
    check_refused(lambda: mo.minimize(problem, NSGA2, **options), options["checkpoint"])


def noisy(calls, version=None):
    def simulate(x, key):
        calls.append(x)
        return x + np.random.default_rng(np.asarray(jax.random.key_data(key))).random(2)

    return mo.Problem(simulate, SQUARE, host=True, noisy=True, version=version)


def test_a_noisy_checkpoint_is_checked_unless_it_has_its_version(tmp_path, capsys):
    calls, options = [], {"checkpoint": tmp_path / "run", "final_draws": 0, **SEEDS}
    for generations, version in enumerate([None, None, "1", "1"]):
        resumed = mo.minimize(noisy(calls, version), NSGA2, generations=generations, **options)
        assert lines_about_version(capsys) == (generations in (1, 2))
    assert len(calls) == 80 + 2 * 10
    unbroken = mo.minimize(noisy([]), NSGA2, generations=3, final_draws=0, **SEEDS)
    np.testing.assert_array_equal(resumed.f, unbroken.f)


@pytest.mark.parametrize("vectorized", [False, True], ids=["single", "stack"])
@pytest.mark.parametrize(("source", "shift"), [("key", 0.01), ("own", 2), ("undeclared", 2)])
def test_a_random_function_resumes_until_it_is_shifted(source, shift, vectorized, tmp_path):
    own, path = np.random.default_rng(0), tmp_path / "run"

    def run(shift, generations):
        def simulate(x, key=None):
            rng = np.random.default_rng(key) if source == "key" else own
            return x + shift + rng.normal(0, 0.1, x.shape)

        options = {"noisy": source != "undeclared", "vectorized": vectorized}
        problem = mo.Problem(simulate, SQUARE, host=True, **options)
        return mo.minimize(problem, NSGA2, generations=generations, checkpoint=path, **SEEDS)

    assert [run(0, g).evaluations[0] for g in (10, 20, 30)] == [110, 210, 310]
    check_refused(lambda: run(shift, 40), path)


def test_a_function_that_fails_by_chance_resumes_and_is_not_memoized(tmp_path):
    rng = np.random.default_rng(0)

    def flaky(x):
        return np.nan if rng.random() < 0.1 else [x[0], 5 - x[0] + x[1]]

    problem = mo.Problem(flaky, mo.Integer([0, 0], 5), host=True)
    for generations in (10, 20, 40):
        options = {"generations": generations, "seeds": range(6), "checkpoint": tmp_path / "run"}
        result = mo.minimize(problem, NSGA2, **options)
    assert [len(result.front(run).f) for run in range(6)] == [6] * 6


def scaled_mutation(key, x, space):
    return x + 0.1 * SCALE * jax.random.normal(key, x.shape)


class Drifting(mo.Algorithm):
    def propose(self, key, state):
        return state.x

    def survive(self, key, state, everyone):
        return jnp.argsort(everyone.f[:, 0] * SCALE)[: self.pop_size], ()


@pytest.mark.parametrize(
    "algorithm",
    [
        lambda: mo.nsga2(10, mutation=scaled_mutation),
        lambda: Drifting(10),
        pytest.param(
            lambda: mo.moea_hv_gradient(10, (optax.adam if SCALE == 1 else optax.sgd)(0.1)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["mutation", "hook", "optimiser"],
)
def test_a_checkpoint_is_refused_after_an_edit_of_the_algorithm(algorithm, edit, tmp_path):
    problem, path = mo.Problem(lambda x: x, SQUARE), tmp_path / "run"
    for generations in (1, 2):
        result = mo.minimize(problem, algorithm(), generations=generations, checkpoint=path)
    assert result.evaluations == 30
    edit(SCALE=2.0)
    check_refused(lambda: mo.minimize(problem, algorithm(), checkpoint=path), path)


@pytest.mark.parametrize(("version", "calls"), [(None, 120), ("1", 60)])
def test_a_noisy_cell_needs_a_version(version, calls, tmp_path, capsys):
    log = []
    for _ in range(2):
        mo.compare(noisy(log, version), NSGA2, evaluations=20, folder=tmp_path, **SEEDS)
    assert (len(log), lines_about_version(capsys)) == (calls, version is None)


def test_memoized_values_are_saved_only_for_a_problem_that_is_known(tmp_path):
    """The functions change only where no saved individual would show it."""
    space, options = mo.Integer([0, 0], 9), {"checkpoint": tmp_path / "run", **SEEDS}

    def problems(function):
        def make(sign, version):
            return mo.Problem(
                lambda x: sign * function(x), space, host=True, version=version, memoize=True
            )

        return [make(1, None), make(1, "1"), make(-1, "1")]

    first = mo.minimize(problems(lambda x: x), NSGA2, generations=1, **options)
    kept = {tuple(x) for result in first for x in result.x.reshape(-1, 2)}
    changed = problems(lambda x: x if tuple(x) in kept else x - 50)
    results = mo.minimize(changed, NSGA2, generations=9, **options)
    for problem, result in zip(changed, results, strict=True):
        check_fresh(problem, result)


@jax.tree_util.register_pytree_node_class
class Weights:
    def __init__(self, w):
        self.w = w

    def tree_flatten(self):
        return [self.w], None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("make", [lambda k: k * 1j, Weights, jax.random.key], ids=range(3))
def test_params_of_every_kind_count(make, host):
    options = {"host": True, "version": "1"} if host else {}
    prints = [
        identity_of(mo.Problem(lambda x, _: x, SQUARE, params=make(k), **options)).fingerprint
        for k in (1, 1, 2)
    ]
    assert None is not prints[0] == prints[1] != prints[2]


def test_keys_may_be_read_by_a_function_or_passed_as_params(tmp_path):
    key = jax.random.key(3)
    on_host = mo.Problem(lambda x: x + jax.random.uniform(key), SQUARE, host=True)
    in_jax = mo.Problem(lambda x, k: x + jax.random.uniform(k), SQUARE, params=key)
    problems, path = [on_host, in_jax], tmp_path / "run.npz"
    results = mo.minimize(problems, NSGA2, generations=1, checkpoint=path, **SEEDS)
    np.testing.assert_allclose(results[0].f, results[1].f, 1e-6)


@pytest.mark.slow
def test_a_polish_by_another_problem_leaves_no_old_value(edit):
    problem = mo.Problem(line, SQUARE, constraints=above_floor)
    result = mo.minimize(problem, NSGA2, generations=9, archive=4, **SEEDS)
    edit(SCALE=2.0, FLOOR=0.03)
    check_fresh(problem, mo.hv_ascent(problem, result, 3, steps=1))


@pytest.mark.parametrize("host", [False, True])
def test_a_small_change_is_seen_in_the_saved_individuals(edit, host, tmp_path):
    problem = mo.Problem(line, SQUARE, constraints=above_floor, host=host)
    options = {"checkpoint": tmp_path / "run.npz", "archive": 4, "generations": 40, **SEEDS}
    assert (mo.minimize(problem, NSGA2, **options).x[..., 1] < 0.003).any()
    edit(FLOOR=0.003)
    check_refused(lambda: mo.minimize(problem, NSGA2, **options), options["checkpoint"])
    check_fresh(
        problem, mo.minimize(problem, NSGA2, initial=mo.load(options["checkpoint"]), generations=1)
    )


def test_a_result_that_was_edited_is_not_trusted():
    problem = mo.Problem(line, SQUARE)
    result = mo.minimize(problem, NSGA2, generations=1, **SEEDS)
    halved = dataclasses.replace(result, x=result.x / 2)
    with pytest.warns(UserWarning, match="20 of the values in initial are not those of 'line'"):
        check_fresh(problem, mo.minimize(problem, NSGA2, initial=halved, generations=0, **SEEDS))


@pytest.mark.slow
@pytest.mark.parametrize("fuse", [False, True])
def test_a_function_sees_only_candidates_of_its_own_space(fuse):
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return jnp.stack([x[0], -x[0]])

    far = [mo.Problem(lambda x, k=k: k * x[:2], mo.Real([-50] * 3, -40)) for k in (1, 2)]
    mo.minimize([mo.Problem(watched, SQUARE), *far], NSGA2, evaluations=33, fuse=fuse, **SEEDS)
    jax.effects_barrier()
    assert 0 <= np.min(seen) <= np.max(seen) <= 1
