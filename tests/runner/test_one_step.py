"""Step by step or in one loop: the same steps, and no compiling after an ordinary change."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.algorithms.catalog import ALGORITHMS
from tests.shared import Toy

BOX = mo.Real([0] * 4, 1)
CENTRES = np.array([[10, 200, 90, 30], [240, 20, 130, 70], [120, 130, 250, 0]])


def distances(x):
    """Whole numbers, which no compiler can round in its own way."""
    return (((256 * x).astype(int)[None] - CENTRES) ** 2).sum(axis=1).astype(x.dtype)


def slanted(slope):
    return lambda x: [x[0], 1 - slope * x[0] + x[1]]


def contents(result, rows=slice(None)):
    parts = result.x, result.f, result.evaluations, result.history and result.history.hv
    return [part[rows] for part in parts if part is not None]


@pytest.mark.slow
def test_the_host_a_warm_start_a_history_and_a_partial_generation_take_the_same_step(x64):
    options = {"evaluations": 87, "initial": np.eye(4), "history": True, "ref": 3e5}
    options |= {"seeds": range(3), "archive": 8}
    in_jax, in_python = (mo.Problem(distances, BOX, host=host) for host in (False, True))
    stepped, fused, on_host = (
        contents(mo.minimize(problem, Toy(6), fuse=fuse, **options))
        for problem, fuse in [(in_jax, False), (in_jax, True), (in_python, None)]
    )
    chex.assert_trees_all_equal(stepped, fused, on_host)
    assert stepped[2].tolist() == [87] * 3


@pytest.mark.slow
def test_both_ways_stop_record_and_draw_noise_alike():
    def noisy(x, key):
        return distances(x) + jax.random.randint(key, (3,), 0, 9), [x[0] - 0.5]

    problem = mo.Problem(noisy, BOX, noisy=True, has_constraints=True)
    options = {"evaluations": 1803, "seeds": range(3), "history": True, "ref": 3e5}
    stepped, fused = (
        contents(mo.minimize(problem, Toy(6), patience=140, tolerance=0.5, fuse=f, **options))
        for f in (False, True)
    )
    chex.assert_trees_all_equal(stepped[:3], fused[:3])
    np.testing.assert_array_equal(stepped[3], fused[3])
    assert stepped[2].max() < 1803


@pytest.mark.parametrize("host", [False, True], ids=["jax", "host"])
@pytest.mark.parametrize(
    "options",
    [{}, {"initial": np.eye(4), "history": True, "ref": 9, "patience": 2, "evaluations": 21}],
    ids=["plain", "with everything"],
)
def test_more_seeds_compile_nothing_and_another_objective_only_itself(host, options, compiled):
    def call(slope, seeds):
        compiled.clear()
        problem = mo.Problem(slanted(slope), BOX, host=host)
        mo.minimize(problem, Toy(6), generations=3, seeds=range(seeds), **options)
        return set(compiled)

    call(1, 2)
    assert [call(1, seeds) for seeds in (4, 10, 30)] == [set()] * 3
    assert call(2, 30) <= (set() if host else {"jit(evaluate_runs)", "jit(_values)"})


@pytest.mark.slow
def test_long_work_is_fused_unless_fuse_says_otherwise(compiled):
    def fuses(**options):
        compiled.clear()
        problem = mo.Problem(slanted(len(calls) + 0.5), BOX)
        calls.append(mo.minimize(problem, Toy(2), callback=lambda _: True, **options))
        return "jit(loop_runs)" in compiled

    calls = []
    assert not fuses(generations=600, seeds=range(30))
    assert fuses(generations=20_000, seeds=range(30))
    assert not fuses(generations=20_000, seeds=range(30), fuse=False)
    assert not fuses(time_limit=1)
    assert fuses(generations=1, fuse=True)


@pytest.mark.slow
def test_a_checkpoint_of_one_way_goes_on_in_the_other(tmp_path):
    def call(generations, fuse, **options):
        options |= {"generations": generations, "seeds": range(3), "fuse": fuse}
        return contents(mo.minimize(mo.Problem(distances, BOX), mo.nsga2(6), **options))

    for generations, fuse in [(3, False), (6, True), (9, False)]:
        resumed = call(generations, fuse, checkpoint=tmp_path / "state.npz")
    chex.assert_trees_all_equal(resumed, call(9, True))


def test_the_copies_that_fill_a_chunk_are_not_evaluated():
    calls = []

    def counted(x):
        jax.debug.callback(lambda rows: calls.append(len(rows)), x)
        return jnp.stack([x[:, 0], 1 - x[:, 0]], axis=1)

    mo.minimize(mo.Problem(counted, BOX, vectorized=True), Toy(6), generations=2)
    jax.effects_barrier()
    assert calls == [6] * 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["moea_hv", "moea_hv_gradient"])
def test_the_choice_of_survivors_is_compiled_once_for_every_problem(name, compiled):
    def call(space, **options):
        compiled.clear()
        problem = mo.Problem(
            lambda x: [jax.tree.leaves(x)[0].sum(), -jax.tree.leaves(x)[0].max()], space
        )
        mo.minimize(problem, ALGORITHMS[name](8), generations=2, **options)
        return set(compiled)

    assert "jit(decide)" in call(BOX)
    assert "jit(propose)" in (other := call(mo.Real([0] * 7, 1)))
    assert "jit(decide)" not in other | call({"a": BOX, "b": mo.Real([0], 1)})
    assert call(BOX, archive=5) <= {"jit(rate_archive)", "jit(fill_archive)"}


def test_a_finished_checkpoint_compiles_no_step(compiled, tmp_path):
    problem, options = (
        mo.Problem(distances, BOX),
        {"generations": 2, "checkpoint": tmp_path / "run"},
    )
    first = mo.minimize(problem, Toy(6), **options)
    compiled.clear()
    chex.assert_trees_all_equal(
        contents(mo.minimize(problem, Toy(6), fuse=True, **options)), contents(first)
    )
    assert "jit(loop_runs)" not in compiled
