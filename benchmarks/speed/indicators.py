"""The indicators beside moocore's, their gradients, and how their time grows."""

import functools
import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import (
    Samples,
    in_child,
    in_children,
    in_turns,
    peak_megabytes,
    sized,
    timed,
)
from benchmarks.point_sets import point_sets, sphere
from benchmarks.reporting import Lines, note_target, ratio, spread
from benchmarks.speed.contest import Row, table
from moeahv_jax._util.parallel import core_count

# The function, the sets, their points, how it is called, and the target by the objectives.
FRONTS = [
    ("hypervolume", 1024, 100, "", {2: 5, 3: 5}),
    ("hypervolume", 1024, 100, "under jit", {3: 1.8}),
    ("hv_contributions", 1024, 100, "", {2: 4, 3: 2.5}),
    ("hypervolume", 200, 260, "", {3: 3}),
    ("hypervolume", 32, 1000, "", {2: 1.5, 3: 1.5}),
    ("hypervolume", 1, 100_000, "", {2: 1.5, 3: 0.5}),
    ("hv_contributions", 1, 100_000, "", {3: 0.5}),
    ("hypervolume", 64, 100, "", {4: 2, 5: 2.5}),
    ("hv_contributions", 16, 100, "", {4: 3}),
    ("hypervolume", 1, 10_000, "", {4: 1}),
    ("hypervolume", 1, 30_000, "", {4: None}),
    ("hypervolume", 1, 3000, "", {5: None}),
    ("hypervolume", 1, 100, "from NumPy", {2: None, 3: 0.3, 4: 0.1}),
    ("hypervolume", 16, 100, "", {3: None}),
]
OTHER_KINDS = ("normal", "shell", "30 levels", "log")
# The function, the sets, their points and objectives, their kind, whether traced, and the target.
CLOUDS = [
    ("pareto_rank", 1, 100_000, 2, "uniform", False, 0.5),
    ("pareto_rank", 1, 100_000, 3, "uniform", False, 1),
    *(("pareto_rank", 1, 100_000, 3, kind, False, None) for kind in ("30 levels", "log")),
    ("pareto_rank", 1, 10_000, 5, "uniform", False, None),
    ("pareto_rank", 256, 200, 3, "early population", False, None),
    ("is_nondominated", 1, 100_000, 3, "uniform", False, 1),
    *(("is_nondominated", 1, 100_000, 3, kind, False, 1) for kind in OTHER_KINDS),
    ("is_nondominated", 1, 100_000, 3, "uniform", True, None),
    ("is_nondominated", 1, 10_000, 5, "uniform", False, 1),
    ("is_nondominated", 1, 10_000, 5, "uniform", True, None),
    ("is_nondominated", 1, 10_000, 5, "log", False, None),
    ("hypervolume", 1, 100_000, 3, "uniform", False, 1),
    *(("hypervolume", 1, 100_000, 3, kind, False, 1) for kind in OTHER_KINDS),
    ("hypervolume", 1, 100_000, 3, "uniform", True, None),
    ("hypervolume", 32, 1000, 3, "uniform", False, 2),
    ("hypervolume", 256, 200, 3, "early population", False, 2.5),
    ("hypervolume", 1, 10_000, 4, "uniform", False, 1),
    ("hypervolume", 1, 10_000, 4, "uniform", True, None),
    *(("hypervolume", 1, 10_000, 4, kind, False, 1) for kind in ("shell", "log")),
    ("hypervolume", 1, 50_000, 4, "log", False, None),
    ("hypervolume", 1, 5000, 5, "log", False, 1),
    ("hypervolume", 1, 20_000, 5, "uniform", False, 1),
    ("hypervolume", 1, 2999, 6, "uniform", False, None),
]
LARGE_SETS = [
    *(("hypervolume", (10**5, 10**6), m) for m in (2, 3)),
    *(("is_nondominated", (10**6,), m) for m in (2, 3)),
    *(("hv_contributions", (10**5,), m) for m in (2, 3)),
    *(("pareto_rank", (10**4, 10**5, 10**6), m) for m in (2, 3)),
    *(
        (name, (n,), m)
        for n, m in ((1000, 4), (300, 5), (100, 6), (20, 8), (12, 10))
        for name in ("hypervolume", "hv_contributions")
    ),
]
LOGS = [*itertools.product(("log", "uniform"), [10_000], (2, 3)), ("log", 300, 3), ("log", 2000, 4)]
GRADIENTS = [(256, 100, 2), (256, 100, 3), (1, 10**5, 3), (16, 100, 5)]


