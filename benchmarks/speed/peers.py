"""One run of a peer, as a function and as the script of a fresh process."""

from collections.abc import Callable, Iterable

import numpy as np

N_VAR = {"zdt1": 30, "dtlz2": 12}
# Of the finest lattice that a population of 100 fills, by the number of objectives.
DIVISIONS = {2: 98, 3: 12, 4: 6, 5: 4, 6: 3}


def pygmo_nsga3(name: str, generations: int, seed: int, m: int | None = None) -> np.ndarray:
    """The final objectives; pygmo needs a population that is larger than its lattice."""
    import pygmo

    n_var = N_VAR[name] if m is None else m + 9
    problem = pygmo.zdt(1, n_var) if name == "zdt1" else pygmo.dtlz(2, dim=n_var, fdim=m or 3)
    problem = pygmo.problem(problem)
    options = {"cr": 1.0, "eta_c": 20, "mut": 1 / n_var, "eta_mut": 20, "seed": seed}
    method = pygmo.nsga3(gen=generations, divisions=DIVISIONS[problem.get_nobj()], **options)
    return pygmo.algorithm(method).evolve(pygmo.population(problem, 100, seed=seed)).get_f()


def pymoo_nsga3(name: str, generations: int, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions

    problem = get_problem(name, n_var=N_VAR[name])
    divisions = 99 if name == "zdt1" else 12
    lines = get_reference_directions("das-dennis", problem.n_obj, n_partitions=divisions)
    return minimize(problem, NSGA3(lines, pop_size=100), ("n_gen", generations + 1), seed=seed).F


def pymoo_sms(name: str, generations: int, seed: int) -> np.ndarray:
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    from benchmarks.rivals import algorithm_of

    problem = get_problem(name, n_var=N_VAR[name])
    budget = "n_eval", 100 * (generations + 1)
    return minimize(problem, algorithm_of("SMS-EMOA", problem.n_obj), budget, seed=seed).F


PEERS: dict[str, Callable[..., np.ndarray]] = {
    "pygmo nsga3": pygmo_nsga3,
    "pymoo NSGA-III": pymoo_nsga3,
    "pymoo SMS-EMOA": pymoo_sms,
}


def script(peer: str, seeds: Iterable[int], generations: int) -> str:
    """Code for a fresh process that runs DTLZ2 with each seed."""
    runs = f"[PEERS[{peer!r}]('dtlz2', {generations}, seed) for seed in {list(seeds)}]"
    return f"from benchmarks.speed.peers import PEERS; {runs}"
