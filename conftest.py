"""Settings for all tests, the package's doctests among them."""

import contextlib
import gc
import os
import sys
import tempfile
from collections.abc import Iterator

import jax
import pytest
from hypothesis import HealthCheck, settings

from moeahv_jax._cache import recent

# Workers and child processes share compiled programs, through folders that end with the tests.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.path.join(_CACHE.name, "jax")
    os.environ.setdefault("MOEAHV_CACHE", os.path.join(_CACHE.name, "own"))
gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.
os.environ.setdefault("MOEAHV_CACHE", "off")
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_traceback_in_locations_limit", 0)  # They slow lowering down.
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--gpu",
        action="store_true",
        help="run the tests of the accelerator's kernels on a GPU",
    )


def pytest_configure(config: pytest.Config) -> None:
    """The tests and their child processes keep to the CPU, unless `--gpu` is given."""
    if not config.getoption("gpu"):
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
        return
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The workers share the GPU.
    if jax.default_backend() != "gpu":
        raise pytest.UsageError(f"--gpu needs a GPU, and JAX has found only {jax.devices()}")


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Files with slow tests go first, so that the workers finish together."""
    if config.getoption("gpu"):
        items[:] = [item for item in items if item.get_closest_marker("accelerator")]
    long = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in long)


def pytest_collection_finish() -> None:
    """Garbage is collected after each file, and need not be sought among all that was imported."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)  # Before any fixture compiles.
def pytest_runtest_setup(item: pytest.Item) -> None:
    """Most tests spend their time compiling, which is a third quicker without LLVM's passes."""
    jax.config.update("jax_disable_most_optimizations", not item.get_closest_marker("optimised"))


@pytest.fixture(autouse=True)
def _doctest_folder(request: pytest.FixtureRequest) -> Iterator[None]:
    """The examples in docstrings write files and open figures."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    with contextlib.chdir(request.getfixturevalue("tmp_path")):
        yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _own_programs(request: pytest.FixtureRequest) -> Iterator[None]:
    """A test that counts compilations or patches the package shares no saved program."""
    with pytest.MonkeyPatch.context() as patch:
        if {"compiled", "monkeypatch"} & {*request.fixturenames}:
            patch.setenv("MOEAHV_CACHE", "off")
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs() -> None:
    """Each file starts with nothing compiled, and the tests' own programs hold memory maps."""
    recent.forget()
    jax.clear_caches()
