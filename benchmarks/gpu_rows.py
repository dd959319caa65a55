"""The rows of `benchmarks.gpu`: what each runs on the device, and how the CPU checks that."""

import abc
import functools
import importlib.util
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import ROOT, in_turns, timed
from benchmarks.point_sets import point_sets
from benchmarks.speed.peers import pygmo_nsga3
from moeahv_jax import cli
from moeahv_jax._util.parallel import core_count
from moeahv_jax.studies.paper import paper_value

REF = 1.1
Ratios = dict[str, float]  # A peer's time over the row's, by the peer's name.


class Setting(NamedTuple):
    """How a row is run."""

    small: bool
    folder: Path  # For its files and its saved programs.
    profile: Path | None = None
    deadline: float | None = None  # Of its processes, as `time.time` counts.

    def python(self, arguments: Sequence[str], given: bytes = b"") -> None:
        """Run a fresh interpreter on the default device, with the accelerator's kernels."""
        own = {"MOEAHV_CACHE": str(self.folder), "JAX_ENABLE_COMPILATION_CACHE": "0"}
        own |= {"MOEAHV_KERNELS": "accelerator"} if self.small else {}
        seconds = None if self.deadline is None else self.deadline - time.time()
        options = {"cwd": ROOT, "env": os.environ | own, "capture_output": True, "input": given}
        try:
            child = subprocess.run([sys.executable, *arguments], timeout=seconds, **options)
        except subprocess.TimeoutExpired:
            raise TimeoutError("it ran out of time; a row that is named has no limit") from None
        if child.returncode:
            errors = child.stderr.decode(errors="replace").strip()
            last = errors.rpartition("\n")[2] or f"its process ended with {child.returncode}"
            raise RuntimeError(f"{last}\n{errors}")


class Measured(NamedTuple):
    values: Any
    cold: float
    warm: float
    megabytes: float


class Row(abc.ABC):
    """`work` runs on the device. The other methods run in a process that has only the CPU."""

    x64 = False

    @abc.abstractmethod
    def label(self, setting: Setting) -> str:
        """The work in words."""

    def prepare(self, setting: Setting) -> None:  # noqa: B027
        """Write the files that the work starts from."""

    @abc.abstractmethod
    def work(self, setting: Setting) -> Callable[[], Any]:
        """The call that is timed."""

    @abc.abstractmethod
    def check(self, setting: Setting, found: Measured) -> Ratios:
        """Raise if the values are wrong."""


def _is_installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def _on_all_cores(function: Callable[[Any], Any], parts: Sequence[Any]) -> tuple[float, list[Any]]:
    """The seconds of the slowest part, each in a process of its own, and their values."""
    with ProcessPoolExecutor(len(parts), multiprocessing.get_context("spawn")) as pool:
        seconds, values = zip(*pool.map(function, parts), strict=True)
    return max(seconds), list(values)


