"""Input that is not traced: NumPy for small sets, and padded sizes for larger ones."""

import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax._geometry.work import most_boxes
from moeahv_jax.indicators import _call, _inputs, _launch
from tests import oracles

INDICATORS = {
    "hypervolume": lambda f, **o: mo.hypervolume(f, 1.1, **o),
    "contributions": lambda f, **o: mo.hv_contributions(f, 1.1, **o),
    "rank": mo.pareto_rank,
    "front": mo.is_nondominated,
    "igd": lambda f, **o: mo.igd_plus(f, np.eye(f.shape[-1], dtype=f.dtype), **o),
    "improvement": lambda f, **o: mo.hv_improvement(f[..., :2, :] / 2, f, 1.1, **o),
    "select": lambda f, **o: mo.hv_select(f, 3, 1.1, **o),
    "loss": lambda f, **o: mo.hv_loss(f, 0.9, **o),
}


@pytest.fixture(autouse=True)
def _default_backend(monkeypatch):
    monkeypatch.delenv("MOEAHV_KERNELS", raising=False)


@pytest.mark.parametrize("m", [2, 3, 5])
def test_a_growing_front_compiles_nothing(m, compiled):
    points = oracles.sphere(np.random.default_rng(0), 200, m)
    for n in range(3, 200, 28):
        volume = mo.hypervolume(points[:n], 1.1)
        assert type(volume) is np.float64
        on_device = mo.hypervolume(jax.device_put(points[:n]), 1.1)
        assert (on_device.dtype, on_device.shape, on_device.weak_type) == (np.float32, (), False)
        assert float(volume) == pytest.approx(moocore.hypervolume(points[:n], ref=1.1), 1e-6)
        for name in ("rank", "igd", "contributions"):
            INDICATORS[name](jax.device_put(points[:n]))
    assert not compiled


@pytest.mark.slow
@pytest.mark.parametrize("name", INDICATORS)
def test_numpy_and_a_padded_size_give_what_tracing_gives(name, monkeypatch, compiled):
    sets = oracles.assorted_sets(0, 11, 3)[:2].astype(np.float32)
    mask, function = np.arange(11) % 4 > 0, INDICATORS[name]
    sets[:, 4] = np.nan
    found = [function(sets, mask=mask)]
    assert not compiled
    monkeypatch.setattr(_inputs, "_SECONDS_FOR_FEW", 0)
    found.append(function(sets, mask=mask))
    function(np.concatenate([sets, sets[:, :2]], axis=1))
    assert len(compiled) == 1
    traced = jax.jit(function)(sets, mask=mask)
    for values in found:
        assert isinstance(values, np.ndarray)
        np.testing.assert_allclose(values, traced, rtol=1e-5, strict=True)


@pytest.mark.parametrize(("shape", "programs"), [((8, 90, 3), 0), ((33, 999, 2), 1)])
def test_the_route_does_not_depend_on_earlier_calls(shape, programs, compiled):
    sets = oracles.sphere(np.random.default_rng(0), *shape)
    first = mo.hypervolume(sets, 1.1)
    np.testing.assert_allclose(first, [moocore.hypervolume(one, ref=1.1) for one in sets], 1e-6)
    for _ in range(10):
        assert len(compiled) == programs
        np.testing.assert_array_equal(mo.hypervolume(sets, 1.1), first, strict=True)


def test_a_small_cloud_stays_in_numpy_after_a_large_one_with_its_front(monkeypatch):
    front = oracles.sphere(np.random.default_rng(0), 140, 4)
    small, large = (np.concatenate([front, np.full((n, 4), 1.05)]) for n in (900, 9000))
    calls, run = [], _launch.run_in_numpy
    monkeypatch.setattr(_call, "run_in_numpy", lambda call: calls.append(1) or run(call))
    for points, in_numpy in [(small, 1), (large, 1), (small, 2)]:
        volume = mo.hypervolume(points, 1.1)
        assert float(volume) == pytest.approx(moocore.hypervolume(front, ref=1.1), 1e-6)
        assert len(calls) == in_numpy


def test_there_are_few_padded_sizes_and_round_numbers_are_among_them():
    sizes = [_launch.padded_size(n) for n in range(1000, 10_001)]
    assert all(n <= size <= 1.5 * n for n, size in enumerate(sizes, 1000))
    assert {1000, 2000, 4096, 5000, 10_000} < set(sizes)
    assert len(set(sizes)) < 12


def test_padding_does_not_push_a_set_past_the_work_limit(monkeypatch):
    monkeypatch.setattr(_inputs, "_SECONDS_FOR_FEW", 0)
    points = oracles.sphere(np.random.default_rng(0), 11, 4)
    volume = mo.hypervolume(points, 1.1, max_work=most_boxes(11, 4))
    assert float(volume) == pytest.approx(moocore.hypervolume(points, ref=1.1), 1e-6)


def test_scores_and_fronts_compile_nothing(compiled):
    problem, f = mo.get_problem("dtlz2"), oracles.sphere(np.random.default_rng(0), 3, 50, 3)
    result = mo.Result(f, f, np.zeros((3, 50)), np.ones(3), np.zeros(3), "", "", (False,) * 3)
    scores = mo.score(problem, result, 1.1)
    assert (len(result.front().f), scores.hv.dtype) == (50, np.float64)
    np.testing.assert_allclose(scores.hv, [moocore.hypervolume(one, ref=1.1) for one in f], 1e-6)
    np.testing.assert_allclose(
        scores.igd, [moocore.igd(p, problem.pareto_front()) for p in f], 1e-6
    )
    assert not compiled
