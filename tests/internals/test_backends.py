"""The choice between the kernels' backends, and what only the accelerator's has."""

import re

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax._backend import device, pairs
from moeahv_jax._backend.indexing import add_at, take
from moeahv_jax._geometry import boxtree
from tests import oracles

POINTS, ZDT1 = np.zeros((100, 2), np.float32), mo.get_problem("zdt1")


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("MOEAHV_KERNELS", "accelerator")


def loops_in(function, *arguments):
    return len(re.findall(r"\b(scan|while)\[", str(jax.make_jaxpr(function)(*arguments))))


def lowered_for(platform, function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def test_the_device_picks_the_backend_and_the_variable_overrides_it(monkeypatch):
    def has_loops(platform, points=None):
        def volume(f):
            return mo.hypervolume(f if points is None else points, f[0])

        return "stablehlo.while" in lowered_for(platform, volume, POINTS)

    monkeypatch.delenv("MOEAHV_KERNELS", raising=False)
    assert has_loops("cpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert has_loops("cpu") and not has_loops("cuda")
    gradient = jax.grad(lambda f: mo.igd(f, 2 * f))  # Its rule is traced after the function.
    assert "stablehlo.while" in lowered_for("cpu", gradient, POINTS)
    assert "stablehlo.while" not in lowered_for("cuda", gradient, POINTS)
    with jax.default_device(jax.devices("cpu")[0]):
        assert has_loops("cpu") and not has_loops("cuda")
    assert has_loops("cpu", jax.device_put(POINTS, jax.devices("cpu")[0]))
    monkeypatch.setenv("MOEAHV_KERNELS", "cpu")
    assert has_loops("cuda")
    monkeypatch.setenv("MOEAHV_KERNELS", "cuda")
    with pytest.raises(ValueError, match="MOEAHV_KERNELS must be cpu or accelerator"):
        mo.hypervolume(POINTS, 1.0)


def survivors(f):
    return mo.operators.crowding_survival()(jax.random.key(0), mo.operators.Population(None, f), 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (mo.is_nondominated, (20_000, 4)),
        (jax.vmap(survivors), (2, 3000, 3)),
    ],
    ids=["front", "operator"],
)
def test_cpu_arrays_under_jit_on_a_gpu_machine_take_the_cpus_memory(function, shape, monkeypatch):
    def scratch():
        compiled = jax.jit(lambda f: function(f)).lower(np.zeros(shape, np.float32)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert scratch() < 20e6
    monkeypatch.setenv("MOEAHV_KERNELS", "accelerator")
    assert scratch() > 50e6


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 4])
def test_derivatives_of_batches_are_right_when_both_backends_are_traced(m, monkeypatch, x64):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    sets, ref = oracles.sphere(np.random.default_rng(0), 2, 5, m), np.full(m, 1.1)

    def total(volume, contributions, f):
        return volume(f, ref=ref) + contributions(f, ref=ref).sum()

    ours = jax.vmap(jax.grad(lambda f: total(mo.hypervolume, mo.hv_contributions, f)))(sets)
    theirs = oracles.finite_differences(
        lambda f: total(moocore.hypervolume, oracles.moocore_contributions, f), sets[1]
    )
    np.testing.assert_allclose(ours[1], theirs, atol=1e-7)


def test_a_tpu_is_refused_and_its_host_is_not(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for call in (
        jax.jit(lambda f: mo.hypervolume(f, 1.0)),
        lambda _: mo.minimize(ZDT1, mo.nsga2()),
    ):
        with pytest.raises(ValueError, match=r"does not support TPUs.*JAX_PLATFORMS=cpu"):
            call(POINTS)
    with jax.default_device("cpu"):
        assert jax.jit(lambda f: mo.hypervolume(f, 1.0))(POINTS) == 1


def test_the_memory_is_the_one_that_the_device_reports():
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 12345}

    assert device._memory_of(Card()) == 12345


