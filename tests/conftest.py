import contextlib

import jax
import pytest

from moeahv_jax.cli import main


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    """Strict promotion of dtypes. Tracing is enough for it, as that is where JAX refuses."""
    with jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@contextlib.contextmanager
def kernels(backend):
    jax.clear_caches()  # The tests' own `jit` of a kernel knows nothing of the backend.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MOEAHV_KERNELS", "" if backend == "numpy" else backend)
        yield backend


ACCELERATOR = pytest.param("accelerator", marks=[pytest.mark.accelerator, pytest.mark.slow])


@pytest.fixture(scope="module", params=["cpu", ACCELERATOR])
def backend(request):
    """Each compiled backend of the kernels in turn, both on the CPU."""
    with kernels(request.param):
        yield request.param


@pytest.fixture(
    scope="module", params=[pytest.param("cpu", marks=pytest.mark.slow), ACCELERATOR, "numpy"]
)
def every_backend(request):
    """Those, and then the default: NumPy for small sets that are not traced."""
    with kernels(request.param):
        yield request.param


@pytest.fixture
def scratch(tmp_path):
    """An empty folder as the current one."""
    with contextlib.chdir(tmp_path):
        yield tmp_path


@pytest.fixture
def compiled():
    """The names of the programs that XLA is asked to compile during the test."""
    names = []

    def listen(event, _seconds, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def moeahv(capsys, tmp_path, monkeypatch):
    """Run the command in this process and a scratch folder; return status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        x64 = jax.config.jax_enable_x64
        try:
            status = main([*map(str, arguments)])
        finally:
            jax.config.update("jax_enable_x64", x64)
        return status, *capsys.readouterr()

    monkeypatch.setenv("MOEAHV_CACHE", "off")  # The command may change it.
    return call
