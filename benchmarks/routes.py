"""Each route of hypervolume and ranking on a CPU, beside its nearest alternative.

    python -m benchmarks.routes

It rewrites a table in the manual. A route is switched off in a process of its own, by
replacing the limit or the function that chooses it.
"""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import in_child, in_turns, point_sets, publish, spread, timed
from moeahv_jax._backend import sorting, sweeps
from moeahv_jax._geometry import dominance

# The seconds of some work, and a number that must not depend on the route.
Timing = tuple[list[float], float]


class Work(NamedTuple):
    function: str
    sets: int
    n: int
    m: int
    kind: str = "sphere"
    how: str = "under jit"

    def __str__(self) -> str:
        return f"{self.function}, {self.sets:,} x {self.n:,}, {self.m}-D, {self.kind}, {self.how}"

    def measure(self) -> Timing:
        if self.function == "nsga3":
            return self._runs()
        points = point_sets(self.kind, self.sets, self.n, self.m)
        ref = (1.1,) if self.function.startswith("h") else ()
        function = getattr(mo, self.function)
        if self.how == "under jit":
            function, points = jax.jit(function), jnp.asarray(points)
        sizes = range(self.n - 10, self.n) if self.how == "ten sizes in turn" else [self.n]
        sets = [points[:, :n] for n in sizes]

        def call() -> Any:
            return jax.block_until_ready([function(one, *ref) for one in sets])[-1]

        first, values = timed(call)
        warm = self.how in ("under jit", "warm")
        return in_turns([call], 1)[0] if warm else [first], float(np.sum(values))

    def _runs(self) -> Timing:
        problem, algorithm = mo.get_problem(self.kind, n_obj=self.m), mo.nsga3(self.n)

        def call() -> Any:
            seeds = range(self.sets)
            return mo.minimize(problem, algorithm, generations=300, seeds=seeds, fuse=True).f

        return in_turns([call], 1, 4)[0][1:], float(call().sum())


class Route(NamedTuple):
    name: str
    alternative: str
    work: Work
    switch: str  # A name within the package.
    off: Any  # What it is replaced by.


def always(value: Any) -> Callable[..., Any]:
    return lambda *_: value


ROUTES = [
    Route(
        "NumPy",
        "a program",
        Work("hypervolume", 1, 100, 3, how="first call"),
        "indicators._inputs._SECONDS_FOR_FEW",
        0,
    ),
    Route(
        "A program for a padded size",
        "one for each size",
        Work("hypervolume", 1, 6000, 3, how="ten sizes in turn"),
        "indicators._launch._MOST_PADDED_SETS",
        0,
    ),
    Route(
        "A part of the batch for each core",
        "one program for all",
        Work("hypervolume", 256, 300, 3, how="warm"),
        "indicators._launch.part_count",
        always(1),
    ),
    Route(
        "A plain sweep in Python",
        "the strips in NumPy",
        Work("hypervolume", 1, 100, 3, how="warm"),
        "_geometry.volume.in_numpy",
        always(False),
    ),
    Route(
        "One bound of the tree at a time",
        "a block at once",
        Work("hypervolume", 1, 10_000, 4),
        "_geometry.boxtree._walks_one_by_one",
        always(False),
    ),
    Route(
        "Thinning",
        "the whole set",
        Work("hypervolume", 1, 100_000, 3, "uniform", "warm"),
        "indicators._call.thin",
        always(None),
    ),
    Route(
        "Quadrants by all pairs",
        "blocks",
        Work("hv_contributions", 1024, 100, 3),
        "_geometry.quadrant.pairs_limit",
        always(0),
    ),
    Route(
        "Quadrants by blocks",
        "all pairs",
        Work("hypervolume", 1, 100_000, 3),
        "_geometry.quadrant.pairs_limit",
        always(10**9),
    ),
    Route(
        "Sorting by counting",
        "a radix sort",
        Work("hypervolume", 4096, 30, 2),
        "_backend.sorting.counting_limit",
        always(0),
    ),
    Route(
        "Counting by the first objective alone",
        "by all",
        Work("hypervolume", 256, 300, 2),
        "_backend.sorting._rank_by_counting",
        lambda _, all_keys: sorting._count_before(all_keys()),
    ),
    Route(
        "A radix sort",
        "XLA's sort",
        Work("hypervolume", 1, 100_000, 2),
        "_backend.sorting._order_by_sorting",
        lambda _, all_keys: sorting._order_by_comparing(all_keys()),
    ),
    Route(
        "The first front by all pairs",
        "sorting first",
        Work("is_nondominated", 1024, 100, 3, how="first call"),
        "_geometry.dominance.pairs_limit",
        always(0),
    ),
    Route(
        "The first front by a running minimum",
        "all pairs",
        Work("is_nondominated", 1, 10_000, 2),
        "_geometry.dominance.pairs_limit",
        always(10**9),
    ),
    Route(
        "The first front by quadrants",
        "the k-skyband",
        Work("is_nondominated", 1, 10_000, 3),
        "_geometry.dominance.on_front",
        lambda grid: dominance.k_skyband(grid, 1),
    ),
    Route(
        "The first front by the k-skyband",
        "all pairs",
        Work("is_nondominated", 1, 10_000, 5, "uniform"),
        "_geometry.dominance.pairs_limit",
        always(10**9),
    ),
    Route(
        "All fronts by longest chains",
        "a sweep",
        Work("pareto_rank", 4096, 30, 3),
        "_geometry.dominance.sweeps_fronts",
        always(True),
    ),
    Route(
        "All fronts by a sweep through trees",
        "longest chains",
        Work("pareto_rank", 1, 100_000, 3, "uniform"),
        "_geometry.dominance.sweeps_fronts",
        always(False),
    ),
    Route(
        "All fronts by a sweep of their lowest values",
        "through trees",
        Work("pareto_rank", 1, 100_000, 2, "uniform"),
        "_backend.sweeps._fronts_by_lowest",
        lambda y: sweeps._fronts_by_trees(y, y),
    ),
    Route(
        "Survival's leading fronts by peeling",
        "longest chains",
        Work("nsga3", 32, 100, 3, "dtlz2", "warm"),
        "operators.fronts._PEELING_LIMIT",
        0,
    ),
]


def measure(number: int, off: bool) -> Timing:
    route = ROUTES[number]
    if off:
        module, _, name = route.switch.rpartition(".")
        owner = importlib.import_module(f"moeahv_jax.{module}")
        getattr(owner, name)  # A name that has gone must not pass for a route that gains nothing.
        setattr(owner, name, route.off)
    return route.work.measure()


def line(number: int) -> list[str]:
    route = ROUTES[number]
    (own, value), (other, same) = (
        in_child(measure, number, off, x64=True) for off in (False, True)
    )
    np.testing.assert_allclose(value, same, rtol=1e-9)
    gain = f"{np.median(other) / np.median(own):.1f}"
    return [route.name, route.alternative, str(route.work), spread(own), spread(other), gain]


if __name__ == "__main__":
    heading = ["Route", "Alternative", "Work", "Time", "The alternative's", "Gain"]
    table = [heading, *map(line, range(len(ROUTES)))]
    publish("routes", table)
