"""NSGA-III beside EvoMO's, eager and compiled. It rewrites a table in the manual.

    pip install evomo  # After the CPU build of torch, which is much the smaller.
    python -m benchmarks.evomo

Both sides are in float32, and on the GPU if their framework finds one. `torch.vmap` refuses EvoMO's
NSGA-III, so its seeds are shared between a process for each core. A single run has all of torch's
threads.
"""

import os
import tempfile
from typing import Any

import numpy as np

from benchmarks import contests
from benchmarks.measuring import (
    REPEATS,
    Samples,
    in_child,
    on_each_core,
    pooled,
    publish,
    spread,
    timed,
)
from benchmarks.speed import ratio
from moeahv_jax._util.parallel import core_count

# The individuals, generations and seeds, on DTLZ2.
ROWS = [(100, 500, contests.SEEDS), (1000, 50, 1)]


def evomo_runs(size: int, generations: int, compiled: bool, seed: int, threads: int) -> Samples:
    """The seconds of the first run and of the next, and their HV."""
    import torch
    from evomo.algorithms import NSGA3
    from evomo.problems.numerical import DTLZ2
    from evox.workflows import StdWorkflow

    torch.set_num_threads(threads)
    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    torch.manual_seed(seed)

    def started() -> Any:
        workflow = StdWorkflow(NSGA3(size, 3, torch.zeros(12), torch.ones(12)), DTLZ2(12, 3))
        workflow.init_step()
        return workflow

    workflow = started()
    step = torch.compile(workflow.step, fullgraph=True) if compiled else workflow.step

    @torch.no_grad()
    def run() -> np.ndarray:
        workflow.load_state_dict(started().state_dict())  # A new workflow would be compiled anew.
        for _ in range(generations):
            step()
        return workflow.algorithm.fit.cpu().numpy().astype(float)

    (first, early), (later, late) = timed(run), timed(run)
    volumes = [contests.volume(f) for f in (early, late)]
    return {"peer_first": [first], "peer": [later], "peer_hv": volumes}


def evomo_afresh(size: int, generations: int, compiled: bool, seed: int, alone: bool) -> Samples:
    """`evomo_runs` in one process, or in one for each core, with nothing compiled yet."""
    count, work = core_count(), (evomo_runs, size, generations, compiled)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        if alone:
            return in_child(*work, seed, count)
        return pooled(on_each_core(lambda k: in_child(*work, seed * count + k, 1)))


def table() -> list[list[str]]:
    lines = [["Individuals, generations, seeds", "EvoMO", "Ours", "Theirs", "Ratio"]]
    lines[0] += ["Our first call", "Their first call", "Cold ratio", "HV: ours / theirs"]
    for size, generations, seeds in ROWS:
        ours, theirs = [], {"eager": [], "compiled": []}
        for seed in range(REPEATS):
            ours.append(in_child(contests.our_runs, "nsga3", "dtlz2", generations, seeds, 1, size))
            for mode, parts in theirs.items():
                parts.append(evomo_afresh(size, generations, mode == "compiled", seed, seeds == 1))
        for mode, parts in theirs.items():
            found, work = pooled([*ours, *parts]), f"{size:,}, {generations}, {seeds}"
            contests.check_quality(work, found)
            own = seeds * np.array(found["cold"])
            processes = min(seeds, core_count())
            found["peer"] = [seconds / processes for seconds in found["peer"]]
            peer = np.array(found["peer_first"]) + (seeds - processes) * np.array(found["peer"])
            warm = [spread(found["ours"]), spread(found["peer"]), f"{ratio(found):.2f}"]
            cold = [spread(own), spread(peer), f"{np.median(peer) / np.median(own):.2f}"]
            quality = f"{np.mean(found['hv']):.4f} / {np.mean(found['peer_hv']):.4f}"
            lines.append([work, mode, *warm, *cold, quality])
    return lines


if __name__ == "__main__":
    publish("evomo", table(), peers=["evomo", "evox", "torch"])
