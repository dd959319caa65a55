"""Whether the library is right on JAX's default device, and how fast it is there.

    python -m benchmarks.gpu [ROW ...] [--small | --quick] [--profile FOLDER]

Each row runs in a fresh process, and this one then checks its values on the CPU. Without a GPU,
the rows run the accelerator's kernels on the CPU at small sizes, which checks only their values.
A whole run on a GPU is also written to benchmarks/results/gpu.md.
"""

import argparse
import os
import pickle
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from benchmarks.gpu_rows import ROWS, Measured, Setting
from benchmarks.measuring import in_turns, peak_megabytes, python, timed
from benchmarks.reporting import RESULTS, duration, machine

# On a GPU: the limit of all rows, what is kept back for a row's check, and the limit of one row.
ALL_SECONDS, CHECK_SECONDS, ROW_SECONDS = 470, 30, 150
ONE_OF_EACH_KIND = ("hv3", "gradient", "resume", "saved")


def measure(name: str, setting: Setting) -> None:
    """Run a row in this process, and leave what was measured in the setting's folder."""
    warnings.simplefilter("error", UserWarning)
    with jax.enable_x64(ROWS[name].x64):
        work = ROWS[name].work(setting)

        def call() -> object:
            return jax.block_until_ready(work())

        cold, values = timed(call)
        warm = float(np.median(in_turns([call], 0.5, least=1)[0]))
        if setting.profile is not None:
            with jax.profiler.trace(setting.profile / name, create_perfetto_trace=True):
                call()
    memory = jax.devices()[0].memory_stats()
    megabytes = memory["peak_bytes_in_use"] / 1e6 if memory else peak_megabytes()
    measured = Measured(jax.device_get(values), cold, warm, megabytes)
    (setting.folder / "measured").write_bytes(pickle.dumps(measured))


def measure_in_child(name: str, setting: Setting) -> Measured:
    """A process of its own gives a row a true cold time and peak, and contains its crash."""
    code = "import pickle, sys, benchmarks.gpu as g; g.measure(*pickle.load(sys.stdin.buffer))"
    setting.python(["-c", code], pickle.dumps((name, setting)))
    return pickle.loads((setting.folder / "measured").read_bytes())


def run_row(name: str, setting: Setting) -> tuple[str, bool]:
    """A row's line of the table, and whether it passed."""
    row, figures = ROWS[name], ["", "", ""]
    try:
        if setting.deadline is not None and setting.deadline <= time.time():
            raise TimeoutError("no time was left; a row that is named has no limit")
        with jax.enable_x64(row.x64):
            row.prepare(setting)
            found = measure_in_child(name, setting)
            figures = [duration(found.cold), duration(found.warm), f"{found.megabytes:,.0f}"]
            ratios = row.check(setting, found)
        verdict, passed = ", ".join(f"{r:.3g} x {peer}" for peer, r in ratios.items()), True
    except Exception as error:
        traceback.print_exc()
        reason = next(filter(None, str(error).splitlines()), "")
        verdict, passed = f"FAILED: {type(error).__name__}: {reason:.120}", False
    return f"| {' | '.join([name, row.label(setting), *figures, verdict])} |", passed


def main(arguments: Sequence[str]) -> bool:
    """Run the rows that the arguments name, and return whether all passed."""
    began = time.time()
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--small", action="store_true", help="use the small sizes on a GPU too")
    parser.add_argument("--quick", action="store_true", help="run one small row of each kind")
    parser.add_argument(
        "--profile", type=Path, metavar="FOLDER", help="write a trace of one warm call of each row"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; the rows are {', '.join(ROWS)}")

    jax.config.update("jax_platforms", "cpu")  # The device and its memory belong to the rows.
    on_cpu = python(["-c", "import jax; print(jax.default_backend())"]).split()[-1] == "cpu"
    if on_cpu:
        print("JAX has found no GPU. The times below are a CPU's, and say nothing about a GPU.")
    small, failed = options.small or options.quick or on_cpu, []
    lines = [f"Measured by `python -m benchmarks.gpu` on {machine()}.\n"]
    lines += ["| Row | Work | Cold | Warm | Peak MB | Speed over a peer's |", "|---" * 6 + "|"]
    print(*lines, sep="\n")
    for name in options.rows or (ONE_OF_EACH_KIND if options.quick else ROWS):
        deadline = min(began + ALL_SECONDS - CHECK_SECONDS, time.time() + ROW_SECONDS)
        with tempfile.TemporaryDirectory() as folder:
            profile = options.profile and options.profile.resolve()
            setting = Setting(small, Path(folder), profile, deadline)
            if on_cpu or options.rows:
                setting = setting._replace(deadline=None)
            line, passed = run_row(name, setting)
        print(line, flush=True)
        lines.append(line)
        failed += [] if passed else [name]
    if not (small or options.rows):
        (RESULTS / "gpu.md").write_text("\n".join(["# On a GPU\n", *lines, ""]), "utf-8")
    outcome = f"These rows failed: {', '.join(failed)}." if failed else "All rows passed."
    print(f"\n{outcome} It took {time.time() - began:.0f} s.")
    return not failed


if __name__ == "__main__":
    os.environ["MOEAHV_CACHE"] = "off"
    os.environ.pop("MOEAHV_KERNELS", None)
    sys.exit(not main(sys.argv[1:]))
