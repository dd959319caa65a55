"""Compiled programs in memory and on disk."""

import contextlib
import os
import stat
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import moeahv_jax as mo
from moeahv_jax._cache import disk, programs, recent
from moeahv_jax._cache.programs import prepare
from moeahv_jax._cache.users_code import own_name
from moeahv_jax._util.names import SUITE_OF
from moeahv_jax._util.parallel import core_count
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.runner import drive
from tests.programs import indicators, sets
from tests.shared import Toy

X = np.arange(3, dtype=np.float32)
SCRIPT = """
import sys, jax, numpy as np, moeahv_jax as mo
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: compiled.extend([fun_name] * ("backend_compile" in event))
)
data = np.full(5000, float(sys.argv[1]), np.float32)
problem = mo.Problem(lambda x: [x[0], x[1] - (data * x[0]).mean()], mo.Real([0, 0], 1))
result = mo.minimize(problem, mo.nsga2(6), generations=5)
assert abs(result.f[..., 1] - (result.x[..., 1] - data[0] * result.x[..., 0])).max() < 1e-3
assert jax.config.jax_compilation_cache_dir is None
print(result.x.tobytes().hex(), *sorted(compiled))
"""
LATE_FLAGS = """
import os, sys, jax
jax.numpy.ones(3) + 1
os.environ["XLA_FLAGS"] = sys.argv[1]
from moeahv_jax._cache.disk import disk_key
print(disk_key(jax.devices()[0]))
"""


@contextlib.contextmanager
def jaxs_cache(enabled):
    usual = jax.config.jax_enable_compilation_cache
    try:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", usual)
        compilation_cache.reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """JAX's cache is off, since what comes from there is not saved in ours."""
    monkeypatch.setenv("MOEAHV_CACHE", str(tmp_path))
    recent.forget()
    with jaxs_cache(False):
        yield tmp_path / "programs"


def afresh(function, *arguments):
    """A call as the next process would make it."""
    recent.forget()
    return prepare(function, arguments, {})()(*arguments)


def outputs(script, *arguments, **settings):
    """The words that a script prints for each argument. The processes run at the same time."""
    settings |= {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    options = {"env": settings, "stdout": subprocess.PIPE, "text": True}
    children = [subprocess.Popen([sys.executable, "-c", script, a], **options) for a in arguments]
    printed = [child.communicate(timeout=300)[0].split() for child in children]
    assert [child.returncode for child in children] == [0] * len(arguments)
    return printed


@pytest.mark.slow
def test_the_next_process_compiles_the_users_objective_and_nothing_else(folder):
    first, twin = outputs(SCRIPT, "1", "1")
    assert "jit(decide)" in first + twin
    files = set(folder.iterdir())
    again, other_data = outputs(SCRIPT, "1", "100")
    assert again[0] == first[0] == twin[0]
    assert again[1:] == other_data[1:] == ["jit(evaluate_runs)"]
    assert set(folder.iterdir()) == files
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.slow
def test_a_new_objective_compiles_only_itself_in_the_same_process(compiled):
    for slope, expected in ((1, None), (2, ["jit(evaluate_runs)"]), (1, [])):
        compiled.clear()
        problem = mo.Problem(lambda x, s=slope: [x[0], x[1] - s * x[0]], mo.Real([0, 0], 1))
        mo.minimize(problem, mo.nsga2(6), generations=1, seeds=range(3), archive=4)
        assert expected in (None, compiled)


@pytest.mark.slow
def test_only_our_own_programs_come_from_disk(folder, compiled):
    def compiled_next_time(problem, algorithm, fuse=False):
        for _ in range(2):
            recent.forget()
            compiled.clear()
            mo.minimize(problem, algorithm, generations=1, fuse=fuse)
        return [name[4:-1] for name in compiled if name != "jit(_values_around)"]

    ours, nsga2 = mo.get_problem("dtlz2", n_obj=2, n_var=2), mo.nsga2(2)
    assert compiled_next_time(ours, nsga2) == compiled_next_time(ours, nsga2, True) == []
    mutating = mo.nsga2(2, mutation=lambda key, x, space: x)
    assert compiled_next_time(ours, mutating) == ["propose"]
    files = set(folder.iterdir())
    mo.minimize(mo.Problem(jnp.sin, ours.space), nsga2, generations=1, fuse=True)
    assert set(folder.iterdir()) == files


def test_all_our_problems_algorithms_and_indicators_are_known_by_name(monkeypatch):
    problems = [mo.get_problem(name) for name in SUITE_OF]
    problems += [
        mo.get_problem("dtlz2", n_obj=3, n_var=13),
        mo.get_problem("dascmop1", difficulty=1),
    ]
    parts = [*problems, *(factory() for factory in ALGORITHMS.values())]
    names = [own_name(jax.tree.structure(part)) for part in parts]
    assert None not in names and len(set(names)) == len(names)

    monkeypatch.setattr(programs, "trace_of", None)
    jax.eval_shape(indicators, sets(2))


def test_all_that_matters_is_in_the_key(folder, compiled, monkeypatch):
    def count():
        afresh(jnp.sin, X)
        return len(list(folder.iterdir()))

    assert [count(), count()] == [1, 1]
    with jax.enable_x64(True):
        assert count() == 2
    monkeypatch.setattr(jax, "__version__", "9")
    assert count() == 3
    # Code that has changed since its import is not saved.
    monkeypatch.setattr(disk, "IMPORTED_CODE", "edited")
    assert (count(), len(compiled)) == (3, 4)


@pytest.mark.slow
def test_the_key_holds_the_flags_that_xla_has_read_and_no_later_ones():
    flag = "--xla_cpu_enable_fast_math=true"
    plain, late = outputs(LATE_FLAGS, "", flag)
    assert ["None"] != plain == late != outputs(LATE_FLAGS, flag, XLA_FLAGS=flag)[0]


def test_jax_has_the_settings_that_programs_are_kept_by():
    assert disk.compiles_quickly()
    assert {*disk._CHANGING_SETTINGS} <= jax.config.values.keys()


@pytest.mark.optimised
def test_xla_heeds_our_options_and_one_that_it_lacks_costs_nothing():
    def splits(options):
        text = jax.jit(lambda x: jnp.sin(x) + 1).lower(np.ones(10**6)).compile(options).as_text()
        return "outer_dimension_partitions" in text

    assert not splits(drive._cpu_options(split_kernels=False))
    assert splits(None) or core_count() == 1
    program = prepare(jnp.cos, (X,), {}, {"xla_no_such_option": 1})()
    np.testing.assert_allclose(program(X), np.cos(X), 1e-6)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:99],
        lambda data: b"",
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
    ],
    ids=["cut", "empty", "flipped"],
)
def test_a_damaged_file_is_compiled_again_and_mended(folder, damage, compiled):
    expected = afresh(jnp.sin, X)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(afresh(jnp.sin, X), expected)
    assert len(compiled) == 2


