"""One small design problem, written for JAX and for the host."""

import jax.numpy as jnp
import numpy as np

import moeahv_jax as mo
from tests.shared import Toy

NAMES = ("mass", "grip", "cost")  # Not in the order in which JAX puts a dict's keys.
SPACE = mo.Real(0.0, [1.0, 1.0, 1.0])
# Whether a problem is on the host, whether it is vectorized, and how its runs are driven.
KINDS = {
    "stepwise": (False, False, False),
    "fused": (False, False, True),
    "host": (True, False, None),
    "host vectorized": (True, True, None),
}


def objectives(x):
    a, b, c = x[..., 0], x[..., 1], x[..., 2]
    return {"mass": a + c, "grip": 10 * a * b - c, "cost": 100 * b + c}


def extras(x):
    return {"twice": 2 * x, "heavy": x[..., 0] > 0.5, "parts": [(4 * x[..., 1]).astype("int32")]}


def simulate(x):
    return objectives(x), x[..., :1] - 0.9, extras(x)


def design(kind, function=simulate, **options):
    host, vectorized, _ = KINDS[kind]
    settings = {"has_aux": True, "has_constraints": True, "maximize": ["grip"], "name": "design"}
    settings |= {"host": host, "vectorized": vectorized} | ({"version": 1} if host else {})
    return mo.Problem(function, SPACE, **settings | options)


def solve(kind, problem=None, algorithm=None, **options):
    settings = {"seeds": [5, 7, 9], "fuse": KINDS[kind][2]}
    settings |= {} if "evaluations" in options else {"generations": 4}
    return mo.minimize(problem or design(kind), algorithm or Toy(8), **settings | options)


def check_rows(x, f, aux, rows=...):
    """Each row's objectives and aux are those of its candidate."""
    x = np.asarray(x)[rows]
    expected = np.stack(list(objectives(x).values()), axis=-1)
    np.testing.assert_allclose(np.asarray(f)[rows], expected, 1e-5, 1e-5)
    np.testing.assert_allclose(np.asarray(aux["twice"])[rows], 2 * x, 1e-6)
    np.testing.assert_array_equal(np.asarray(aux["heavy"])[rows], x[..., 0] > 0.5, strict=True)
    np.testing.assert_array_equal(np.asarray(aux["parts"][0])[rows], jnp.floor(4 * x[..., 1]))


def check_result(result):
    check_rows(result.x, result.f, result.aux)
    if (archive := result.archive) is not None:
        assert np.any(archive.used)
        check_rows(archive.x, archive.f, archive.aux, np.asarray(archive.used))
    if (record := result.evaluated) is not None:
        check_rows(record.x, record.f, record.aux, np.isfinite(record.violation))
