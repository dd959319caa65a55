"""Settings for all tests, the package's doctests among them."""

import contextlib
import gc
import os
import re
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


# What `-m quick` runs, by the start of a test's name, unless it is `optimised` or `slow`.
_QUICK = (
    "moeahv_jax/",
    "tests/algorithms/test_recipes",
    "tests/cli/test_hv",
    "tests/cli/test_indicators",
    "tests/internals/test_random",
    "tests/internals/test_traces",
    "tests/indicators/test_derivatives",
    "tests/indicators/test_distance",
    "tests/indicators/test_dominance",
    "tests/indicators/test_edge_cases",
    "tests/indicators/test_hypervolume",
    "tests/indicators/test_ordering",
    "tests/io/test_points",
    "tests/operators/test_survival",
    "tests/operators/test_variation",
    "tests/problems/test_problem.py",
    "tests/releases/test_promises",
    "tests/runner/test_progress",
    "tests/runner/test_users_code",
    "tests/studies/test_attainment",
    "tests/test_docs",
    "tests/test_lazy_imports",
)


# These take long in the accelerator's backend, which a CPU compiles and runs badly.
_SLOW_AS_ACCELERATOR = (
    "tests/algorithms/test_contract",
    "tests/indicators/test_hypervolume.py::test_each_kernel",
)


# CI leaves these out, to stay within its time. In the sweeps that compile much, it keeps a few
# algorithms and one backend of the kernels. Cheaper sweeps still run every algorithm.
_EXHAUSTIVE = re.compile(
    "|".join(
        (
            r"test_a_step_is_the_same.*\[(?!cpu-nsga2\])",
            r"test_the_smallest_population.*\[(?!cpu-moea_hv\])",
            r"test_a_seed_has_the_same_bits.*\[(?!moea_hv\])",
            r"test_survival_picks.*\[(?!(moea_hv|moea_hv_plus|fv_moea|nsga3)-3)",
            r"test_quality_survives_a_shift.*\[(?!moea_hv|nsga2)",
            r"test_failed_evaluations_lose.*\[(fv_moea|mo_cma_es|hype|ibea|smpso|moead|gde3)",
            r"test_aux_follows_any_survival\[moea_hv_gradient",
            r"test_each_kernel_on_both_sides.*\[(cpu|accelerator)-12-9",
            r"test_a_penalty_spoils.*\[(?!moea_hv)",
            r"test_batched_runs_stay.*\[accelerator-(?!moea_hv)",
            r"test_shapes_and_dtypes_are_stable\[accelerator-(2|300)-",
            r"test_a_typed_problem_is_solved.*\[moea_hv-",
            r"test_quality_matches_pymoo.*\[sms_emoa",
            r"test_an_example_shows.*\[(flax|many_objectives|neural_policy|polish|rotated|weld)",
            r"test_export_with_a_symbolic_batch",
            r"test_a_large_set_with_near_ties.*\[cpu-",
            r"(test_on_several_devices|test_strict_promotion)\[accelerator",
            r"test_on_several_devices\[cpu-algorithms",
            r"test_ascent_from_random_points.*\[float64",
            # These are long single tests.
            r"reaches_the_papers_quality",
            r"test_two_unequal_processes_lose_one",
            r"test_it_keeps_up_with_moea_hv_plus",
            r"test_noise_a_constraint_and_a_mixed_space_at_once",
            r"test_it_reaches_its_targets_and_keeps_the_whole_front",
            r"test_nsga3_in_ten_objectives_is_level_with_pymoos",
            r"test_both_stages_of_moea_hv_gain_volume",
            r"test_our_own_objectives_round_alike_in_both_ways",
            r"test_programs_that_are_forgotten_give_their_maps_back",
        )
    )
)


# What `--gpu` runs, in the accelerator's backend only.
_ON_A_GPU = (
    "tests/algorithms/test_contract.py::test_a_step_is_the_same",
    "tests/indicators/test_derivatives",
    "tests/indicators/test_distance",
    "tests/indicators/test_dominance",
    "tests/indicators/test_hypervolume",
    "tests/operators/test_survival",
    "tests/operators/test_variation",
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--gpu",
        action="store_true",
        help="run the tests of the accelerator's kernels and of the algorithms' contract on a GPU",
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


def _is_for_a_gpu(item: pytest.Item) -> bool:
    backends = item.callspec.params if hasattr(item, "callspec") else {}
    backend = backends.get("backend", backends.get("every_backend"))
    return backend == "accelerator" and item.nodeid.startswith(_ON_A_GPU)


def _is_quick(item: pytest.Item) -> bool:
    """Of the tests that run in several backends of the kernels, it takes the fastest."""
    backends = item.callspec.params if hasattr(item, "callspec") else {}
    return (
        item.nodeid.startswith(_QUICK)
        and not any(map(item.get_closest_marker, ("optimised", "slow")))
        and backends.get("every_backend", "numpy") == "numpy"
        and backends.get("backend", "cpu") == "cpu"
    )


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Files with long runs go first and doctests last, so that the workers finish together."""
    if config.getoption("gpu"):
        items[:] = filter(_is_for_a_gpu, items)
    for item in items:
        if item.nodeid.startswith(_SLOW_AS_ACCELERATOR) and "[accelerator" in item.name:
            item.add_marker("slow")
        if _EXHAUSTIVE.search(item.nodeid):
            item.add_marker("exhaustive")
            item.add_marker("slow")
    for item in filter(_is_quick, items):
        item.add_marker("quick")
    marks = ("optimised", "slow")
    long = {item.path for item in items if any(map(item.get_closest_marker, marks))}
    items.sort(key=lambda item: item.path not in long)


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
def _optimisation(request: pytest.FixtureRequest) -> None:
    """Most tests spend their time compiling, which takes half as long without LLVM's passes."""
    optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)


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
