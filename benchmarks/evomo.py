"""NSGA-III beside EvoMO's, eager and compiled. It rewrites a table of docs/performance.md.

    pip install evomo  # After the CPU build of torch, which is much the smaller.
    python -m benchmarks.evomo

Both sides are in float32 on one core, and on the GPU if their framework finds one. EvoMO's runs go
one after the other, since `torch.vmap` refuses its NSGA-III.
"""

import os
import tempfile
from typing import Any

import numpy as np

from benchmarks import contests
from benchmarks.measuring import REPEATS, Samples, in_child, machine, pooled, publish, spread, timed
from benchmarks.speed import judged

# The individuals, generations and seeds, on DTLZ2.
ROWS = [(100, 500, contests.SEEDS), (1000, 50, 1)]


def evomo_runs(size: int, generations: int, compiled: bool, seed: int) -> Samples:
    """The seconds of the first run and of the next, and their HV."""
    import torch
    from evomo.algorithms import NSGA3
    from evomo.problems.numerical import DTLZ2
    from evox.workflows import StdWorkflow

    torch.set_num_threads(1)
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


def evomo_afresh(*arguments: Any) -> Samples:
    """`evomo_runs` in a process that finds nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        return in_child(evomo_runs, *arguments, cores=1)


def table() -> list[list[str]]:
    lines = [["Individuals, generations, seeds", "EvoMO", "Ours", "Theirs", "Ratio"]]
    lines[0] += ["Our first call", "Their first call", "Cold ratio", "HV: ours / theirs"]
    for size, generations, seeds in ROWS:
        ours, theirs = [], {"eager": [], "compiled": []}
        for seed in range(REPEATS):
            ours.append(
                in_child(contests.our_runs, "nsga3", "dtlz2", generations, seeds, 1, size, cores=1)
            )
            for mode, parts in theirs.items():
                parts.append(evomo_afresh(size, generations, mode == "compiled", seed))
        for mode, parts in theirs.items():
            found, work = pooled([*ours, *parts]), f"{size:,}, {generations}, {seeds}"
            contests.check_quality(work, found)
            own = seeds * np.array(found["cold"])
            peer = np.array(found["peer_first"]) + (seeds - 1) * np.array(found["peer"])
            warm = [spread(found["ours"]), spread(found["peer"]), judged(found, None)[0]]
            cold = [spread(own), spread(peer), f"{np.median(peer) / np.median(own):.2f}"]
            quality = f"{np.mean(found['hv']):.4f} / {np.mean(found['peer_hv']):.4f}"
            lines.append([work, mode, *warm, *cold, quality])
    return lines


if __name__ == "__main__":
    publish("performance.md", "evomo", table(), f"Measured on {machine('evomo', 'evox', 'torch')}.")
