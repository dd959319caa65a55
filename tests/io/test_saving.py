import csv
import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo

DATA = Path(__file__).parent / "data"
PROBLEM, ALGORITHM = mo.get_problem("zdt1", n_var=4), mo.moea_hv(10, ibea_generations=5)
OPTIONS = {"seeds": [1, 2, 3], "history": True, "archive": 15}


def content(result):
    return dataclasses.replace(result, compile_seconds=None, run_seconds=None)


def call(**options):
    return mo.minimize(PROBLEM, ALGORITHM, **OPTIONS | {"evaluations": 4007} | options)


@pytest.fixture
def odd_result():
    x = {"=a/b": np.array([[[True, False], [False, True]]]), "é": {"n": np.array([[3, 4]])}}
    f, violation = np.array([[[0.1, 2], [np.nan, 1]]]), np.array([[0, np.inf]])
    return mo.Result(
        x,
        f,
        violation,
        np.array([2]),
        np.array([1]),
        "@p",
        "mine",
        (False, True),
        seeds=np.array([7]),
    )


def test_a_result_comes_back_whole_and_numpy_alone_reads_it(odd_result, tmp_path):
    for result in (odd_result, call()):
        result.save(tmp_path / "result")
        chex.assert_trees_all_equal(mo.load(tmp_path / "result"), result, strict=True)
    with np.load(tmp_path / "result", allow_pickle=False) as file:
        assert (file["format"], file["version"]) == ("moeahv_jax.result", 4)
        assert json.loads(str(file["about"]))["problem"] == "zdt1"
        np.testing.assert_array_equal(file["history/hv"], result.history.hv)
    np.testing.assert_array_equal(mo.read_points(tmp_path / "result"), result.f)
    assert os.listdir(tmp_path) == ["result"]


def test_csv_export(odd_result, tmp_path):
    odd_result.to_csv(tmp_path / "all.csv")
    odd_result.to_csv(tmp_path / "front.csv", front=True)
    rows = list(csv.reader((tmp_path / "all.csv").read_text("utf-8").splitlines()))
    assert rows == [
        ["seed", "x.=a/b1", "x.=a/b2", "x.é.n", "f1", "f2", "violation"],
        ["7", "1", "0", "3", "0.1", "2.0", "0.0"],
        ["7", "0", "1", "4", "nan", "1.0", "inf"],
    ]
    assert mo.read_points(tmp_path / "front.csv", columns=["f1", "f2"])[0].tolist() == [[0.1, 2]]


def test_files_of_version_1_open_and_resume(tmp_path):
    """Never regenerate these files: they stand for those on users' disks."""
    old = mo.load(DATA / "result-v1.npz")
    assert (old.problem, old.algorithm, old.evaluations.tolist()) == ("zdt1", "moea_hv", [40] * 3)
    np.testing.assert_allclose(
        PROBLEM.evaluate(old.archive.x[old.archive.used]), old.archive.f[old.archive.used], 1e-5
    )
    assert old.history.igd.shape == (3, 4)
    chex.assert_trees_all_equal(content(mo.load(DATA / "checkpoint-v1.npz")), content(old))
    resumed = call(checkpoint=shutil.copy(DATA / "checkpoint-v1.npz", tmp_path))
    np.testing.assert_array_equal(resumed.history.hv[:, 1:3], old.history.hv[:, 1:3])
    assert resumed.history.hv[:, -1].min() > 0.65
    assert old.history.igd_plus is None and np.isnan(resumed.history.igd_plus[:, :4]).all()
    assert (resumed.history.igd_plus[:, 4:] <= resumed.history.igd[:, 4:]).all()
    assert mo.plot_history(old).lines[0].get_xdata().tolist() == [10, 20, 30, 40]


def test_a_finished_checkpoint_is_returned_again_or_extended(tmp_path):
    path = tmp_path / "run.npz"
    short = call(evaluations=33, checkpoint=path)
    chex.assert_trees_all_equal(content(call(evaluations=33, checkpoint=path)), content(short))
    chex.assert_trees_all_equal(content(call(checkpoint=path)), content(call()))


CHILD = """
import os, signal, sys
import numpy
from tests.io.test_saving import call

path, number = sys.argv[1], int(sys.argv[2])
signal.signal(signal.SIGINT, signal.default_int_handler)
real, writes = numpy.savez, []

def savez(file, **arrays):
    real(file, **arrays)
    writes.append(1)
    if len(writes) == 3:
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), number)

numpy.savez = savez
call(checkpoint=path, checkpoint_every=0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["killed", "interrupted"])
def test_a_child_that_dies_in_mid_write_resumes_to_the_bits_of_an_unbroken_run(how, tmp_path):
    unbroken, path = call(), tmp_path / "run.npz"
    command = [sys.executable, "-c", CHILD, path, str(int(how))]
    settings = {"JAX_NUMPY_RANK_PROMOTION": "raise", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    child = subprocess.run(
        command, cwd=DATA.parents[2], env=os.environ | settings, capture_output=True, timeout=300
    )
    assert child.returncode == -how, child.stderr.decode()
    # A kill leaves the second checkpoint. Ctrl-C writes one more, of the state that it met.
    evaluations = mo.load(path).evaluations
    assert (evaluations == 20).all() if how == signal.SIGKILL else (evaluations > 20).all()
    assert (evaluations < 4000).all()
    chex.assert_trees_all_equal(content(call(checkpoint=path)), content(unbroken))
    assert os.listdir(tmp_path) == ["run.npz"]


def newer(path):
    np.savez(path, **dict(np.load(path)) | {"version": 99})


def flipped(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"fleet0/runs/state/population/x") + 300] ^= 1
    path.write_bytes(data)


OTHER = mo.Problem(lambda x: jnp.stack([x[0], 1 - x[0]]), PROBLEM.space, name="zdt1")


@pytest.mark.parametrize(
    ("spoil", "changes", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), {}, "damaged or cut short"),
        (flipped, {}, "damaged"),
        (lambda path: path.write_text("my notes"), {}, "not a moeahv_jax checkpoint"),
        (lambda path: np.savez(path, a=1), {}, "not a moeahv_jax checkpoint"),
        (lambda path: shutil.copy(DATA / "result-v1.npz", path), {}, "not a moeahv_jax checkpoint"),
        (newer, {}, "version 99.*newer release"),
        (None, {"seeds": [1, 2, 4]}, "other settings: seeds was 3"),
        (None, {"algorithm": mo.moea_hv(10, 0.05, 5)}, "kappa was 0.03, and is now 0.05"),
        (None, {"archive": 0}, "archive was 15"),
        (None, {"history": False}, "history was True"),
        (None, {"generations": 2}, "has run 3 generations, past the 2"),
    ],
)
def test_an_unfit_checkpoint_is_refused_and_left_alone(spoil, changes, message, tmp_path):
    path = Path(shutil.copy(DATA / "checkpoint-v1.npz", tmp_path))
    if spoil:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        mo.minimize(
            **{"problem": PROBLEM, "algorithm": ALGORITHM, "checkpoint": path} | OPTIONS | changes
        )
    assert path.read_bytes() == before


def test_changed_objectives_under_the_same_name_are_noticed(tmp_path):
    options = {"generations": 1, "checkpoint": tmp_path / "state.npz"}
    mo.minimize(PROBLEM, ALGORITHM, **options)
    with pytest.raises(ValueError, match="other objectives or constraints of 'zdt1'"):
        mo.minimize(OTHER, ALGORITHM, **options)