def test_less_memory_means_more_chunks_and_the_same_values(accelerator, monkeypatch):
    sets = oracles.sphere(np.random.default_rng(0), 7, 30, 3).astype(np.float32)

    def both(f):
        return mo.hypervolume(f, 1.1), jax.grad(lambda f: mo.hypervolume(f, 1.1).sum())(f)

    roomy = jax.jit(lambda f: both(f))(sets)
    assert loops_in(lambda f: both(f), sets) == 0
    monkeypatch.setattr(device, "_memory_of", lambda _: 500_000)
    assert loops_in(lambda f: both(f), sets) > 0
    for found, expected in zip(jax.jit(lambda f: both(f))(sets), roomy, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(256, 4096, 5), (256, 4000, 4)])
def test_large_batches_in_many_objectives_can_be_lowered(accelerator, shape):
    like = jax.ShapeDtypeStruct(shape, np.float32)
    text = jax.jit(lambda f: mo.hypervolume(f, 1.1)).lower(like).as_text()
    sizes = re.findall(r"tensor<((?:\d+x)+)ui32>", text)
    assert 4 * max(np.prod([int(n) for n in size[:-1].split("x")]) for size in sizes) < 2**30


@pytest.mark.slow
def test_a_walk_narrows_its_blocks_when_the_stack_fills(accelerator, monkeypatch, x64):
    monkeypatch.setattr(boxtree, "_USUAL_BLOCKS", 1)
    assert boxtree._stack_size(60, 6, 1, 5)[1] is not None
    points, ref = oracles.sphere(np.random.default_rng(0), 60, 6), np.full(6, 1.1)
    assert mo.hypervolume(points, ref) == pytest.approx(moocore.hypervolume(points, ref=ref), 1e-12)
    expected = oracles.moocore_contributions(points, ref)
    np.testing.assert_allclose(mo.hv_contributions(points, ref), expected, rtol=1e-8)


@pytest.mark.parametrize(("rows", "slots"), [(5, 3), (300, 256), (257, 257), (70_000, 300)])
def test_float_sums_by_index(accelerator, rows, slots, x64):
    rng = np.random.default_rng(0)
    values, index = rng.normal(size=(rows, 2)), rng.integers(0, slots + 2, rows)
    expected = np.zeros((slots + 2, 2))
    np.add.at(expected, index, values)
    sums = jax.jit(jax.vmap(lambda v: add_at(jnp.zeros(slots), index, v), 1, 1))(values)
    np.testing.assert_allclose(sums, expected[:slots], atol=1e-10)
    # The derivative of a gather is such a sum.
    inside = index < slots
    grads = jax.jit(jax.grad(lambda t: (take(t, index[inside]) * values[inside]).sum()))
    np.testing.assert_allclose(grads(np.zeros((slots, 2))), expected[:slots], atol=1e-10)


def test_gains_over_more_pairs_than_may_be_stored(accelerator, monkeypatch, x64):
    monkeypatch.setattr(pairs, "MOST_STORED_PAIRS", 12)
    rng = np.random.default_rng(0)
    candidates, front = 0.9 * oracles.sphere(rng, 4, 3), oracles.sphere(rng, 11, 3)

    def gains(c):
        return sum(moocore.hypervolume(np.vstack([front, row]), ref=[1.1] * 3) for row in c)

    ours = jax.jit(jax.value_and_grad(lambda c: mo.hv_improvement(c, front, 1.1).sum()))(candidates)
    assert ours[0] == pytest.approx(gains(candidates) - 4 * gains(front[:1]))
    np.testing.assert_allclose(ours[1], oracles.finite_differences(gains, candidates), atol=1e-8)


@pytest.mark.slow
def test_fronts_of_a_set_that_is_settled_in_blocks(accelerator):
    rng = np.random.default_rng(0)
    # Long chains, with copies and with rows beside them.
    points = (np.arange(8300)[:, None] // 400 + rng.integers(0, 2, (8300, 3))).astype(np.float32)
    np.testing.assert_array_equal(mo.pareto_rank(points), moocore.pareto_rank(points))
