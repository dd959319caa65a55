"""One measurement each, ours beside a peer's, after checking that the results agree."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import Samples, in_turns, peak_megabytes, point_sets, sphere, timed
from benchmarks.peer_runs import PEERS
from moeahv_jax._util.parallel import core_count

SEEDS = 32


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


def volume(f: np.ndarray) -> float:
    """The HV by which the runs of both sides are held to the same quality."""
    return moocore.hypervolume(f, ref=np.full(f.shape[1], 1.1)) / 1.1 ** f.shape[1]


def peer_runs(
    peer: str, name: str, generations: int, seeds: Sequence[int], m: int | None = None
) -> Samples:
    """Seconds a run, and each run's HV."""
    run = functools.partial(PEERS[peer], **{"m": m} if m else {})
    run(name, 1, 0)
    times, fronts = zip(*(timed(lambda s=s: run(name, generations, s)) for s in seeds), strict=True)
    return {"peer": list(times), "peer_hv": [volume(f) for f in fronts]}


def batch(
    algorithm: str, name: str, generations: int, seeds: int, size: int = 100, m: int | None = None
) -> mo.Result:
    """One whole call of `minimize`, with the compiled loop."""
    problem, method = mo.get_problem(name, n_obj=m), getattr(mo, algorithm)(size)
    options = {"generations": generations, "seeds": range(seeds), "progress": False}
    return mo.minimize(problem, method, fuse=True, **options)


def one_batch(
    algorithm: str, name: str, generations: int, seeds: int, m: int | None = None
) -> Samples:
    """Seconds a run, each run's HV, and the process's memory."""
    seconds, result = timed(lambda: batch(algorithm, name, generations, seeds, m=m))
    volumes = [volume(f) for f in result.f]
    return {"ours": [seconds / seeds], "hv": volumes, "memory": [peak_megabytes()]}


def our_runs(
    algorithm: str, name: str, generations: int, seeds: int, repeats: int, size: int = 100
) -> Samples:
    """Seconds a run in the first call and in later ones, and each run's HV."""
    first, result = timed(lambda: batch(algorithm, name, generations, seeds, size))
    later = [
        timed(lambda: batch(algorithm, name, generations, seeds, size)) for _ in range(repeats)
    ]
    return {
        "ours": [seconds / seeds for seconds, _ in later],
        "cold": [first / seeds],
        "hv": [volume(f) for f in result.f],
        "memory": [peak_megabytes()],
    }


def check_quality(work: str, found: Samples) -> None:
    """Speed counts only if our runs are as good as the peer's."""
    ours, theirs = np.mean(found["hv"]), np.mean(found["peer_hv"])
    if ours < theirs - 0.002:
        raise AssertionError(f"{work}: our mean HV is {ours}, and the peer's {theirs}")


def gradient(sets: int, n: int, m: int) -> Samples:
    """Seconds a set for the gradient, as ours, and for the value, as the peer."""
    points = jnp.asarray(sphere(sets, n, m))
    value = jax.jit(lambda p: mo.hypervolume(p, 1.1).sum())
    grads = jax.jit(jax.grad(value))
    np.testing.assert_allclose(jnp.vdot(grads(points), points - 1.1), m * value(points), rtol=1e-9)
    own, theirs = np.array(in_turns([lambda: grads(points), lambda: value(points)], 0.5)) / sets
    return {"ours": own.tolist(), "peer": theirs.tolist()}
