"""The settings of a call, which its checkpoint must have been made with."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.stacks import on_host
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.io import npz
from moeahv_jax.io.atomic import PathLike, earlier_content
from moeahv_jax.io.npz import CHECKPOINT_FORMAT
from moeahv_jax.problems.identity import describe, outline
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.jobs import Job


def first_difference(saved: Any, wanted: Any, where: str) -> str | None:
    """The first setting that differs, in words."""
    if isinstance(saved, dict) and isinstance(wanted, dict):
        pairs = [(key, saved.get(key), wanted.get(key)) for key in saved | wanted]
    elif isinstance(saved, list) and isinstance(wanted, list) and len(saved) == len(wanted):
        pairs = [(where, *pair) for pair in zip(saved, wanted, strict=True)]
    else:
        return None if saved == wanted else f"{where} was {saved!r:.80}, and is now {wanted!r:.80}"
    return next(filter(None, (first_difference(a, b, key) for key, a, b in pairs)), None)


def _as_floats(ref: Any) -> Any:
    return (
        {k: float(v) for k, v in ref.items()}
        if isinstance(ref, Mapping)
        else np.asarray(ref, float)
    )


def settings_of(jobs: Sequence[Job], plan: Plan) -> dict[str, Any]:
    """What a checkpoint must have been made with. The budget and `fuse` are not among it."""
    settings = {
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
        "seeds": plan.seeds,
        "jobs": [
            {
                "problem": outline(job.problem),
                "algorithm": job.algorithm,
                "initial": job.initial and on_host(job.initial.x),
            }
            for job in jobs
        ],
        "archive": plan.archive,
        "history": plan.history,
        "ref": _as_floats(plan.ref) if plan.history and plan.ref is not None else None,
        "patience": plan.patience,
        "record": plan.record or None,
        "tolerance": plan.tolerance if plan.patience else None,
    }
    return json.loads(json.dumps(describe(settings)))


def saved_settings(path: PathLike) -> dict[str, Any]:
    """The settings in a checkpoint. They are empty if there is no checkpoint yet."""
    if (content := earlier_content(path)) is None:
        return {}
    return npz.read(content, [CHECKPOINT_FORMAT])[1].get("settings") or {}


def saved_algorithms(path: PathLike) -> list[Algorithm]:
    """The algorithms of a checkpoint's jobs with default settings, if all are built in."""
    settings = saved_settings(path)
    try:
        saved = [job["algorithm"] for job in settings["jobs"]]
        return [ALGORITHMS[one["name"]](one["pop_size"]) for one in saved]
    except (KeyError, TypeError, ValueError):  # `Checkpoint` then names what differs.
        return []