def indicator(name: str, sets: int, n: int, m: int, kind: str = "sphere", how: str = "") -> Samples:
    """Seconds a set. `how` may be "under jit", or "from NumPy" for one set that is no JAX array.

    moocore is called in a loop, and for a batch also in a thread for each core.
    """
    points = point_sets(kind, sets, n, m)
    options = {"ref": np.full(m, 1.1)} if name.startswith("h") else {}
    arguments = jnp.asarray(points), *map(jnp.asarray, options.values())
    arguments = (points[0], *options.values()) if how == "from NumPy" else arguments
    function = jax.jit(getattr(mo, name)) if how == "under jit" else getattr(mo, name)
    options |= {"keep_weakly": True} if name == "is_nondominated" else {}
    options |= (
        {"ignore_dominated": False} if name == "hv_contributions" and kind != "sphere" else {}
    )

    def ours() -> Any:
        return function(*arguments)

    def peer(some: np.ndarray = points) -> Any:
        return [getattr(moocore, name)(one, **options) for one in some]

    (first, values), second = timed(ours), timed(ours)[0]
    expected = np.array(peer(), float)
    # moocore's contributions are differences of volumes in 4-D, and below 1.5e-8 it may give 0.
    tolerance = 2e-8 if name == "hv_contributions" and n > 1000 else 1e-12 * expected.max() + 1e-14
    found = np.array(values, float).reshape(expected.shape)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
    with ThreadPoolExecutor(core_count()) as pool:
        parts = np.array_split(points, core_count())
        calls = {"ours": ours, "peer": peer, "threads": lambda: list(pool.map(peer, parts))}
        calls = calls if min(sets, core_count()) > 1 else {"ours": ours, "peer": peer}
        times = np.array(in_turns(list(calls.values()), 0.7, 2)) / sets
    return dict(zip(calls, times.tolist(), strict=True)) | {
        "first": [first],
        "second": [second / sets],
        "compile": [max(first - times[0].min() * sets, 0)],
        "memory": [peak_megabytes()],
    }


def fronts() -> Lines:
    def rows() -> Iterator[Row]:
        for name, sets, n, how, targets in sized(
            FRONTS, [("hv_contributions", 4, 9, "", {3: None})]
        ):
            for m, target in targets.items():
                label = "HV" if name == "hypervolume" else "Contributions"
                work = f"{label}, {sets:,} x {n:,} points, {m}-D" + f", {how}" * bool(how)
                contest = indicator, name, sets, n, m, "sphere", how
                one_core = in_child(*contest, cores=1, x64=True)
                yield Row(work, "moocore", in_children(*contest, x64=True), target, one_core)

    return table(rows(), "indicators")


def clouds() -> Lines:
    yield ["Function", "Sets", "Kind", "Ours", "moocore", "Ratio", "First call"]
    for name, sets, n, m, kind, traced, target in sized(
        CLOUDS, [("pareto_rank", 1, 99, 2, "shell", True, None)]
    ):
        times = in_children(indicator, name, sets, n, m, kind, "under jit" * traced, x64=True)
        work = [name + ", under jit" * traced, f"{sets} x {n:,}, {m}-D", kind]
        own, theirs = spread(times["ours"]), spread(times["peer"])
        note_target(", ".join(work), ratio(times), least=target)
        yield [*work, own, theirs, f"{ratio(times):.2f}", spread(times["first"])]


