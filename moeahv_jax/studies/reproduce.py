"""The paper's experiments: its three tables, its side studies and its figures."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.catalog import factory_of
from moeahv_jax.algorithms.chain import chain
from moeahv_jax.algorithms.ibea import ibea
from moeahv_jax.algorithms.moea_hv import moea_hv
from moeahv_jax.metrics import score
from moeahv_jax.problems.catalog import get_problem
from moeahv_jax.result import Result
from moeahv_jax.runner.batch import Plan
from moeahv_jax.studies import statistics
from moeahv_jax.studies.cells import Cell, run_cells
from moeahv_jax.studies.paper import PAPER_ALGORITHMS, misses_part_of_front, paper_hv, paper_value
from moeahv_jax.studies.plots import new_figure, plot_front
from moeahv_jax.studies.study import summarise

# The paper describes the HV indicator, and ran on a platform whose IBEA has this one.
EPSILON_IBEA = "ibea epsilon"
# Fitness decides every tournament, as the paper describes it.
FULL_PRESSURE = "moea_hv pressure=1"
KAPPAS = tuple(f"k={0.03 + 0.005 * step:.3f}" for step in range(7))
# The columns of each experiment. The tests of a side study hold the others against its first.
EXPERIMENTS = {
    "tables": (PAPER_ALGORITHMS[0], EPSILON_IBEA, *PAPER_ALGORITHMS[1:], FULL_PRESSURE),
    "kappa": KAPPAS,
    "sort": ("ibea", "sorted ibea"),
    "order": ("moea_hv", "ibea", "reversed"),
    "budget": ("nsga3", "moea_hv 500"),
}
_TITLES = {
    "kappa": "IBEA's k",
    "sort": "IBEA without and with the dominance sort",
    "order": "The order of the stages",
    "budget": "NSGA-III and MOEA-HV at an equal budget",
}


class Column(NamedTuple):
    """One column on one problem. The quality is by seed, and `hv` is in the paper's box."""

    result: Result
    hv: np.ndarray
    igd: np.ndarray
    lost: int | None
    runtime_s: np.ndarray  # The seconds of a run, in each repeat.


Outcomes = dict[tuple[str, str], Column]


@functools.cache
def _setting(column: str, n_obj: int) -> tuple[Algorithm, int]:
    """A column's algorithm and generations. NSGA-III's lattice in 3-D holds 91 individuals."""
    size = 91 if n_obj == 3 else 100
    if column in KAPPAS:
        return ibea(kappa=float(column[2:])), 500
    if column == EPSILON_IBEA:
        return ibea(indicator="epsilon"), 500
    if column == "sorted ibea":
        return ibea(dominance_sort=True), 500
    if column == FULL_PRESSURE:
        return moea_hv(size, pressure=1), 600
    if column == "reversed":
        return chain(*moea_hv(size).stages[::-1], switch_at=500), 600  # type: ignore[attr-defined]
    name = column.split()[0]
    algorithm = factory_of(name)(pop_size=size if name in ("nsga3", "moea_hv") else 100)
    return algorithm, 600 if column == "moea_hv" else 500


def run_columns(
    problems: Sequence[str], columns: Sequence[str], seeds: int, folders: Sequence[Path]
) -> Outcomes:
    """Run some columns on some of the paper's problems, under its protocol.

    The same runs are made and timed once for each of the folders that keep them.
    """
    cells, numbers = {}, np.arange(seeds, dtype=np.uint32)
    for column in columns:
        for problem in map(get_problem, problems):
            algorithm, generations = _setting(column, problem.n_obj)
            # All algorithms are timed in the compiled loop, so that their times can be compared.
            plan = Plan(numbers, evaluations=(generations + 1) * algorithm.pop_size, fuse=True)
            cell = Cell(problem, algorithm, plan)
            if cell.refusal() is None:
                cells[problem.name, column] = cell
    outcomes, repeats = {}, [run_cells(cells, folder, None) for folder in folders]
    for pair, result in repeats[0].items():
        problem = cells[pair].problem
        hv, igd, _ = map(np.asarray, score(problem, result))
        lost = [misses_part_of_front(problem.name, f) for f in np.asarray(result.f)]
        count = None if None in lost else lost.count(True)
        hv = paper_hv(hv, np.asarray(result.f), problem.pareto_front())
        seconds = np.array([(repeat[pair].run_seconds or 0) / seeds for repeat in repeats])
        outcomes[pair] = Column(result, hv, igd, count, seconds)
    return outcomes


Table = tuple[str, list[list[str]]]


def _time(seconds: np.ndarray) -> str:
    """The median of repeated timings, and half their range as a share of it."""
    middle = np.median(seconds)
    return f"{middle:.3g}" + (f" ±{np.ptp(seconds) / 2 / middle:.0%}" if len(seconds) > 1 else "")


def _beside_paper(
    outcomes: Outcomes, problems: Sequence[str], columns: Sequence[str], measure: str
) -> list[list[str]]:
    def cell(problem: str, column: str) -> str:
        digits, outcome = 3 if measure == "runtime_s" else 5, outcomes.get((problem, column))
        if outcome is None:
            ours = "n/a"
        elif measure == "runtime_s":
            ours = _time(outcome.runtime_s)
        else:
            ours = f"{getattr(outcome, measure).mean():.{digits}g}"
        theirs = paper_value(problem, column.split()[0], measure)
        return f"{ours} / {'none' if np.isnan(theirs) else format(theirs, f'.{digits}g')}"

    return [["", *columns], *([p, *(cell(p, c) for c in columns)] for p in problems)]


