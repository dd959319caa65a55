"""Wherever an interrupt lands, the checkpoint is one state, and resumes to the unbroken run."""

import itertools
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.runner import drive

pytestmark = pytest.mark.slow
PACKAGE = str(Path(mo.__file__).parent)
ALGORITHM = mo.nsga2(6)
KEPT = {"seeds": range(20), "record": True, "history": True, "ref": 40, "archive": 3}


def line(x):
    return [x[0], 9 - x[0] + x[1]], {"sum": x[0] + x[1]}


CALLS = {
    "stepwise": (mo.Problem(line, mo.Real([0, 0], 9), has_aux=True), {"patience": 2}),
    "fused": (mo.Problem(line, mo.Real([0, 0], 9), has_aux=True), {"fuse": True}),
    "host": (
        mo.Problem(line, mo.Integer([0, 0], 9), has_aux=True, host=True, memoize=True, version="1"),
        {"seeds": range(2)},
    ),
}


@pytest.fixture(params=CALLS)
def call(request, monkeypatch):
    problem, own = CALLS[request.param]
    monkeypatch.setattr(drive, "_GROWTH", 1)  # A segment for each generation.
    with jax.enable_x64(False), jax.default_matmul_precision(None):  # A signal may leave them set.
        yield lambda **options: mo.minimize(
            problem, ALGORITHM, evaluations=27, **KEPT | own | options
        )


def contents(result):
    """All but the calls, of which an interrupted step may have made some."""
    names = "x", "f", "violation", "aux", "evaluations", "archive", "history", "evaluated"
    return [getattr(result, name) for name in names]


def check_resumes(call, path, unbroken):
    if path.exists() and "unstarted" not in str(np.load(path)["about"]):
        saved = mo.load(path)
        np.testing.assert_allclose(saved.f, np.stack(line(saved.x.T)[0]).T, 1e-6)
    chex.assert_trees_all_equal(contents(call(checkpoint=path)), contents(unbroken))


def lines_of_a_call(call, stop_at=None):
    """The package's lines that the user's thread runs. At one of them, it is interrupted."""
    seen = []

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith((f"{PACKAGE}/runner", f"{PACKAGE}/io/files")):
            return None
        if event == "line":
            seen.append((frame.f_code.co_filename, frame.f_lineno))
            if (
                stop_at is not None
                and seen[-1] == stop_at[0]
                and seen.count(seen[-1]) == stop_at[1]
            ):
                raise KeyboardInterrupt
        return trace

    # An interrupt at the end of a `with` leaves its setting behind, so it gets a thread to spoil.
    with ThreadPoolExecutor(1, initializer=sys.settrace, initargs=(trace,)) as pool:
        pool.submit(call).result()
    return seen


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("call", ["stepwise", "host"], indirect=True)
def test_an_interrupt_at_lines_that_change_or_save_the_state(call, tmp_path):
    unbroken, paths = call(), (tmp_path / f"{k}.npz" for k in itertools.count())
    lines = lines_of_a_call(lambda: call(checkpoint=next(paths), checkpoint_every=0))
    changing = sorted({at for at in lines if Path(at[0]).stem in ("batch", "files")})
    others, rng, interrupted = sorted({*lines} - {*changing}), np.random.default_rng(0), 0
    chosen = [changing[k] for k in rng.permutation(len(changing))[:40]]
    for at in chosen + [others[k] for k in rng.permutation(len(others))[:10]]:
        path, stop_at = next(paths), (at, 1 + 2 * lines.count(at) // 3)
        try:
            lines_of_a_call(lambda path=path: call(checkpoint=path, checkpoint_every=0), stop_at)
        except KeyboardInterrupt:
            interrupted += 1
        check_resumes(call, path, unbroken)
    assert interrupted > 40


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_real_signals(call, tmp_path):
    unbroken, interrupted = call(), 0
    for k, delay in enumerate(np.linspace(0, 0.01, 8)):
        path, timer = (
            tmp_path / f"{k}.npz",
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)),
        )
        try:
            call(
                checkpoint=path,
                callback=lambda _, t=timer: t.ident or t.start(),
                checkpoint_every=0,
            )
            timer.join()
            time.sleep(0.05)  # The signal has come too late, and is taken here.
        except KeyboardInterrupt as error:
            interrupted += hasattr(error, "partial_result")
        check_resumes(call, path, unbroken)
    assert interrupted > 2


@pytest.mark.parametrize("call", ["stepwise", "fused"], indirect=True)
def test_a_worker_that_an_interrupt_has_left_running(call, tmp_path):
    unbroken, start = call(), threading.Thread.start
    for k in range(3):
        path, starts = tmp_path / f"{k}.npz", itertools.count()

        def interrupted(thread, path=path, starts=starts, k=k):
            start(thread)
            if path.exists() and next(starts) == k:
                raise KeyboardInterrupt

        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(threading.Thread, "start", interrupted)
            call(checkpoint=path)
        check_resumes(call, path, unbroken)


@pytest.mark.parametrize("call", ["stepwise"], indirect=True)
def test_a_file_that_cannot_be_replaced_loses_no_work(call, tmp_path, monkeypatch):
    def in_use(*_):
        raise PermissionError("another process is reading it")

    unbroken = call()
    monkeypatch.setattr(Path, "replace", in_use)
    with pytest.warns(UserWarning, match="could not be written.*another process"):
        chex.assert_trees_all_equal(contents(call(checkpoint=tmp_path / "a")), contents(unbroken))
        with pytest.raises(ZeroDivisionError) as caught:
            call(checkpoint=tmp_path / "a", callback=lambda _: 1 / 0)
    assert caught.value.partial_result.evaluations.tolist() == [12] * 20


@pytest.mark.parametrize("call", ["stepwise"], indirect=True)
def test_nothing_is_saved_over_a_checkpoint(call, tmp_path):
    result = call(checkpoint=(path := tmp_path / "state.npz"))
    before = path.read_bytes()
    for write in (result.save, result.to_csv):
        with pytest.raises(ValueError, match="is a checkpoint"):
            write(path)
    assert path.read_bytes() == before
