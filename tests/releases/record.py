"""Save what a release must be held to. Run it once, with that release's package installed.

python -m tests.releases.record tests/releases/COMMIT
"""

import json
import platform
import sys
from pathlib import Path

import jax
import numpy as np

import moeahv_jax as mo
from tests.releases.calls import (
    CALLS,
    CONTINUED_TO,
    SAVED_AFTER,
    VERSIONED,
    call,
    study,
    warm_start,
)
from tests.releases.surface import surface

_LABELS = ("problem", "algorithm", "maximize", "seeds", "evaluations", "failures")
# The records of the first two releases do not list these.
_LATER = ("objective_names", "aux", "evaluated", "gradient_evaluations", "objective_calls")


def public_values(results):
    """All that users read of some results, by name, without the package's own file format."""
    values = {}
    for k, result in enumerate(results):
        history, archive = result.history, result.archive
        parts = {name: getattr(result, name) for name in (*_LABELS, "x", "f", "violation")}
        parts["history"] = history and {"hv": history.hv, "igd": history.igd}
        parts["archive"] = archive and {"x": archive.x, "f": archive.f, "used": archive.used}
        parts["later"] = {name: getattr(result, name) for name in _LATER}
        parts["later"]["archived_aux"] = archive and archive.aux
        for path, leaf in jax.tree.leaves_with_path(parts):
            values[f"{k}/{jax.tree_util.keystr(path, simple=True, separator='/')}"] = leaf
    return values


def record(folder):
    folder.mkdir()
    lines = [
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in surface().items()
    ]
    (folder / "surface.json").write_text("{" + ",\n".join(lines) + "}\n")
    for name in CALLS:
        with jax.enable_x64(name == "float64"):
            saved = call(name, SAVED_AFTER, checkpoint=folder / f"{name}.checkpoint.npz")
            continued = call(name, CONTINUED_TO)
        saved[0].save(folder / f"{name}.result.npz")
        expected = {
            f"{stage}/{key}": value
            for stage, results in (("saved", saved), ("continued", continued))
            for key, value in public_values(results).items()
        }
        np.savez_compressed(folder / f"{name}.expected.npz", **expected)
    study({name: make() for name, make in VERSIONED.items()}, folder / "cells")
    for name in ("nsga2", "noisy", "host_skipping", "version_host"):
        problem, result = CALLS[name]()[0], mo.load(folder / f"{name}.result.npz")
        warm_start(problem, result, SAVED_AFTER, checkpoint=folder / f"{name}.warm.npz")
    versions = {
        "python": platform.python_version(),
        "numpy": np.__version__,
        "jax": jax.__version__,
    }
    (folder / "versions.json").write_text(json.dumps(versions) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
