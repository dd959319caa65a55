"""One measurement each, ours beside a peer's, after checking that the results agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import moeahv_jax as mo
from benchmarks import rivals
from benchmarks.measuring import in_turns, peak_megabytes, point_sets, sphere, timed

SEEDS = 32


def indicator(
    name: str, sets: int, n: int, m: int, kind: str = "sphere", traced: bool = False
) -> dict[str, Any]:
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

    # A small batch is answered by NumPy twice, and only then compiled.
    calls, values = zip(*(timed(ours) for _ in range(3)), strict=True)
    expected = np.array(peer(), float)
    # moocore's contributions are differences of volumes in 4-D, and below 1.5e-8 it may give 0.
    tolerance = 2e-8 if name == "hv_contributions" and n > 1000 else 1e-12 * expected.max() + 1e-14
    np.testing.assert_allclose(np.array(values[-1], float), expected, rtol=0, atol=tolerance)
    own, theirs = np.array(in_turns([ours, peer], 1.5)) / sets
    return {
        "ours": own.tolist(),
        "peer": theirs.tolist(),
        "first": calls[0],
        "compile": sum(calls) - 3 * own.min() * sets,
        "memory": peak_megabytes(),
    }


def pygmo_nsga3(name: str, generations: int, seed: int) -> np.ndarray:
    """The final objectives; pygmo needs a population that is larger than its lattice."""
    import pygmo

    problem = pygmo.zdt(1, 30) if name == "zdt1" else pygmo.dtlz(2, dim=12, fdim=3)
    divisions = 98 if name == "zdt1" else 12
    method = pygmo.nsga3(
        gen=generations,
        cr=1.0,
        eta_c=20,
        mut=1 / pygmo.problem(problem).get_nx(),
        eta_mut=20,
        divisions=divisions,
        seed=seed,
    )
    return pygmo.algorithm(method).evolve(pygmo.population(problem, 100, seed=seed)).get_f()


def pymoo_run(algorithm: Any, problem: Any, evaluations: int, seed: int) -> np.ndarray:
    """The final objectives of a pymoo algorithm."""
    from pymoo.optimize import minimize

    return minimize(problem, algorithm, ("n_eval", evaluations), seed=seed).F


def pymoo_sms(name: str, generations: int, seed: int) -> np.ndarray:
    from pymoo.problems import get_problem

    problem = get_problem(name, n_var=mo.get_problem(name).n_var)
    return pymoo_run(
        rivals.algorithm_of("SMS-EMOA", problem.n_obj), problem, 100 * (generations + 1), seed
    )


PEERS: dict[str, Callable[[str, int, int], np.ndarray]] = {
    "pygmo nsga3": pygmo_nsga3,
    "pymoo SMS-EMOA": pymoo_sms,
}


def _volume(f: np.ndarray) -> float:
    return moocore.hypervolume(f, ref=np.full(f.shape[1], 1.1)) / 1.1 ** f.shape[1]


def peer_runs(peer: str, name: str, generations: int, repeats: int) -> dict[str, Any]:
    """Seconds a run, and the mean HV."""
    PEERS[peer](name, 1, 0)
    times, fronts = zip(
        *(timed(lambda s=s: PEERS[peer](name, generations, s)) for s in range(repeats)), strict=True
    )
    return {"peer": times, "peer_hv": np.mean([_volume(f) for f in fronts])}


def our_runs(
    algorithm: str, name: str, generations: int, seeds: int, repeats: int
) -> dict[str, Any]:
    """Seconds a run of whole calls of `minimize`, and the mean HV."""

    def call(length: int = generations) -> Any:
        method = getattr(mo, algorithm)()
        return mo.minimize(
            mo.get_problem(name), method, generations=length, seeds=range(seeds), progress=False
        )

    first = timed(lambda: call(1))[0]
    times, results = zip(*(timed(call) for _ in range(repeats)), strict=True)
    volume = np.mean([_volume(f) for f in results[0].f])
    return {
        "ours": [t / seeds for t in times],
        "hv": volume,
        "compile": first,
        "memory": peak_megabytes(),
    }


def gradient(sets: int, n: int, m: int) -> dict[str, Any]:
    """Seconds a set for the gradient, as ours, and for the value, as the peer."""
    points = jnp.asarray(sphere(sets, n, m))
    value = jax.jit(lambda p: mo.hypervolume(p, 1.1).sum())
    grads = jax.jit(jax.grad(value))
    np.testing.assert_allclose(jnp.vdot(grads(points), points - 1.1), m * value(points), rtol=1e-9)
    own, theirs = np.array(in_turns([lambda: grads(points), lambda: value(points)], 0.5)) / sets
    return {"ours": own.tolist(), "peer": theirs.tolist()}
