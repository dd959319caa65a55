import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from benchmarks.launches.accelerator import program_of_minimize
from tests.lowering import calls_outside
from tests.shared import Toy

ZDT1 = mo.get_problem("zdt1", n_var=6)


def shifted(x, centre):
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - centre) ** 2)])


def same_runs(first, second, rows=slice(None)):
    chex.assert_trees_all_equal((first.x[rows], first.f[rows]), (second.x, second.f))


@pytest.mark.slow
def test_a_run_does_not_depend_on_its_batch():
    algorithm, options = mo.nsga3(10), {"generations": 40, "seeds": [5, 1, 9]}
    alone = mo.minimize(ZDT1, algorithm, **options)
    same_runs(alone, mo.minimize(ZDT1, algorithm, **options))
    same_runs(alone, mo.minimize(ZDT1, algorithm, generations=40, seeds=[9, 5, 1]), [2, 0, 1])
    wider = mo.Problem(shifted, mo.Real([-3] * 17, 3), params=1.0)
    same_runs(alone, mo.minimize([wider, ZDT1], algorithm, **options)[1])
    single = mo.run(jax.random.key(1), ZDT1, algorithm, 40)
    np.testing.assert_allclose(single.x, alone.x[1], atol=1e-4)
    assert not np.array_equal(alone.x[0], alone.x[1])


@pytest.mark.slow
def test_padding_bits_changes_nothing():
    short, long = (mo.get_problem("zdt5", n_var=n) for n in (35, 80))
    together = mo.minimize([short, long], mo.nsga3(10), generations=30)
    assert [result.x.shape for result in together] == [(1, 10, 35), (1, 10, 80)]
    assert together[0].x.dtype == bool
    same_runs(together[0], mo.minimize(short, mo.nsga3(10), generations=30))


@pytest.mark.slow
@pytest.mark.parametrize(("fuse", "programs"), [(False, 6), (True, 4)], ids=["stepwise", "fused"])
def test_params_and_kappa_are_swept_without_compiling_again(fuse, programs, compiled):
    problems = [mo.Problem(shifted, mo.Real([-4, -4], 4), params=c) for c in (1.0, -2.0)]
    algorithms = [mo.ibea(10, kappa) for kappa in (0.03, 5.0)]
    table = mo.minimize(problems, algorithms, generations=60, seeds=range(2), fuse=fuse)
    mo.minimize(problems[::-1], algorithms, generations=7, seeds=range(3, 5), fuse=fuse)
    assert len(compiled) == len(set(compiled)) == programs
    assert table[0][0].x.mean() > 0.2 > -0.5 > table[1][0].x.mean()
    assert not np.array_equal(table[0][0].x, table[0][1].x)

    def final(centre, kappa):
        problem = mo.Problem(shifted, problems[0].space, params=centre)
        return mo.run(jax.random.key(0), problem, mo.ibea(10, kappa), 60).x

    swept = jax.vmap(final)(jnp.array([1.0, -2.0]), jnp.array([5.0, 0.03]))
    np.testing.assert_allclose(swept, [table[0][1].x[0], table[1][0].x[0]], atol=1e-4)


def test_history_follows_the_run_and_leaves_it_alone():
    own = mo.Problem(shifted, mo.Real([-4] * 3, 4), params=1.0)
    options = {"generations": 150, "seeds": [0, 1]}
    known, unknown = mo.minimize([ZDT1, own], Toy(), history=True, ref=[9, 9], **options)
    assert known.history.hv.shape == known.history.igd.shape == (2, 151)
    assert unknown.history.igd is unknown.history.igd_plus is None
    for generations in (0, 130, 150):
        plain = mo.minimize(ZDT1, Toy(), generations=generations, seeds=[0, 1])
        assert plain.history is None
        front = plain.front(1).f
        distances = (of(front, ZDT1.pareto_front()) for of in (moocore.igd, moocore.igd_plus))
        expected = moocore.hypervolume(front, ref=[9, 9]), *distances, plain.evaluations[1]
        np.testing.assert_allclose([h[1, generations] for h in known.history], expected, rtol=1e-5)
    same_runs(known, plain)
    single = mo.run(jax.random.key(1), ZDT1, Toy(), 150, history=True, ref=[9, 9])
    np.testing.assert_allclose(single.history, known[1].history, rtol=1e-4)


