"""The library inside users' own JAX programs. Meshes need several devices, and so a child."""

import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import moeahv_jax as mo
from moeahv_jax._util.names import SUITE_OF
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.runner.batch import Batch
from tests import oracles

pytestmark = pytest.mark.usefixtures("backend")
ZDT1 = mo.get_problem("zdt1", n_var=3)
DEVICES = 4
needs_devices = pytest.mark.skipif(jax.device_count() < DEVICES, reason="runs in a child")


def sets(m, count=4, n=6):
    return oracles.sphere(np.random.default_rng(m), count, n, m).astype(np.float32)


def indicators(f):
    key, front = jax.random.key(0), np.eye(f.shape[-1], dtype=np.float32)
    return {
        "hypervolume": mo.hypervolume(f, 1.1),
        "contributions": mo.hv_contributions(f, 0, maximize=True),
        "improvement": mo.hv_improvement(front / 2, f, 1.1),
        "expected": mo.expected_hv_improvement(front / 2, 0.1, f, 1.1, log=True),
        "select": mo.hv_select(f, 2, 1.1),
        "estimate": mo.hv_estimate(key, f, 1.1, samples=64).value,
        "estimates": mo.hv_contributions_estimate(key, f, 1.1, samples=8),
        "rank": mo.pareto_rank(f, mask=f[..., 0] < 0.9),
        "front": mo.is_nondominated(f),
        "dominates": mo.dominates(f, f + 1),
        "distances": [g(f, front) for g in (mo.igd, mo.igd_plus, mo.epsilon_additive)],
        "loss": mo.hv_loss(f, 0.9),
    }


def gradients(f, ref):
    def total(f, ref):
        parts = mo.hv_loss(f, ref), mo.hv_contributions(f, ref), mo.igd(f, np.eye(len(ref)))
        return sum(part.sum() for part in parts)

    return jax.grad(total, (0, 1))(f, ref)


def one_run(key, algorithm=None):
    result = mo.run(key, ZDT1, algorithm or mo.moea_hv(6, ibea_generations=1), 2, history=True)
    return result.f, result.history.hv


def agree(found, expected):
    chex.assert_trees_all_close(*jax.device_get((found, expected)), atol=1e-5)


@pytest.mark.slow
def test_strict_promotion(precision):
    """Tracing is enough, as that is where JAX refuses."""
    key, numbers = jax.random.key(0), np.arange(6).reshape(3, 2)
    space = {"a": mo.Real(0, 1), "b": mo.Permutation(3), "c": mo.Integer([0, 0], 5)}
    space |= {"d": mo.Binary(3), "e": mo.Choice(3)}
    with jax.numpy_dtype_promotion("strict"):
        assert mo.hv_contributions(numbers, [9.0, 9], maximize=[False, False]).shape == (3,)
        if precision == "float64":
            for name in SUITE_OF:
                problem = mo.get_problem(name)
                jax.eval_shape(
                    problem._values, jax.eval_shape(lambda p=problem: p.space.sample(key, 2))
                )
            return
        for m in (2, 3, 4):
            jax.eval_shape(jax.vmap(indicators), sets(m))
            jax.eval_shape(jax.vmap(gradients, (0, None)), sets(m), np.ones(m, np.float32))
        jax.eval_shape(lambda f: (mo.pareto_rank(f), mo.hv_contributions(f, 2)), sets(3, 1, 17_000))
        jax.eval_shape(one_run, key, mo.moea_hv(2100))
        for factory in ALGORITHMS.values():
            jax.eval_shape(one_run, key, factory(pop_size=6))
        mixed = mo.Problem(lambda x: [x["a"], 1 - x["a"]], space, constraints=lambda x: x["c"] - 4)
        x = mixed.space.sample(key, 3)
        assert (mixed.evaluate(x).shape, mixed.violation(x).shape) == ((3, 2), (3,))
        options = {"generations": 2, "archive": 4, "patience": 1, "history": True, "ref": 2}
        result = mo.minimize(mixed, mo.nsga2(6), initial=x, **options)
        assert mo.score(mixed, result, 2).hv > 0
        for polish in (mo.hv_ascent, mo.hv_newton):
            jax.eval_shape(lambda x, p=polish: p(ZDT1, x, 9, steps=1), ZDT1.space.sample(key, 3))


