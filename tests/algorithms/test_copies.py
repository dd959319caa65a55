"""Our recipes behave the same when they are copied into a user's own package."""

import importlib
import re
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import pytest

import moeahv_jax as mo
from moeahv_jax._util.names import ALGORITHM_NAMES

# One has constraints and fails in a corner, and the other is padded to its size.
PROBLEMS = [
    mo.Problem(
        lambda x: jnp.where(x[2] > 0.9, jnp.nan, x[:2]),
        mo.Real([0] * 4, 1),
        constraints=lambda x: 0.75 - x[0] - x[1],
    ),
    mo.Problem(lambda x: x[:2], mo.Real([0] * 3, 1), constraints=lambda x: 0.25 - x[0]),
]


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    """All files of `algorithms/` but the base class, as the package `my_recipes`."""
    folder = tmp_path_factory.mktemp("user") / "my_recipes"
    folder.mkdir()
    for path in (Path(mo.__file__).parent / "algorithms").glob("*.py"):
        source = re.sub(r"moeahv_jax\.algorithms\.(?!base)", "my_recipes.", path.read_text("utf-8"))
        if path.stem != "base":
            (folder / path.name).write_text(source, "utf-8")
    sys.path.insert(0, str(folder.parent))
    yield importlib.import_module("my_recipes.catalog").ALGORITHMS
    sys.path.remove(str(folder.parent))


def pair(copies, name):
    options = {"ibea_generations": 3} if name == "moea_hv" else {}
    ours, copy = getattr(mo, name)(6, **options), copies[name](6, **options)
    assert type(copy).__module__.startswith("my_recipes.")
    return ours, copy


@pytest.mark.parametrize("name", ALGORITHM_NAMES)
@pytest.mark.slow
def test_a_copy_is_the_same_program(name, copies):
    def traced(algorithm):
        return str(jax.make_jaxpr(lambda key: mo.run(key, PROBLEMS[0], algorithm, 2))(key))

    key = jax.random.key(0)
    first, second = (re.sub(r" at 0x\w+", "", traced(one)) for one in pair(copies, name))
    assert first.splitlines() == second.splitlines()


# Equal programs give equal runs, so the runner's part is tried on a chain and on one recipe.
@pytest.mark.slow
@pytest.mark.parametrize("name", ["moea_hv", "smpso"])
def test_a_copy_gives_the_same_run_and_resumes_its_checkpoint(name, copies, tmp_path):
    (ours, copy), path = pair(copies, name), tmp_path / "run.npz"
    mo.minimize(PROBLEMS, copy, generations=2, checkpoint=path)
    expected = mo.minimize(PROBLEMS, ours, generations=8)
    for options in ({}, {"checkpoint": path}):
        found = mo.minimize(PROBLEMS, copy, generations=8, **options)
        chex.assert_trees_all_equal(*([(r.x, r.f) for r in runs] for runs in (found, expected)))


class Outside(mo.Algorithm):
    """It proposes candidates that show its number of variables and its kind of key."""

    def propose(self, key, state):
        return state.x * 0 + state.space.n_var - 0.25 * (not isinstance(key, jax.Array))

    def survive(self, key, state, everyone):
        return jnp.arange(2 * self.pop_size) >= self.pop_size, state.memory


def outside(**attributes):
    return type("Changed", (Outside,), attributes)(2)


def test_each_attribute_changes_its_own_default():
    def observed(algorithm):
        problems = [mo.Problem(lambda x: x[:2], mo.Real([0] * n, 2.5)) for n in (2, 3)]
        return [result.x.max() for result in mo.minimize(problems, algorithm, generations=1)]

    assert observed(outside()) == [2, 2.5]
    assert observed(outside(plain_jax=False)) == [1.75, 2.5]
    assert observed(outside(needs_checks=False)) == [2, 3]
    assert observed(outside(handles_padding=True)) == [2.5, 2.5]