def _curve_by_a_loop(log: np.ndarray) -> list[float]:
    """moocore's HV of the front so far, which is measured again only when a row joins it."""
    front, curve = log[:0], [0.0]
    for row in log:
        if joins := not (front <= row).all(axis=1).any():
            front = np.vstack([front[~(row <= front).all(axis=1)], row])
        curve.append(moocore.hypervolume(front, ref=1.1) if joins else curve[-1])
    return curve[1:]


def curve(kind: str, n: int, m: int) -> Samples:
    """Seconds for the HV after each row of a log."""
    log = point_sets(kind, 1, n, m)[0]
    calls = [lambda: mo.cumulative_hypervolume(log, 1.1), lambda: _curve_by_a_loop(log)]
    first, values = timed(calls[0])
    seconds, expected = timed(calls[1])
    np.testing.assert_allclose(values, expected, rtol=1e-11)
    return {"ours": in_turns(calls[:1], 0.2)[0], "peer": [seconds], "first": [first]}


def curves() -> Lines:
    yield ["Log", "Kind", "Ours", "A loop of moocore", "Ratio", "First call"]
    for kind, n, m in sized(LOGS, [("uniform", 50, 2)]):
        times, work = in_children(curve, kind, n, m, x64=True), f"{n:,}, {m}-D"
        note_target(f"{work}, {kind}", ratio(times), least=20 if n == 10_000 else None)
        ours, theirs, first = (spread(times[name]) for name in ("ours", "peer", "first"))
        yield [work, kind, ours, theirs, f"{ratio(times):.1f}", first]


def value_and_gradient(sets: int, n: int, m: int) -> list[list[float]]:
    """The seconds of a set for each."""
    points = jnp.asarray(sphere(sets, n, m))
    value = jax.jit(lambda p: mo.hypervolume(p, 1.1).sum())
    grads = jax.jit(jax.grad(value))
    np.testing.assert_allclose(jnp.vdot(grads(points), points - 1.1), m * value(points), rtol=1e-9)
    return (np.array(in_turns([lambda: value(points), lambda: grads(points)], 0.5)) / sets).tolist()


def gradients() -> Lines:
    yield ["Sets", "Points", "Objectives", "Value", "Gradient", "Gradient over value"]
    for shape in sized(GRADIENTS, [(1, 9, 2)]):
        value, gradient = in_child(value_and_gradient, *shape, x64=True)
        cost = np.median(gradient) / np.median(value)
        yield [*(f"{k:,}" for k in shape), spread(value), spread(gradient), f"{cost:.1f}"]


def one_set(name: str, sizes: list[int], m: int) -> dict[str, Any]:
    """Warm seconds at each size, and the peak memory."""
    ref = [np.full(m, 1.1)] * name.startswith("h")
    kind = "uniform" if name == "pareto_rank" else "sphere"
    sets = [jnp.asarray(point_sets(kind, 1, n, m)[0]) for n in sizes]
    calls = [functools.partial(jax.jit(getattr(mo, name)), points, *ref) for points in sets]
    jax.block_until_ready([call() for call in calls])
    return {"seconds": in_turns(calls, 0, 5), "memory": peak_megabytes()}


def large_sets() -> Lines:
    yield ["Function", "Points", "Objectives", "Time", "Peak MB"]
    for name, sizes, m in sized(LARGE_SETS, [("is_nondominated", (10, 20), 2)]):
        found = in_child(one_set, name, sizes, m, x64=True)
        times = " / ".join(map(spread, found["seconds"]))
        medians = np.median(found["seconds"], axis=1)
        growth = [f"{b / a:.1f}" for a, b in itertools.pairwise(medians)]
        times += f" ({' and '.join(growth)} times)" if growth else ""
        yield [name, " / ".join(f"{n:,}" for n in sizes), str(m), times, f"{found['memory']:.0f}"]