def _side_by_side(
    outcomes: Outcomes, problems: Sequence[str], columns: Sequence[str], measure: str
) -> list[list[str]]:
    rows = [["", *columns]]
    for problem in problems:
        values = [getattr(outcomes[problem, column], measure) for column in columns]
        if measure == "runtime_s":
            rows.append([problem, *map(_time, values)])
            continue
        costs = [-own if measure == "hv" else own for own in values]
        marks = ["", *(mark for _, mark in statistics.versus(costs[0], costs[1:]))]
        # A rank test agrees with medians. One lost run can turn a mean against it.
        cells = (f"{np.median(v):.6g} {m}".rstrip() for v, m in zip(values, marks, strict=True))
        rows.append([problem, *cells])
    return rows


def tables_of(
    experiment: str, outcomes: Outcomes, problems: Sequence[str], columns: Sequence[str]
) -> Iterator[Table]:
    """The titles and rows of an experiment's tables."""
    statistic = "mean" if experiment == "tables" else "median"
    measures = {"runtime_s": "seconds a run", "igd": f"{statistic} IGD", "hv": f"{statistic} HV"}
    if experiment != "tables":
        for measure, label in measures.items():
            yield (
                f"{_TITLES[experiment]}: {label}",
                _side_by_side(outcomes, problems, columns, measure),
            )
        return
    for number, (measure, label) in enumerate(measures.items(), 1):
        yield (
            f"Table {number}: {label}, ours / the paper's",
            _beside_paper(outcomes, problems, columns, measure),
        )
    own = {
        column: [o.result for (_, c), o in outcomes.items() if c == column] for column in columns
    }
    times = (
        [label, *(f"{sum(getattr(r, f'{label}_seconds') for r in own[c]):.1f}" for c in columns)]
        for label in ("compile", "run")
    )
    yield "Seconds in all", [["", *columns], *times]
    losses = [
        [
            p,
            *(
                f"{summarise(o.hv).text('.5f')}, {o.lost} lost"
                if (o := outcomes.get((p, c)))
                else "n/a"
                for c in columns
            ),
        ]
        for p in problems
        if any(o.lost is not None for (own_problem, _), o in outcomes.items() if own_problem == p)
    ]
    if losses:
        yield (
            "HV as mean ± deviation (median), and runs that lost part of the front",
            [["", *columns], *losses],
        )


_PICTURED = ("zdt2", "zdt3", "dtlz2", "dtlz7")
_STUDIES = {"figure7": "kappa", "figure8": "sort", "figure9": "order"}
_LEGEND = {
    "moea_hv": "IBEA, then NSGA-III",
    "reversed": "NSGA-III, then IBEA",
    "ibea": "IBEA",
    "sorted ibea": "dominance sort, then IBEA",
}


def _fronts(outcomes: Outcomes, problems: Sequence[str]) -> Any:
    """MOEA-HV's run of median IGD on each problem."""
    columns = min(2, len(problems))
    rows = -(-len(problems) // columns)
    figure = new_figure(4.6 * columns, 3.9 * rows)
    for k, problem in enumerate(map(get_problem, problems), 1):
        outcome = outcomes[problem.name, "moea_hv"]
        ax = figure.add_subplot(rows, columns, k, projection="3d" if problem.n_obj == 3 else None)
        plot_front(
            outcome.result, problem, run=int(np.argsort(outcome.igd)[len(outcome.igd) // 2]), ax=ax
        )
    return figure


def _bars(outcomes: Outcomes, problems: Sequence[str], columns: Sequence[str]) -> Any:
    """Time, IGD and HV by problem: means, with deviations as whiskers."""
    figure = new_figure(max(6, 0.75 * len(problems)), 7.5)
    axes, width = figure.subplots(3, sharex=True), 0.84 / len(columns)
    panels = {"runtime_s": "seconds a run", "igd": "IGD", "hv": "HV"}
    for ax, (measure, label) in zip(axes, panels.items(), strict=True):
        for k, column in enumerate(columns):
            values = np.array([getattr(outcomes[problem, column], measure) for problem in problems])
            places = np.arange(len(problems)) + (k + 0.5) * width - 0.42
            spread = [np.zeros(len(values)), values.std(axis=1)]
            ax.bar(
                places,
                values.mean(axis=1),
                width,
                yerr=spread,
                error_kw={"lw": 0.7},
                label=_LEGEND.get(column, column),
            )
        ax.set(ylabel=label, yscale="log" if measure == "igd" else "linear")
    axes[-1].set_xticks(range(len(problems)), [problem.upper() for problem in problems], fontsize=8)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def paper_figures(outcomes: Outcomes, problems: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """The name and figure of each that these outcomes suffice for."""
    if pictured := [problem for problem in _PICTURED if (problem, "moea_hv") in outcomes]:
        yield "figure6", _fronts(outcomes, pictured)
    for name, experiment in _STUDIES.items():
        columns = EXPERIMENTS[experiment]
        if all((problem, column) in outcomes for problem in problems for column in columns):
            yield name, _bars(outcomes, problems, columns)
