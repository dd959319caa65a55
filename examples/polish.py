"""MOEA-HV finds the front of DTLZ2, and gradients then move its points to where they count most."""

import moeahv_jax as mo

problem = mo.get_problem("dtlz2")
found = mo.minimize(problem, mo.moea_hv(), generations=600, seeds=range(2))
polished = mo.hv_ascent(problem, found, ref=[1.1, 1.1, 1.1], steps=1000)

before, after = (mo.score(problem, result).hv for result in (found, polished))
print(f"HV {before.mean():.4f} before, {after.mean():.4f} after")
print(polished)
