"""What the paper reports in its Tables 1 to 3: means of 10 runs."""

import csv
import functools
from importlib import resources

import numpy as np

PAPER_PROBLEMS = (*(f"zdt{k}" for k in range(1, 7)), *(f"dtlz{k}" for k in range(1, 8)))
PAPER_ALGORITHMS = ("ibea", "hype", "mo_cma_es", "sms_emoa", "nsga3", "moea_hv")


@functools.cache
def _rows() -> dict[tuple[str, str], dict[str, str]]:
    text = resources.files(__package__).joinpath("paper_tables.csv").read_text(encoding="utf-8")
    return {(row["problem"], row["algorithm"]): row for row in csv.DictReader(text.splitlines())}


def paper_value(problem: str, algorithm: str, measure: str) -> float:
    """The paper's `runtime_s`, `igd` or `hv`; NaN where it gives none."""
    return float(_rows().get((problem, algorithm), {}).get(measure) or "nan")


def misses_part_of_front(problem: str, f: np.ndarray) -> bool | None:
    """Whether a front lacks a piece of ZDT3's or DTLZ7's, or a corner of DTLZ4's; else None."""
    if problem == "zdt3":
        return len(np.unique(np.digitize(f[:, 0], [0.13, 0.33, 0.54, 0.74]))) < 5
    if problem == "dtlz7":
        return len(np.unique(f[:, :2] > 0.45, axis=0)) < 4
    return bool(f.max(axis=0).min() < 0.5) if problem == "dtlz4" else None


def paper_hv(hv: np.ndarray, f: np.ndarray, front: np.ndarray) -> np.ndarray:
    """`score`'s HV in the paper's box, which starts at a run's own minimum, not the front's."""
    high = 1.1 * front.max(axis=0, keepdims=True)
    ours, theirs = (high - np.minimum(p.min(axis=1), 0) for p in (front[None], f))
    return hv * ours.prod(axis=1) / theirs.prod(axis=1)
