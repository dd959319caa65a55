"""Concrete batches, which threads share between the cores."""

from concurrent.futures import ThreadPoolExecutor

import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.indicators import _inputs, _launch
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def parts(monkeypatch):
    """Three cores, for work of any size. It lists the number of parts of each call."""
    counts, at_once = [], _launch.at_once
    monkeypatch.delenv("MOEAHV_KERNELS", raising=False)
    monkeypatch.setattr(_inputs, "_SECONDS_FOR_FEW", 0)
    monkeypatch.setattr(_launch, "_LEAST_SECONDS", 1e-9)
    monkeypatch.setattr(_launch, "core_count", lambda: 3)
    monkeypatch.setattr(
        _launch, "at_once", lambda f, each: counts.append(len(each)) or at_once(f, each)
    )
    return counts


def test_each_set_keeps_its_own_arguments_and_result(parts):
    rng = np.random.default_rng(0)
    sets, refs = oracles.sphere(rng, 2, 5, 11, 2), rng.uniform(1.1, 2, (2, 1, 2))
    mask, signs = rng.random((5, 11)) < 0.8, np.array([1, -1])
    own = mo.hv_contributions(sets * signs, refs * signs, mask=mask, maximize=signs < 0)
    assert parts == [3] and isinstance(own, np.ndarray) and not own[:, ~mask].any()
    for i, j in np.ndindex(2, 5):
        expected = moocore.hv_contributions(sets[i, j][mask[j]], ref=refs[i, 0])
        np.testing.assert_allclose(np.asarray(own)[i, j][mask[j]], expected, atol=1e-12)


@pytest.mark.slow
def test_calls_from_several_threads_get_their_own_results(parts):
    batches = oracles.sphere(np.random.default_rng(0), 40, 34, 10, 2)

    def measure(sets):
        with jax.enable_x64(sets[0, 0, 0] < 0.5):
            return mo.hypervolume(sets, 1.1)

    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(measure, batches))
    assert parts == [3] * 40
    for sets, volumes in zip(batches, found, strict=True):
        assert volumes.dtype == np.float64  # In a thread with x64, and in one without.
        expected = [moocore.hypervolume(one, ref=1.1) for one in sets]
        np.testing.assert_allclose(volumes, expected, 1e-12)


@pytest.mark.slow
def test_derivatives_of_a_batch_outside_jit(parts):
    rng, signs = np.random.default_rng(0), np.array([1, -1])
    sets, along = oracles.sphere(rng, 4, 10, 2) * signs, rng.normal(size=(4, 10, 2))

    def loss(sets):
        return (mo.hypervolume(sets, 1.1 * signs, maximize=signs < 0) ** 2).sum()

    def slope(function):
        return (function(sets + 1e-6 * along) - function(sets - 1e-6 * along)) / 2e-6

    gradient = jax.grad(loss)(sets)
    np.testing.assert_allclose(np.vdot(gradient, along), slope(loss), 1e-7)
    np.testing.assert_allclose(jax.jvp(loss, (sets,), (along,))[1], slope(loss), 1e-7)
    curvature = jax.jvp(jax.grad(loss), (sets,), (along,))[1]
    np.testing.assert_allclose(curvature, slope(jax.grad(loss)), atol=1e-7)
