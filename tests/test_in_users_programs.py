"""The library inside users' own JAX programs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax._util.names import SUITE_OF
from tests.programs import ZDT1, agree, gradients, indicators, one_run, sets
from tests.shared import Toy

pytestmark = pytest.mark.slow


def test_integers_under_strict_promotion(strict, backend):
    """`on_meshes.py` traces every kernel under it."""
    numbers = np.arange(6).reshape(3, 2)
    assert mo.hv_contributions(numbers, [9.0, 9], maximize=[False, False]).shape == (3,)


def test_problems_under_strict_promotion(strict, x64):
    for problem in map(mo.get_problem, SUITE_OF):
        x = jax.eval_shape(lambda p=problem: p.space.sample(jax.random.key(0), 2))
        assert jax.eval_shape(problem.evaluate, x).dtype == np.float64


def test_runs_under_strict_promotion(strict):
    key = jax.random.key(0)
    jax.eval_shape(one_run, key, mo.moea_hv(2100))
    space = {"a": mo.Real(0, 1), "b": mo.Permutation(3), "c": mo.Integer([0, 0], 5)}
    space |= {"d": mo.Binary(3), "e": mo.Choice(3)}
    mixed = mo.Problem(lambda x: [x["a"], 1 - x["a"]], space, constraints=lambda x: x["c"] - 4)
    x = mixed.space.sample(key, 3)
    assert (mixed.evaluate(x).shape, mixed.violation(x).shape) == ((3, 2), (3,))
    options = {"generations": 2, "archive": 4, "patience": 1, "history": True, "ref": 2}
    result = mo.minimize(mixed, mo.nsga2(6), initial=x, **options)
    assert mo.score(mixed, result, 2).hv > 0
    for polish in (mo.hv_ascent, mo.hv_newton):
        jax.eval_shape(lambda x, p=polish: p(ZDT1, x, 9, steps=1), ZDT1.space.sample(key, 3))


@pytest.mark.parametrize(("backend", "m"), [("cpu", 3), ("accelerator", 4)], indirect=["backend"])
def test_export_with_a_symbolic_batch(backend, m, monkeypatch):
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
    monkeypatch.delenv("MOEAHV_KERNELS")  # So few sets run in NumPy.
    agree(jax.tree.map(lambda a: a[-4:], found[0]), indicators(many[-4:]))


def test_export_of_runs_with_a_symbolic_batch(backend):
    keys, runs = jax.random.split(jax.random.PRNGKey(0), 3), jax.jit(jax.vmap(one_run))
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), np.uint32)
    exported = jax.export.export(runs)(like)
    assert str(exported.out_avals[0].shape) == "(b, 6, 2)"
    if backend == "cpu":
        agree(exported.call(keys), runs(keys))


def test_the_objective_is_traced_with_the_users_settings():
    seen = []

    def objectives(x):
        seen.append(jax.default_matmul_precision.value)
        return x @ jnp.ones((2, len(x))).T

    # Two programs, which are compiled side by side.
    problem = mo.Problem(objectives, mo.Real([0, 0], 1))
    seen.clear()
    with jax.default_matmul_precision("highest"):
        mo.minimize(problem, [Toy(4), Toy(6)], generations=1)
    assert set(seen) == {"highest"}


def test_on_several_devices():
    """The number of devices is fixed when JAX starts, so those tests need a process."""
    command = [sys.executable, "-m", "pytest", "-q", "tests/on_meshes.py"]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    child = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=settings, capture_output=True, text=True
    )
    assert child.returncode == 0, child.stdout[-5000:]
