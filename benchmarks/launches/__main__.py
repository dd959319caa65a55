"""Counts, which do not depend on a machine's load: a CPU's kernels, and launches on an H100.

The launches need a CUDA plugin of JAX, and no GPU. The command fails if a count is past its limit.
With `--quick`, it counts only what has a limit, and a generation's loops only once each.
"""

import os
import re
from importlib import metadata

import jax

from benchmarks.launches import accelerator, kernels
from benchmarks.reporting import Table, run_command

if __name__ == "__main__":
    os.environ["MOEAHV_CACHE"] = "off"
    # Without a GPU, the CUDA plugin lends its compiler only if JAX is told to keep to the CPU.
    jax.config.update("jax_platforms", "cpu")
    installed = (package.name.replace("_", "-") for package in metadata.distributions())
    plugins = sorted({name for name in installed if re.fullmatch(r"jax-cuda\d+-plugin", name)})
    tables = {"kernels": Table(kernels.table), "h100": Table(accelerator.table, plugins)}
    run_command("launches", __doc__, tables)
