"""A result in the form in which files hold it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from moeahv_jax.io import npz
from moeahv_jax.problems.auxiliary import in_plain_containers

if TYPE_CHECKING:
    from moeahv_jax.result.result import Result

TIMES = ("compile_seconds", "run_seconds")
_LABELS = ("problem", "algorithm", "maximize", "noisy", "objective_names", "final_draws", *TIMES)
ARRAYS = (
    "x",
    "f",
    "violation",
    "evaluations",
    "failures",
    "history",
    "archive",
    "gradient_evaluations",
    "seeds",
    "objective_calls",
    "aux",
    "evaluated",
)


def pack(result: "Result") -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A result as what JSON can hold, and named arrays."""
    parts = {name: getattr(result, name) for name in ARRAYS}
    parts["aux"] = in_plain_containers(result.aux)
    for name in ("archive", "evaluated"):
        if (part := parts[name]) is not None:
            parts[name] = part._asdict() | {"aux": in_plain_containers(part.aux)}
    arrays, layout = npz.flatten(parts)
    about = {name: getattr(result, name) for name in _LABELS}
    about["keys_were_sorted"] = result._keys_were_sorted
    return about | {"fingerprint": result._fingerprint, "layout": layout}, arrays
