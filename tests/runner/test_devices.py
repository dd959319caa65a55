"""Several CPU devices, and two processes on loopback, each in children."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.runner.batch import Plan
from moeahv_jax.runner.minimize import make_jobs, start_drivers
from tests.shared import NSGA2, SQUARE

ROOT = Path(__file__).parents[2]
# The first process has two devices. The second has one, and first one core and then three.
CHILD = """
import os, sys

folder, port, rank, dies = sys.argv[1], *map(int, sys.argv[2:])
if rank == 1 and dies and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax

jax.config.update("jax_num_cpu_devices", 2 - rank)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, heartbeat_timeout_seconds=10,
    shutdown_timeout_seconds=20,
)
import moeahv_jax as mo
from moeahv_jax._backend import device
from moeahv_jax.runner.batch import Batch

if rank == 1 and not dies:
    device.core_count = lambda: 3
put, rows, devices = Batch.put, set(), set()

def watched(state, chunk):
    if dies and rank == 1 and chunk.steps > 2:
        os._exit(9)
    rows.update(chunk.rows)
    devices.update(chunk.runs.run.state.f.sharding.device_set)
    return put(state, chunk)

Batch.put = watched
problem, algorithm = mo.get_problem("zdt1", n_var=6), mo.nsga2(10)
options = {"generations": 40, "seeds": range(7), "checkpoint_every": 0}
result = mo.minimize(problem, algorithm, checkpoint=f"{folder}/state{rank}.npz", **options)
result.save(f"{folder}/result{rank}.npz")
rows.clear()
options = {"evaluations": 410, "seeds": range(7), "folder": f"{folder}/{rank}"}
for _ in range(2):
    study = mo.compare(problem, algorithm, **options)
    assert (study.results["zdt1", "nsga2"].x == result.x).all()
print(len(rows), len(devices), result.f.tobytes().hex())
"""


def launch(folder, dies):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    commands = [
        [sys.executable, "-c", CHILD, *map(str, (folder, port, rank, dies))] for rank in (0, 1)
    ]
    options["env"] = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # As the plain run has.
    children = [subprocess.Popen(command, **options) for command in commands]
    try:
        return [(*child.communicate(timeout=300), child.returncode) for child in children]
    finally:
        for child in children:
            child.kill()


@pytest.mark.slow
def test_two_unequal_processes_lose_one_resume_and_match_a_plain_run(tmp_path):
    (_, errors, status), _ = launch(tmp_path, dies=1)
    assert status != 0
    # Either our exchange notices first, or JAX's own watch over the processes does.
    assert "another process was lost" in errors or "Terminating process" in errors, errors
    assert 20 <= mo.load(tmp_path / "state0.npz").evaluations.min() < 410

    outcomes = launch(tmp_path, dies=0)
    assert [status for *_, status in outcomes] == [0, 0], outcomes
    first, second = (out.splitlines()[-1].split() for out, *_ in outcomes)
    assert (first[:2], second[:2], first[2]) == (["4", "2"], ["3", "1"], second[2])
    assert "reused 1 of 1" in outcomes[0][1]
    assert sorted(os.listdir(tmp_path)) == ["0", "result0.npz", "state0.npz"]
    plain = mo.minimize(
        mo.get_problem("zdt1", n_var=6), mo.nsga2(10), generations=40, seeds=range(7)
    )
    np.testing.assert_array_equal(mo.load(tmp_path / "result0.npz").x, plain.x)


def test_many_seeds_run_in_chunks_of_bounded_width():
    def width(n_var):
        plan = Plan(np.arange(100, dtype=np.uint32), generations=1, fuse=True)
        jobs = make_jobs([mo.get_problem("zdt1", n_var=n_var)], [[mo.nsga3()]], plan)
        return start_drivers(jobs, plan)[0].width

    assert 1 < width(30) <= 16
    assert width(10_000) == 1
    problem, options = mo.Problem(abs, SQUARE), {"generations": 3}
    many = mo.minimize(problem, NSGA2, seeds=range(1001), **options)
    few = mo.minimize(problem, NSGA2, seeds=range(994, 1001), **options)
    np.testing.assert_allclose(many.x[-7:], few.x, atol=1e-6)


@pytest.mark.parametrize(
    ("n_var", "pop_size", "seeds", "message"),
    [
        (30, 10**6, 1, "pop_size is limited to 50,000"),
        (10**5, 10**4, 1, "pop_size . n_var"),
        (30, 100, 10**9, "limited to 1,000,000 seeds"),
        (10**4, 10**4, 10**5, "a third of this machine's memory"),
    ],
)
def test_sizes_past_the_limits_are_refused_before_compiling(
    n_var, pop_size, seeds, message, compiled
):
    with pytest.raises(ValueError, match=message):
        mo.minimize(mo.get_problem("zdt1", n_var=n_var), mo.nsga3(pop_size), seeds=range(seeds))
    assert not compiled
