"""The paper's Figures 6 to 9, from our runs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from moeahv_jax.problems.catalog import get_problem
from moeahv_jax.studies.plots import new_figure, plot_front
from moeahv_jax.studies.reproduce import EXPERIMENTS, Outcomes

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
