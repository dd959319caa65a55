"""Users' meshes of four devices. `test_in_users_programs.py` runs this file in a child."""

import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import moeahv_jax as mo
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.runner.batch import Batch
from tests.programs import ZDT1, agree, gradients, indicators, one_run, sets
from tests.shared import Toy


@pytest.fixture
def mesh():
    return jax.make_mesh((2, 2), ("sets", "other"))


@pytest.mark.parametrize("m", [2, 3, 4])
def test_every_indicator_is_well_typed(mesh, m, backend, strict):
    """Kernels can differ in their types, which tracing shows. Their values pass the same code."""
    f, ref = sets(m), np.ones(m, np.float32)
    both = lambda f, ref: (indicators(f), gradients(f, ref))  # noqa: E731
    sharded = jax.device_put(f, NamedSharding(mesh, P("sets")))
    specs = P("sets"), (P("sets"), P())
    mapped = jax.shard_map(both, mesh=mesh, in_specs=(P("sets"), P()), out_specs=specs)
    shapes = jax.eval_shape(mapped, sharded, ref)
    chex.assert_tree_shape_prefix((shapes[0], shapes[1][0]), (4,))
    if (m, backend) == (2, "cpu"):
        with jax.set_mesh(mesh):
            chex.assert_trees_all_equal_shapes(jax.eval_shape(both, sharded, ref), shapes)


def test_gradients(mesh):
    f, ref = sets(2), np.ones(2, np.float32)
    sharded, expected = (
        jax.device_put(f, NamedSharding(mesh, P("sets"))),
        jax.jit(gradients)(f, ref),
    )
    with jax.set_mesh(mesh):
        agree(jax.jit(gradients)(sharded, ref), expected)
    # The reference's gradient is summed over the devices.
    specs = P("sets"), P()
    mapped = jax.shard_map(gradients, mesh=mesh, in_specs=specs, out_specs=specs)
    agree(jax.jit(mapped)(sharded, ref), expected)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
def test_each_way_to_shard_the_points(kind):
    mesh, f = jax.make_mesh((2, 2), ("a", "b"), (kind,) * 2), sets(2, n=8)
    expected = [moocore.hypervolume(one, ref=[1.1] * 2) for one in f]
    volume = lambda f: mo.hypervolume(f, 1.1)  # noqa: E731
    for spec in (P(("a", "b")), P("a", "b"), P(None, "a", "b"), P()):
        sharded = jax.device_put(f, NamedSharding(mesh, spec))
        for function in (volume, jax.jit(jax.vmap(volume))):
            np.testing.assert_allclose(function(sharded), expected, rtol=1e-5)
    by_set = NamedSharding(mesh, P("a"))
    assert volume(jax.device_put(f, by_set)).sharding.is_equivalent_to(by_set, 1)
    refs = jax.device_put(np.full((2, 1, 2), 1.1), by_set)
    np.testing.assert_allclose(mo.hypervolume(f, refs), [expected] * 2, rtol=1e-5)


def test_constants_in_a_function_under_a_mesh(mesh, monkeypatch):
    monkeypatch.delenv("MOEAHV_KERNELS", raising=False)
    for n in (6, 300_001):  # One is for NumPy, and one would be padded.
        f = sets(2, 1, n)[0]
        with jax.set_mesh(mesh):
            volume = jax.jit(lambda f=f: mo.hypervolume(f, 1.1))()
        assert float(volume) == pytest.approx(moocore.hypervolume(f, ref=1.1), 1e-4)


def test_large_sets_are_well_typed(mesh, backend, strict):
    def large(f):
        return mo.pareto_rank(f), jax.grad(lambda f: mo.hv_contributions(f, 2).sum())(f)

    mapped = jax.shard_map(large, mesh=mesh, in_specs=P("sets"), out_specs=P("sets"))
    like = jax.ShapeDtypeStruct((2, 17_000, 3), np.float32, sharding=NamedSharding(mesh, P("sets")))
    for function in (large, mapped) if backend == "cpu" else [mapped]:
        assert jax.eval_shape(function, like)[1].shape == like.shape


def test_runs(mesh):
    keys, runs = (
        jax.random.split(jax.random.key(0), 4),
        jax.vmap(lambda key: one_run(key, mo.nsga2(6))),
    )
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


@pytest.mark.parametrize(
    ("backend", "name"),
    [
        *(("cpu", name) for name in ALGORITHMS),
        *(("accelerator", n) for n in ("moea_hv", "moea_hv_plus")),
    ],
    indirect=["backend"],
)
def test_every_algorithm_is_well_typed(mesh, backend, name):
    runs = jax.vmap(lambda key: mo.run(key, ZDT1, ALGORITHMS[name](pop_size=6), 2).f)
    keys = jax.device_put(jax.random.split(jax.random.key(0), 4), NamedSharding(mesh, P("sets")))
    mapped = jax.shard_map(runs, mesh=mesh, in_specs=P("sets"), out_specs=P("sets"))
    assert jax.eval_shape(mapped, keys).shape == (4, 6, 2)


def test_polishing(mesh):
    x = np.asarray(ZDT1.space.sample(jax.random.key(0), 12)).reshape(4, 3, 3)
    sharded = jax.device_put(x, NamedSharding(mesh, P("sets")))
    for polish in (mo.hv_ascent, mo.hv_newton):
        move = lambda x, polish=polish: polish(ZDT1, x, 9, steps=2)  # noqa: E731
        mapped = jax.shard_map(move, mesh=mesh, in_specs=P("sets"), out_specs=P("sets"))
        for function in (move, mapped):
            assert jax.eval_shape(function, sharded).shape == x.shape


@pytest.mark.parametrize("host", [False, True], ids=["jax", "host"])
def test_minimize_under_a_mesh(mesh, host, tmp_path):
    def call(**options):
        weights = jnp.ones(2)
        problem = mo.Problem(lambda x: [x[0], 1 - x @ weights], mo.Real([0, 0], 1), host=host)
        options |= {"seeds": range(5), "patience": 2, "history": True, "ref": 2}
        result = mo.minimize(problem, Toy(6), generations=4, initial=[[0, 0]], **options)
        return result.f, result.history.hv, result.front().f, mo.score(problem, result, 2).hv

    with jax.set_mesh(mesh):
        found = call(checkpoint=tmp_path / "state.npz")
    agree(found, call())


def test_minimize_keeps_to_the_default_device(monkeypatch):
    used, put = set(), Batch.put

    def watched(state, chunk):
        if chunk.steps:
            used.update(chunk.runs.run.state.f.devices())
        put(state, chunk)

    monkeypatch.setattr(Batch, "put", watched)
    on_host = mo.Problem(lambda x: [x[0], -x[0]], mo.Real([0], 1), host=True)
    with jax.default_device(jax.devices()[2]):
        mo.minimize([ZDT1, on_host], Toy(6), generations=2, seeds=range(5))
    assert used == {jax.devices()[2]}
