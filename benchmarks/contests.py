"""One measurement each, ours beside a peer's, after checking that the results agree."""

from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import moeahv_jax as mo
from benchmarks.measuring import Samples, in_turns, peak_megabytes, point_sets, sphere, timed
from benchmarks.peer_runs import PEERS

SEEDS = 32


def indicator(
    name: str, sets: int, n: int, m: int, kind: str = "sphere", traced: bool = False
) -> Samples:
    """Seconds a set."""
    points = point_sets(kind, sets, n, m)
    options = {"ref": np.full(m, 1.1)} if name.startswith("h") else {}
    resident = jnp.asarray(points), *map(jnp.asarray, options.values())
    function = jax.jit(getattr(mo, name)) if traced else getattr(mo, name)
    options |= {"keep_weakly": True} if name == "is_nondominated" else {}
    options |= (
        {"ignore_dominated": False} if name == "hv_contributions" and kind != "sphere" else {}
    )

    def ours() -> Any:
        return function(*resident)

    def peer() -> Any:
        return [getattr(moocore, name)(one, **options) for one in points]

    first, values = timed(ours)
    expected = np.array(peer(), float)
    # moocore's contributions are differences of volumes in 4-D, and below 1.5e-8 it may give 0.
    tolerance = 2e-8 if name == "hv_contributions" and n > 1000 else 1e-12 * expected.max() + 1e-14
    np.testing.assert_allclose(np.array(values, float), expected, rtol=0, atol=tolerance)
    own, theirs = np.array(in_turns([ours, peer], 0.5, 2)) / sets
    return {
        "ours": own.tolist(),
        "peer": theirs.tolist(),
        "first": [first],
        "compile": [max(first - own.min() * sets, 0)],
        "memory": [peak_megabytes()],
    }


def volume(f: np.ndarray) -> float:
    """The HV by which the runs of both sides are held to the same quality."""
    return moocore.hypervolume(f, ref=np.full(f.shape[1], 1.1)) / 1.1 ** f.shape[1]


def peer_runs(peer: str, name: str, generations: int, seeds: list[int]) -> Samples:
    """Seconds a run, and each run's HV."""
    PEERS[peer](name, 1, 0)
    times, fronts = zip(
        *(timed(lambda s=s: PEERS[peer](name, generations, s)) for s in seeds), strict=True
    )
    return {"peer": list(times), "peer_hv": [volume(f) for f in fronts]}


def batch(algorithm: str, name: str, generations: int, seeds: int, size: int = 100) -> mo.Result:
    """One whole call of `minimize`, with the compiled loop."""
    problem, method = mo.get_problem(name), getattr(mo, algorithm)(size)
    options = {"generations": generations, "seeds": range(seeds), "progress": False}
    return mo.minimize(problem, method, fuse=True, **options)


def seconds_a_run(algorithm: str, name: str, generations: int, seeds: int) -> float:
    return timed(lambda: batch(algorithm, name, generations, seeds))[0] / seeds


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
