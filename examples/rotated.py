"""What MO-CMA-ES is for: two rotated ellipsoids whose axes differ in curvature by 1e6."""

import jax.numpy as jnp
import numpy as np

import moeahv_jax as mo

D = 6
rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]
weights = np.geomspace(1e-6, 1, D)


def ellipsoids(x: jnp.ndarray) -> list[jnp.ndarray]:
    """Their centres lie apart along the flattest axis. The front is sqrt(f1) + sqrt(f2) = 1."""
    y = jnp.dot(rotation, x, precision="highest")
    return [1e6 * jnp.sum(weights * (y - centre * np.eye(D)[0]) ** 2) for centre in (0, 1)]


problem = mo.Problem(ellipsoids, mo.Real([-3] * D, 3))
study = mo.compare(problem, [mo.mo_cma_es(20), mo.nsga2(20)], evaluations=60_000, ref=[1, 1])
print(study.table())
print("The whole front has HV 5/6.")
