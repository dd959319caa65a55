"""What the paper reports in its Tables 1 to 3: means of 10 runs."""

import csv
import functools
from importlib import resources

from moeahv_jax.problems import dtlz, zdt

PAPER_PROBLEMS = zdt.NAMES + dtlz.NAMES


@functools.cache
def _rows() -> dict[tuple[str, str], dict[str, str]]:
    text = resources.files(__package__).joinpath("paper_tables.csv").read_text(encoding="utf-8")
    return {(row["problem"], row["algorithm"]): row for row in csv.DictReader(text.splitlines())}


def paper_value(problem: str, algorithm: str, measure: str) -> float:
    """The paper's `runtime_s`, `igd` or `hv`; NaN where it gives none."""
    return float(_rows().get((problem, algorithm), {}).get(measure) or "nan")
