"""JAX is imported only when it is needed."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax._util import names
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.metrics import Score
from moeahv_jax.studies.reproduce import EXPERIMENTS
from moeahv_jax.studies.tables import FORMATS

COMMAND = """
import sys
from moeahv_jax.cli import main
status = main(sys.argv[1:])
print(status, "jax" in sys.modules)
"""


def python(*arguments, folder=None):
    command = [sys.executable, "-c", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("arguments", "ending"),
    [
        ("--help", "0 False"),
        ("run --help", "0 False"),
        ("run dtlz22", "1 False"),
        ("run dtlz2 -a nsga", "1 False"),
        ("run dtlz2 --seeds 0", "2 False"),
        ("compare zdt1 --measure h", "1 False"),
        ("reproduce tabels", "1 False"),
        ("plot a.npz --kind fron", "1 False"),
        ("hv sets -r 5,5", "10.0\n0 False"),
        ("hv wide.npy -c -r 2,2,2,2", "1.0\n\n0 False"),
        ("hv result.npz -r 2,2", "1.0\n0 False"),
    ],
)
def test_help_mistakes_and_small_files_do_without_jax(arguments, ending, tmp_path):
    (tmp_path / "sets").write_text("1 4\n3 1\n")
    np.save(tmp_path / "wide.npy", np.ones((1, 4)))
    ones = np.ones((1, 1, 2))
    mo.Result(ones, ones, np.zeros((1, 1)), 1, 0, "", "", (False,) * 2).save(
        tmp_path / "result.npz"
    )
    assert python(COMMAND, *arguments.split(), folder=tmp_path).endswith(ending + "\n")


def test_a_name_may_be_first_used_while_jax_traces():
    code = """
import sys, moeahv_jax as mo
assert "jax" not in sys.modules
import jax
print(jax.jit(jax.grad(lambda f: mo.hypervolume(f, 3.0)))(jax.numpy.ones((1, 4))))
"""
    assert python(code) == "[[-8. -8. -8. -8.]]\n"


def test_a_users_function_is_traced_once():
    code = """
import jax, moeahv_jax as mo
volume = jax.jit(lambda f: print("traced") or mo.hypervolume(f, 3.0))
for _ in range(2):
    volume(jax.numpy.ones((1, 2)))
"""
    assert python(code) == "traced\n"


def test_small_numpy_sets_do_not_start_a_backend():
    code = """
import numpy as np, moeahv_jax as mo
from jax._src import xla_bridge
for m in (2, 3, 5):
    f = np.random.default_rng(0).random((30, m))
    mo.hypervolume(f, 1), mo.hv_contributions(f, 1), mo.hv_improvement(f / 2, f, 1)
    mo.pareto_rank(f), mo.is_nondominated(f), mo.igd(f, f), mo.igd_plus(f, f), mo.choose(f)
    mo.hv_select(f, 3, 1), mo.epsilon_additive(f, f), mo.hv_loss(f, 1)
print(xla_bridge.backends_are_initialized())
"""
    assert python(code) == "False\n"


WORKERS = """
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import moeahv_jax as mo

def noisy(x, key):
    from jax._src import xla_bridge
    spares_gpu = os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    return [np.random.default_rng(key).random(), xla_bridge.backends_are_initialized(), spares_gpu]

if __name__ == "__main__":
    import jax
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        problem = mo.Problem(noisy, mo.Real([0], 1), host=True, noisy=True, executor=pool)
        f = problem.evaluate(np.zeros((4, 1)), key=jax.random.key(0))
    print(len(set(f[:, 0])), f[:, 1].any(), f[:, 2].all())
"""


def test_the_workers_of_a_noisy_problem_do_not_start_a_backend(tmp_path):
    (tmp_path / "script.py").write_text(WORKERS)
    code = "import runpy; runpy.run_path('script.py', run_name='__main__')"
    assert python(code, folder=tmp_path) == "4 False True\n"


def test_editors_see_the_names_that_users_get():
    imports = ast.walk(ast.parse(Path(mo.__file__).with_suffix(".pyi").read_text()))
    seen = {
        alias.name: f"moeahv_jax.{node.module or ''}".rstrip(".")
        for node in imports
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    assert seen.keys() == set(mo.__all__)
    for name, module in seen.items():
        assert getattr(importlib.import_module(module), name) is getattr(mo, name)
    assert set(mo.__all__) <= set(dir(mo))
    with pytest.raises(AttributeError, match="hypervolum"):
        _ = mo.hypervolum


def test_the_commands_know_what_the_library_has():
    assert tuple(ALGORITHMS) == names.ALGORITHM_NAMES
    assert tuple(EXPERIMENTS) == names.EXPERIMENT_NAMES
    assert tuple(FORMATS) == names.TABLE_FORMATS
    assert Score._fields == names.MEASURES