@pytest.mark.parametrize("fault", ["off", "open to others", "a file", "read-only"])
def test_without_a_usable_folder_nothing_is_saved(folder, fault, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    if fault == "off":
        monkeypatch.setenv("MOEAHV_CACHE", "off")
    elif fault == "a file":
        folder.touch()
    elif fault == "read-only":  # The tests may run as root, whom no mode stops.
        monkeypatch.setattr("tempfile.mkstemp", refuse)
    else:
        folder.mkdir()
        folder.chmod(0o777)
    np.testing.assert_allclose(afresh(jnp.sin, X), np.sin(X), 1e-6)
    assert not list(folder.parent.rglob("*.program"))


def test_the_least_recently_used_files_go(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 1000)
    folder = disk.cache_folder()
    for k in range(20):
        disk.write(folder, str(k), bytes(68))
        os.utime(folder / f"{k}.program", (k, k))
        assert disk.read(folder, "0") == bytes(68)
    assert sorted(int(path.stem) for path in folder.iterdir()) == [0, *range(11, 20)]


def test_a_program_from_jaxs_own_cache_is_not_saved_broken(folder):
    with jaxs_cache(True):
        afresh(jnp.tanh, X)
        next(folder.iterdir()).unlink()
        for _ in range(2):
            np.testing.assert_allclose(afresh(jnp.tanh, X), np.tanh(X), 1e-6)
    assert not list(folder.iterdir())


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
@pytest.mark.slow
def test_programs_that_are_forgotten_give_their_maps_back(monkeypatch):
    monkeypatch.setattr(recent, "MOST_KEPT", 8)

    def use(numbers):
        for k in numbers:
            problem = mo.Problem(lambda x, k=k: [x[0], x[1] - k * x[0]], mo.Real([0, 0], 1))
            mo.run(jax.random.key(0), problem, Toy(2), 1)
        recent.forget()
        return recent._maps()

    before = use([0])
    # Each of these programs has hundreds.
    assert use(range(1, 4)) - before < 100
    for k in range(50):
        recent.remember(k, k)
    assert 4 <= len(recent._kept) <= 8