@pytest.mark.parametrize("m", [3, 4])
@pytest.mark.slow
def test_export_with_a_symbolic_batch(m):
    def everything(f):
        mapped = jax.vmap(lambda one: mo.hypervolume(one, 1.1))(f)
        return indicators(f), gradients(f, jnp.ones(m)), mapped

    shape = jax.export.symbolic_shape(f"b, 6, {m}")
    exported = jax.export.export(jax.jit(everything))(jax.ShapeDtypeStruct(shape, np.float32))
    # On a CPU these are two chunks, of which the second is not full.
    many = sets(m, 701)
    found = exported.call(many)
    volumes = [moocore.hypervolume(one, ref=[1.1] * m) for one in many]
    np.testing.assert_allclose([found[0]["hypervolume"], found[2]], [volumes] * 2, rtol=1e-5)
    agree(jax.tree.map(lambda a: a[-4:], found[0]), jax.jit(indicators)(many[-4:]))


@pytest.mark.slow
def test_export_of_runs_with_a_symbolic_batch():
    keys, runs = jax.random.split(jax.random.PRNGKey(0), 3), jax.jit(jax.vmap(one_run))
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), np.uint32)
    agree(jax.export.export(runs)(like).call(keys), runs(keys))


@pytest.mark.slow
def test_the_objective_is_traced_with_the_users_settings(backend):
    seen = []

    def objectives(x):
        seen.append(jax.default_matmul_precision.value)
        return x @ jnp.ones((2, len(x))).T

    # Two programs, which are compiled side by side.
    problem = mo.Problem(objectives, mo.Real([0, 0], 1))
    seen.clear()
    with jax.default_matmul_precision("highest"):
        mo.minimize(problem, [mo.nsga2(4), mo.nsga2(6)], generations=1)
    assert set(seen) == {"highest"}


@pytest.mark.optimised
@pytest.mark.skipif(jax.device_count() >= DEVICES, reason="this is the child")
@pytest.mark.slow
@pytest.mark.parametrize("part", ["algorithms", "rest"])
def test_on_several_devices(backend, part):
    negation = "" if part == "algorithms" else "not "
    chosen = f"TestOnMeshes and {backend} and {negation}(every_algorithm or test_runs or polishing)"
    if backend != "cpu":  # Placing arrays and runs on devices is the same code for both backends.
        chosen += " and not (each_way or constants or minimize)"
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", chosen]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": str(DEVICES)}
    child = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=settings, capture_output=True, text=True
    )
    assert child.returncode == 0, child.stdout[-5000:]
    assert "skipped" not in child.stdout