def _warm(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of a call after a first one, and the values of the first."""
    values = call()
    return float(np.median(in_turns([call], 0.3, least=1)[0])), values


def _by_moocore(name: str, options: dict[str, Any], sets: np.ndarray) -> tuple[float, Any]:
    function, sets = getattr(importlib.import_module("moocore"), name), sets.astype(float)
    return _warm(lambda: [function(points, **options) for points in sets])


def _by_pygmo(generations: int, seed: int) -> tuple[float, Any]:
    importlib.import_module("pygmo")
    return timed(lambda: pygmo_nsga3("dtlz2", generations, seed))


class Indicator(Row):
    """A function of a batch of sets that is already on the device."""

    def __init__(
        self,
        title: str,
        function: Callable[[Any], Any],
        shape: tuple[int, int, int],
        in_moocore: tuple[str, dict[str, Any]] | None,
        kind: str = "sphere",
        x64: bool = False,
    ) -> None:
        self.title, self.function, self.shape = title, function, shape
        self.in_moocore, self.kind, self.x64 = in_moocore, kind, x64

    def sets(self, setting: Setting) -> np.ndarray:
        shape = (8, 30, self.shape[2]) if setting.small else self.shape
        return point_sets(self.kind, *shape).astype(np.float64 if self.x64 else np.float32)

    def label(self, setting: Setting) -> str:
        return "{}, {:,} x {:,}, {}-D".format(self.title, *self.sets(setting).shape)

    def work(self, setting: Setting) -> Callable[[], Any]:
        return functools.partial(self.function, jax.device_put(self.sets(setting)))

    def check(self, setting: Setting, found: Measured) -> Ratios:
        sets = self.sets(setting)
        if self.in_moocore and _is_installed("moocore"):
            parts = np.array_split(sets, min(core_count(), len(sets)))
            seconds, each = _on_all_cores(functools.partial(_by_moocore, *self.in_moocore), parts)
            peer, expected = "moocore", np.concatenate(each)
        else:
            peer, (seconds, expected) = "our CPU", _warm(lambda: np.asarray(self.function(sets)))
        digits = 1e-11 if self.x64 else 1e-4
        # moocore rounds contributions below 1.5e-8 to 0.
        np.testing.assert_allclose(found.values, expected, digits, 0 if self.x64 else 1e-7)
        return {peer: seconds / found.warm}


def _dtlz2_in_numpy(x: np.ndarray) -> np.ndarray:
    radius = 1 + ((x[..., 2:] - 0.5) ** 2).sum(axis=-1, keepdims=True)
    (cos0, cos1), (sin0, sin1) = (
        np.moveaxis(f(x[..., :2] * np.pi / 2), -1, 0) for f in (np.cos, np.sin)
    )
    return radius * np.stack([cos0 * cos1, cos0 * sin1, sin0], axis=-1)


_INPUTS = np.random.default_rng(0).normal(size=(64, 8))
_WEIGHTS = {"hidden": np.zeros((8, 32), np.float32), "out": np.zeros(32, np.float32)}


def _errors(numpy: Any, model: dict[str, Any]) -> Any:
    """The errors of one network against two targets."""
    output = numpy.tanh(numpy.asarray(_INPUTS) @ model["hidden"]) @ model["out"]
    return [((output - 0.7 * np.tanh(_INPUTS[:, k])) ** 2).mean() for k in (0, 1)]


def _network_in_numpy(x: np.ndarray) -> np.ndarray:
    def of_one(weights: np.ndarray) -> Any:
        return _errors(np, {"hidden": weights[:256].reshape(8, 32), "out": weights[256:]})

    return np.apply_along_axis(of_one, -1, x)


# Each problem, with the same objectives in NumPy and the error that the device may make in them.
_PROBLEMS: dict[str, tuple[Callable[[], mo.Problem], Callable[[np.ndarray], np.ndarray], float]] = {
    "DTLZ2": (lambda: mo.get_problem("dtlz2"), _dtlz2_in_numpy, 1e-5),
    # Its matrix products are in TF32 on a GPU.
    "a network": (
        lambda: mo.Problem(functools.partial(_errors, jnp), mo.Weights(_WEIGHTS), name="network"),
        _network_in_numpy,
        5e-3,
    ),
}


class Size(NamedTuple):
    seeds: int
    pop_size: int
    generations: int


class Runs(Row):
    """A call of `minimize`. Its values must be NumPy's, and its fronts as good as the CPU's."""

    def __init__(self, algorithm: str, problem: str, full: Size, small: Size) -> None:
        self.algorithm, self.problem, self.sizes = algorithm, problem, (full, small)

    def label(self, setting: Setting) -> str:
        return "{} on {}, {:,} x {:,} individuals, {} generations".format(
            self.algorithm, self.problem, *self.sizes[setting.small]
        )

    def call(self, setting: Setting, seeds: int, **options: Any) -> Callable[[], mo.Result]:
        _, pop_size, generations = self.sizes[setting.small]
        algorithm, problem = getattr(mo, self.algorithm)(pop_size), _PROBLEMS[self.problem][0]()
        options = {"generations": generations, "seeds": range(seeds), **options}
        return lambda: mo.minimize(problem, algorithm, **options)

    def work(self, setting: Setting) -> Callable[[], Any]:
        return self.call(setting, self.sizes[setting.small].seeds)

    def check_result(self, setting: Setting, found: mo.Result, expected: mo.Result) -> None:
        (seeds, pop_size, generations), (_, in_numpy, error) = (
            self.sizes[setting.small],
            _PROBLEMS[self.problem],
        )
        np.testing.assert_array_equal(found.evaluations, [pop_size * (generations + 1)] * seeds)
        np.testing.assert_array_equal(found.failures, 0)
        some = np.unique(np.linspace(0, seeds - 1, 256).astype(int))
        np.testing.assert_allclose(
            found.f[some], in_numpy(found.x[some].astype(float)), error, error
        )
        # Rounding sends single runs another way, so only the means must agree.
        new, old = (np.asarray(mo.hypervolume(f, REF)) for f in (found.f[some], expected.f))
        chance = 4 * np.sqrt(old.var() / len(old) + old.var() / len(new))
        np.testing.assert_allclose(new.mean(), old.mean(), 0.01, chance, err_msg="the mean HV")

    def check(self, setting: Setting, found: Measured) -> Ratios:
        seeds, _, generations = self.sizes[setting.small]
        # The CPU's time grows with the seeds once each core has a chunk, so a few stand for all.
        few = min(seeds, 8 * core_count())
        expected = self.call(setting, few, fuse=not setting.small)()
        self.check_result(setting, found.values, expected)
        ratios = {"our CPU": expected.run_seconds * seeds / few / found.warm}
        if self.algorithm == "moea_hv" and not setting.small and _is_installed("pygmo"):
            each = _on_all_cores(functools.partial(_by_pygmo, generations), range(core_count()))[0]
            ratios["pygmo's NSGA-III"] = each * seeds / core_count() / found.warm
        return ratios


class Resumed(Runs):
    """The second half of runs whose checkpoint the CPU has written."""

    def work(self, setting: Setting) -> Callable[[], mo.Result]:
        path, seeds = setting.folder / "state.npz", self.sizes[setting.small].seeds
        call = self.call(setting, seeds, checkpoint=path, history=True, ref=REF)
        return lambda: shutil.copy(setting.folder / "half.npz", path) and call()

    def label(self, setting: Setting) -> str:
        return f"{Runs.label(self, setting)}, half of them from a CPU's checkpoint"

    def prepare(self, setting: Setting) -> None:
        seeds, _, generations = self.sizes[setting.small]
        options = {"checkpoint": setting.folder / "half.npz", "history": True, "ref": REF}
        self.call(setting, seeds, generations=generations // 2, **options)()

    def check(self, setting: Setting, found: Measured) -> Ratios:
        seconds, expected = _warm(self.work(setting))
        self.check_result(setting, found.values, expected)
        saved = mo.load(setting.folder / "half.npz").history.hv
        np.testing.assert_array_equal(found.values.history.hv[:, : saved.shape[1]], saved)
        return {"our CPU": seconds / found.warm}


class SecondProcess(Row):
    """The main command again. It must compile no run, repeat its bits and reach the paper's HV."""

    def command(self, setting: Setting) -> list[str]:
        return ["run", "dtlz2", "--seeds", *(["2", "-a", "nsga3"] if setting.small else ["10"])]

    def label(self, setting: Setting) -> str:
        command = " ".join(self.command(setting))
        return f"`moeahv {command}`, with the programs that a first process has saved"

    def prepare(self, setting: Setting) -> None:
        out = ["--out", str(setting.folder / "first.npz")]
        setting.python(["-m", "moeahv_jax", *self.command(setting), *out])

    def work(self, setting: Setting) -> Callable[[], Any]:
        path, compiled = setting.folder / "second.npz", list[str]()

        def listen(event: str, _seconds: float, fun_name: str = "", **_: Any) -> None:
            if event.endswith("backend_compile_duration") and "_runs" in fun_name:
                compiled.append(fun_name)

        def call() -> tuple[mo.Result, int]:
            if cli.main([*self.command(setting), "--out", str(path)]):
                sys.exit(1)
            return mo.load(path), len(compiled)

        jax.monitoring.register_event_duration_secs_listener(listen)
        return call

    def check(self, setting: Setting, found: Measured) -> Ratios:
        (second, compiled), first = found.values, mo.load(setting.folder / "first.npz")
        np.testing.assert_equal(compiled, 0, "programs were compiled again")
        np.testing.assert_array_equal(second.f, first.f)
        volume = mo.score(mo.get_problem("dtlz2"), second).hv.mean()
        np.testing.assert_allclose(volume, paper_value("dtlz2", second.algorithm, "hv"), 0.005)
        seconds = [result.compile_seconds + result.run_seconds for result in (first, second)]
        return {"the first process": seconds[0] / seconds[1]}


_volumes, _VOLUME = functools.partial(mo.hypervolume, ref=REF), ("hypervolume", {"ref": REF})
_SMALL = Size(9, 20, 40)  # Nine runs are more than one chunk, and so take the compiled loop.
ROWS: dict[str, Row] = {
    "hv2": Indicator("HV", _volumes, (16_384, 100, 2), _VOLUME),
    "hv3": Indicator("HV", _volumes, (16_384, 100, 3), _VOLUME),
    "hv5": Indicator("HV", _volumes, (1024, 100, 5), _VOLUME),
    "float64": Indicator("HV in float64", _volumes, (16_384, 100, 3), _VOLUME, x64=True),
    "contributions": Indicator(
        "Contributions",
        functools.partial(mo.hv_contributions, ref=REF),
        (16_384, 100, 3),
        ("hv_contributions", {"ref": REF}),
    ),
    "ranks": Indicator("Ranks", mo.pareto_rank, (4096, 200, 3), ("pareto_rank", {}), "uniform"),
    "gradient": Indicator(
        "Gradient of HV", jax.jit(jax.grad(lambda f: _volumes(f).sum())), (16_384, 100, 3), None
    ),
    "moea_hv": Runs("moea_hv", "DTLZ2", Size(4096, 100, 600), Size(9, 20, 120)),
    "moea_hv_plus": Runs("moea_hv_plus", "DTLZ2", Size(1024, 100, 200), _SMALL),
    "moea_hv_gradient": Runs("moea_hv_gradient", "DTLZ2", Size(1024, 100, 100), _SMALL),
    "moea_hv_es": Runs("moea_hv_es", "a network", Size(256, 100, 100), _SMALL),
    "large": Runs("nsga3", "DTLZ2", Size(1, 10_000, 50), Size(1, 600, 20)),
    "resume": Resumed("nsga2", "a network", Size(8, 100, 100), Size(3, 20, 40)),
    "saved": SecondProcess(),
}
