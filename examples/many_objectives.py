"""MOEA-HV on DTLZ2 with 5 and 10 objectives, where it estimates the contributions."""

import numpy as np

import moeahv_jax as mo

for n_obj in (5, 10):
    problem = mo.get_problem("dtlz2", n_obj=n_obj)
    result = mo.minimize(problem, mo.moea_hv(), generations=600, seeds=range(2))
    # The true front is the unit sphere, and reaches 1 on every axis.
    distance = np.median(np.linalg.norm(result.f, axis=2)) - 1
    reach = result.f.max(axis=1).min()
    print(f"{n_obj} objectives: {distance:.1e} from the front, least reach {reach:.3f}")

mo.plot_parallel(result).figure.savefig("many_objectives.png", dpi=100)