@needs_devices
class TestOnMeshes:
    @pytest.fixture
    def mesh(self):
        return jax.make_mesh((2, 2), ("sets", "other"))

    @pytest.mark.parametrize("m", [2, 3, 4])
    def test_indicators(self, mesh, m):
        f, ref = sets(m), np.ones(m, np.float32)
        both = lambda f, ref: (indicators(f), gradients(f, ref))  # noqa: E731
        sharded = jax.device_put(f, NamedSharding(mesh, P("sets")))
        # The reference's gradient is summed over the devices.
        specs = P("sets"), (P("sets"), P())
        mapped = jax.shard_map(both, mesh=mesh, in_specs=(P("sets"), P()), out_specs=specs)
        # Kernels can differ in their types, which tracing shows. The values pass the same code.
        call = (lambda g, *a: jax.jit(g)(*a)) if m == 3 else jax.eval_shape
        same = agree if m == 3 else chex.assert_trees_all_equal_shapes
        expected = call(both, f, ref)
        with jax.set_mesh(mesh):
            same(call(both, sharded, ref), expected)
        same(call(mapped, sharded, ref), expected)

    @pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
    def test_each_way_to_shard_the_points(self, kind):
        mesh, f = jax.make_mesh((2, 2), ("a", "b"), (kind,) * 2), sets(4)
        expected = [moocore.hypervolume(one, ref=[1.1] * 4) for one in f]
        volume = lambda f: mo.hypervolume(f, 1.1)  # noqa: E731
        for spec in (P(("a", "b")), P("a", "b"), P(None, "a", "b"), P()):
            sharded = jax.device_put(f, NamedSharding(mesh, spec))
            for function in (volume, jax.jit(jax.vmap(volume))):
                np.testing.assert_allclose(function(sharded), expected, rtol=1e-5)
        by_set = NamedSharding(mesh, P("a"))
        assert volume(jax.device_put(f, by_set)).sharding.is_equivalent_to(by_set, 1)
        refs = jax.device_put(np.full((2, 1, 4), 1.1), by_set)
        np.testing.assert_allclose(mo.hypervolume(f, refs), [expected] * 2, rtol=1e-5)

    def test_constants_in_a_function_under_a_mesh(self, mesh, monkeypatch):
        monkeypatch.delenv("MOEAHV_KERNELS")
        for n in (6, 300_001):  # One is for NumPy, and one would be padded.
            f = sets(2, 1, n)[0]
            with jax.set_mesh(mesh):
                volume = jax.jit(lambda f=f: mo.hypervolume(f, 1.1))()
            assert float(volume) == pytest.approx(moocore.hypervolume(f, ref=1.1), 1e-4)

    def test_large_sets_are_well_typed(self, mesh):
        def large(f):
            return mo.pareto_rank(f), jax.grad(lambda f: mo.hv_contributions(f, 2).sum())(f)

        mapped = jax.shard_map(large, mesh=mesh, in_specs=P("sets"), out_specs=P("sets"))
        like = jax.ShapeDtypeStruct(
            (2, 17_000, 3), np.float32, sharding=NamedSharding(mesh, P("sets"))
        )
        for function in (large, mapped):
            assert jax.eval_shape(function, like)[1].shape == like.shape

    def test_runs(self, mesh):
        keys, runs = jax.random.split(jax.random.key(0), 4), jax.vmap(one_run)
        expected, sharded = runs(keys), jax.device_put(keys, NamedSharding(mesh, P("sets")))
        agree(runs(sharded), expected)
        with jax.set_mesh(mesh):
            weights = jnp.ones(2)  # This has the mesh in its type.
            problem = mo.Problem(lambda x: x * weights, mo.Real([0, 0], 1))
            algorithm = mo.nsga2(4, variation=lambda key, a, b, space: a * weights / 2)
            result = jax.vmap(lambda key: mo.run(key, problem, algorithm, 1))(sharded)
        agree(result.f, result.x)
        mapped = jax.shard_map(runs, mesh=mesh, in_specs=P("sets"), out_specs=P("sets"))
        agree(jax.jit(mapped)(sharded), expected)

    @pytest.mark.parametrize("name", ALGORITHMS)
    def test_every_algorithm_is_well_typed(self, mesh, name):
        algorithm = ALGORITHMS[name](pop_size=6)
        runs = jax.vmap(lambda key: one_run(key, algorithm))
        keys = jax.device_put(
            jax.random.split(jax.random.key(0), 4), NamedSharding(mesh, P("sets"))
        )
        mapped = jax.shard_map(runs, mesh=mesh, in_specs=P("sets"), out_specs=P("sets"))
        for function in (runs, mapped):
            assert jax.eval_shape(function, keys)[0].shape == (4, 6, 2)

    def test_polishing(self, mesh):
        x = np.asarray(ZDT1.space.sample(jax.random.key(0), 12)).reshape(4, 3, 3)
        sharded = jax.device_put(x, NamedSharding(mesh, P("sets")))
        for polish in (mo.hv_ascent, mo.hv_newton):
            move = lambda x, polish=polish: polish(ZDT1, x, 9, steps=2)  # noqa: E731
            mapped = jax.shard_map(move, mesh=mesh, in_specs=P("sets"), out_specs=P("sets"))
            for function in (move, mapped):
                assert jax.eval_shape(function, sharded).shape == x.shape

    @pytest.mark.parametrize("host", [False, True], ids=["jax", "host"])
    def test_minimize_under_a_mesh(self, mesh, host, tmp_path):
        def call(**options):
            weights = jnp.ones(2)
            problem = mo.Problem(lambda x: [x[0], 1 - x @ weights], mo.Real([0, 0], 1), host=host)
            options |= {"seeds": range(5), "patience": 2, "history": True, "ref": 2}
            result = mo.minimize(problem, mo.nsga2(6), generations=4, initial=[[0, 0]], **options)
            return result.f, result.history.hv, result.front().f, mo.score(problem, result, 2).hv

        with jax.set_mesh(mesh):
            found = call(checkpoint=tmp_path / "state.npz")
        agree(found, call())

    def test_minimize_keeps_to_the_default_device(self, monkeypatch):
        used, put = set(), Batch.put

        def watched(state, chunk):
            if chunk.steps:
                used.update(chunk.runs.run.state.f.devices())
            put(state, chunk)

        monkeypatch.setattr(Batch, "put", watched)
        on_host = mo.Problem(lambda x: [x[0], -x[0]], mo.Real([0], 1), host=True)
        with jax.default_device(jax.devices()[2]):
            mo.minimize([ZDT1, on_host], mo.nsga2(6), generations=2, seeds=range(5))
        assert used == {jax.devices()[2]}
