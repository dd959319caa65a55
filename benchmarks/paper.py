"""Default MOEA-HV on the paper's 13 problems, against the limits that it must keep."""

import functools
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax

import moeahv_jax as mo
from benchmarks.measuring import sized
from benchmarks.reporting import Lines, Table, run_command
from moeahv_jax.studies.paper import PAPER_PROBLEMS, paper_value


class Verdict(NamedTuple):
    problem: str
    hv: float
    least_hv: float
    igd: float
    most_igd: float

    @property
    def met(self) -> bool:
        return self.hv >= self.least_hv and self.igd <= self.most_igd


def limits(name: str) -> tuple[float, float]:
    """The least mean HV and the largest mean IGD."""
    hv, igd = (paper_value(name, "moea_hv", measure) for measure in ("hv", "igd"))
    return {
        "zdt3": (0.58, 1.1 * igd),
        "zdt5": (hv - 0.02, 1.3 * igd),
        "dtlz3": (hv - 0.015, 1.1 * igd),
        "dtlz6": (0.18, 0.04),
    }.get(name, (hv - 0.005, 1.1 * igd))


def verdicts(seeds: int = 60, names: Sequence[str] = PAPER_PROBLEMS) -> list[Verdict]:
    problems = [mo.get_problem(name) for name in names]
    results = mo.minimize(problems, mo.moea_hv(), generations=600, seeds=range(seeds))
    rows = []
    for problem, result in zip(problems, results, strict=True):
        hv, igd, _ = mo.score(problem, result)
        least_hv, most_igd = limits(problem.name)
        rows.append(Verdict(problem.name, hv.mean(), least_hv, igd.mean(), most_igd))
    return rows


def table(x64: bool, missed: list[Verdict]) -> Lines:
    with jax.enable_x64(x64):
        rows = verdicts(*sized((60, PAPER_PROBLEMS), (2, ["dtlz2"])))
    missed += [row for row in rows if not row.met]
    yield ["Problem", "Mean HV", "At least", "Mean IGD", "At most", "Met"]
    for row in rows:
        yield [row.problem, *(f"{value:.5f}" for value in row[1:]), "yes" if row.met else "no"]


def main() -> None:
    """A miss is published too, before the command fails."""
    missed: list[Verdict] = []
    tables = {f"float{n}": Table(functools.partial(table, n == 64, missed)) for n in (32, 64)}
    run_command("paper", __doc__, tables)
    if missed:
        sys.exit(f"MISSED: {', '.join(row.problem for row in missed)}")


if __name__ == "__main__":
    main()
