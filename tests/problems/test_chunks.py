"""Objectives with large arrays are evaluated a few candidates at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.problems import traced

SQUARE, KEY = mo.Real([0, 0], 1), jax.random.key(0)


def hungry(size):
    """A sort cannot be fused, so its arrays are real."""

    def objectives(x):
        wave = jnp.sin(
            jnp.arange(size, dtype=x.dtype).reshape(*[1] * (x.ndim - 1), -1) + x[..., :1]
        )
        return jnp.sort(x[..., 1:] * wave)[..., jnp.array([0, size // 3])]

    return objectives


@pytest.mark.parametrize("vectorized", [False, True], ids=["single", "stack"])
def test_the_memory_does_not_grow_with_the_population(vectorized):
    problem = mo.Problem(hungry(1 << 20), SQUARE, vectorized=vectorized)
    for count in (101, 5000):
        compiled = jax.jit(problem.evaluate).lower(np.zeros((count, 2), np.float32)).compile()
        assert 8 << 20 < compiled.memory_analysis().temp_size_in_bytes < 80 << 20


def test_chunks_change_no_value_no_key_and_no_gradient(monkeypatch):
    def objectives(x, key):
        return hungry(100)(x) + jax.random.normal(key, (2,))

    def results():
        problem = mo.Problem(objectives, SQUARE, noisy=True, constraints=lambda x: x[0] - 0.5)

        def everything(x):
            gradient = jax.grad(lambda x: problem.evaluate(x, key=KEY).sum())(x)
            return jnp.c_[problem.evaluate(x, key=KEY), problem.violation(x), gradient]

        return jax.jit(everything)(SQUARE.sample(KEY, 11)), traced.chunk_size(problem._scratch)

    whole, _ = results()
    monkeypatch.setattr(traced, "_CPU_BYTES", 4000)
    chunked, size = results()
    assert 1 < size < 11
    np.testing.assert_allclose(chunked, whole, atol=1e-6)


def test_shared_data_does_not_count_and_nested_calls_do():
    data = np.ones((1000, 1000), np.float32)
    shared = mo.Problem(lambda x, data: x * jnp.sin(data).sum(), SQUARE, params=data)
    nested = mo.Problem(lambda x: jax.lax.map(jax.jit(hungry(1 << 20)), x[None])[0], SQUARE)
    assert shared._scratch < 100 and nested._scratch >= 4 << 20


def test_a_candidate_that_cannot_fit_is_refused_unless_the_compiler_fuses_it(monkeypatch):
    monkeypatch.setattr(traced, "capacity", lambda: 1 << 20)
    with pytest.raises(ValueError, match=r"one candidate needs .* and the device has"):
        mo.minimize(mo.Problem(hungry(1 << 20), SQUARE), mo.nsga2(6))
    fused = mo.Problem(lambda x: (x[0] + jnp.arange(2.0**20))[:2], SQUARE)
    assert fused._scratch > 1 << 20 and fused.evaluate([0.5, 0]).tolist() == [0.5, 1.5]
