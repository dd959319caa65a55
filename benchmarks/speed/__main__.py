"""Our times beside those of other libraries. Run it with nothing else on the machine.

No core is pinned, and the peer has the same cores, except in the columns for one core. Ours runs on
JAX's default device, so on a GPU machine the same command measures the GPU.
"""

import compileall

from benchmarks.measuring import ROOT
from benchmarks.reporting import Table, run_command
from benchmarks.speed import indicators, runs, torch_peers, waits

TABLES = {
    "indicators": Table(indicators.fronts, ["moocore"]),
    "clouds": Table(indicators.clouds, ["moocore"]),
    "curves": Table(indicators.curves, ["moocore"]),
    "gradients": Table(indicators.gradients),
    "large-sets": Table(indicators.large_sets),
    "runs": Table(runs.against_peers, ["pygmo", "pymoo"]),
    "objectives": Table(runs.many_objectives, ["pygmo", "pymoo"]),
    "stepwise": Table(runs.stepwise),
    "growth": Table(runs.growth),
    "process": Table(runs.process, ["pygmo", "pymoo"]),
    "first-answer": Table(waits.first_answers, ["moocore", "pymoo"]),
    "changes": Table(waits.changes, ["pymoo"]),
    "expected": Table(torch_peers.expected, ["botorch", "torch"], ["botorch"]),
    "evomo": Table(torch_peers.evomo, ["evomo", "evox", "torch"], ["evomo"]),
}

if __name__ == "__main__":
    compileall.compile_dir(ROOT / "moeahv_jax", quiet=1)  # As an installation would have.
    run_command("speed", __doc__, TABLES)
