"""`benchmarks.gpu` notices wrong values, and goes on after them. CI runs its rows themselves."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks import gpu, gpu_rows
from benchmarks.gpu_rows import ROWS, Measured, Setting
from moeahv_jax._util.pytree import replace


def measured(name, setting):
    return Measured(jax.device_get(ROWS[name].work(setting)()), 2.0, 1.0, 3.0)


@pytest.mark.slow
@pytest.mark.parametrize("rivals", [True, False])
def test_a_wrong_row_is_reported_and_the_rest_go_on(rivals, monkeypatch, capsys):
    def slightly_wrong(name, setting):
        found = measured(name, setting)
        return found._replace(values=found.values * (1.001 if name == "hv2" else 1))

    monkeypatch.setattr(gpu, "measure_in_child", slightly_wrong)
    monkeypatch.setattr(gpu_rows, "_is_installed", lambda _: rivals)
    assert not gpu.main(["hv2", "hv3"])
    first, second, _, last = capsys.readouterr().out.splitlines()[-4:]
    assert "| 2 s | 1 s | 3 | FAILED: AssertionError: Not equal" in first
    assert second.endswith("x moocore |" if rivals else "x our CPU |")
    assert last.startswith("These rows failed: hv2.")


@pytest.mark.slow
def test_runs_with_other_values_or_a_worse_front_fail(tmp_path):
    row, setting = ROWS["large"], Setting(True, tmp_path)
    good = row.work(setting)()
    row.check_result(setting, good, good)
    one_point = {"x": np.repeat(good.x[:, :1], 600, 1), "f": np.repeat(good.f[:, :1], 600, 1)}
    for changes, message in (({"f": good.f + 1e-3}, "Not equal"), (one_point, "the mean HV")):
        with pytest.raises(AssertionError, match=message):
            row.check_result(setting, replace(good, **changes), good)


def test_a_process_that_crashes_or_is_late_fails_its_row(tmp_path):
    with pytest.raises(RuntimeError, match=r"^ZeroDivisionError"):
        Setting(True, tmp_path).python(["-c", "1 / 0"])
    with pytest.raises(TimeoutError, match="ran out of time"):
        Setting(True, tmp_path, deadline=0).python(["-c", "import time; time.sleep(60)"])


def test_the_tests_keep_to_the_cpu_and_the_gpus_own_refuse_it():
    assert os.environ["JAX_PLATFORMS"] == jax.config.jax_platforms == "cpu"
    command = [sys.executable, "-m", "pytest", "--gpu", "-p", "no:cacheprovider"]
    done = subprocess.run(command, cwd=gpu_rows.ROOT, capture_output=True, text=True)
    assert "--gpu needs a GPU" in done.stderr