def test_a_history_counts_a_warm_start_a_partial_generation_and_an_early_stop():
    options = {"evaluations": 35, "seeds": [0, 1], "history": True}
    cold = mo.minimize(ZDT1, Toy(), **options)
    assert cold.history.evaluations.tolist() == [[10, 20, 30, 35]] * 2
    warm = mo.minimize(ZDT1, Toy(), initial=(cold.x[0, :7], cold.f[0, :7]), **options)
    assert warm.history.evaluations.tolist() == [[3, 13, 23, 33, 35]] * 2
    stopped = mo.minimize(ZDT1, Toy(), seeds=range(6), history=True, ref=9, patience=3)
    assert len(set(stopped.evaluations)) > 1
    assert stopped.history.evaluations[:, -1].tolist() == stopped.evaluations.tolist()


@pytest.mark.slow
def test_labelled_arguments_give_labelled_results_also_in_a_checkpoint(tmp_path):
    algorithms, path = {"z": Toy(), "prefix": Toy(8)}, tmp_path / "state.npz"
    options = {"seeds": [0, 1], "checkpoint": path}
    mo.minimize({"b": ZDT1, "a": "zdt2"}, algorithms, generations=2, **options)
    assert mo.load(path)["a"]["prefix"].f.shape == (2, 8, 2)
    results = mo.minimize({"b": ZDT1, "a": "zdt2"}, algorithms, generations=4, **options)
    assert [(p, list(own)) for p, own in results.items()] == [(p, ["z", "prefix"]) for p in "ba"]
    same_runs(results["b"]["z"], mo.minimize(ZDT1, Toy(), generations=4, seeds=[0, 1]))
    assert list(mo.minimize(ZDT1, algorithms, generations=0, seeds=[0, 1])) == ["z", "prefix"]


@pytest.mark.slow
def test_the_batched_program_and_the_indicators_stay_on_an_accelerator():
    work = program_of_minimize(4, [f"dtlz{k}" for k in (1, 2, 7)], archive=9)
    assert calls_outside(work.function, *work.arguments()) == []

    def indicators(f):
        by_ref = [function(f, 1.0) for function in (mo.hypervolume, mo.hv_contributions)]
        by_front = [function(f, f) for function in (mo.igd, mo.igd_plus, mo.epsilon_additive)]
        by_ref += [mo.hv_improvement(f, f, 1.0), mo.hv_select(f, 3, 1.0)]
        return by_ref, by_front, mo.pareto_rank(f), mo.is_nondominated(f)

    for n, m in [(50, 1), (50, 2), (50, 3), (5000, 3), (50, 5)]:
        assert calls_outside(indicators, np.zeros((3, n, m), np.float32)) == []


def test_the_search_for_host_calls_finds_one():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback"):
        calls_outside(lambda x: jax.pure_callback(np.sin, x, x), np.float32(1))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((shifted, mo.nsga3()), {}, "get_problem"),
        (("zdt11", mo.nsga3()), {}, "did you mean 'zdt1'"),
        ((ZDT1, {"mine": "nsga33"}), {}, "did you mean 'nsga3'"),
        ((ZDT1, {}), {}, "dict of algorithms is empty"),
        ((ZDT1, mo.nsga3), {}, r"moea_hv\(\)"),
        (([], mo.nsga3()), {}, "empty"),
        ((ZDT1, mo.nsga3()), {"fuse": "yes"}, "fuse must be"),
        ((mo.Problem(np.sin, ZDT1.space, host=True), mo.nsga3()), {"fuse": True}, "on the host"),
        ((ZDT1, mo.nsga3()), {"seeds": 5}, r"range\(5\)"),
        ((ZDT1, mo.nsga3()), {"seeds": []}, "empty"),
        ((ZDT1, mo.nsga3()), {"seeds": [-1]}, "at least 0"),
        ((ZDT1, mo.nsga3()), {"seeds": [2**32]}, "below"),
        ((ZDT1, mo.nsga3()), {"generations": -1}, "at least 0"),
        ((ZDT1, mo.nsga3()), {"generations": 10**9}, "past"),
        ((ZDT1, mo.nsga3()), {"history": True, "ref": [1, 1, 1]}, "2 objectives"),
        ((mo.Problem(jnp.sin, mo.Real([0, 0], 1)), mo.nsga3()), {"history": True}, "needs ref="),
    ],
)
def test_mistakes_are_named_before_compiling(arguments, options, message, compiled):
    with pytest.raises((ValueError, TypeError), match=message):
        mo.minimize(*arguments, **options)
    assert not compiled
