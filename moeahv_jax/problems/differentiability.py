"""Whether a problem has gradients, and the form in which algorithms get them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.scope import with_backend
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._util.arrays import PyTree
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Mixed, Real, Space, parts_of

_PROBES = 4


def _slopes_at_random(problem: Problem) -> Array:
    """For each objective, whether it has a finite slope other than 0 at any of a few candidates."""
    key = jax.random.key(0)
    x, keys = problem.space.sample(key, _PROBES), random.key_words(key, _PROBES)
    parts = jax.tree.leaves(problem._for_algorithm(x, keys, jacobian=True).jacobian)
    slopes = jnp.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
    return (jnp.isfinite(slopes) & (slopes != 0)).any(axis=(0, 2))[: problem.n_obj]


@with_backend
def why_not_differentiable(problem: Problem) -> str | None:
    """The reason why JAX cannot give a problem's Jacobians, if there is one. Nothing is run."""
    if problem.host:
        return f"{problem.name!r} runs on the host"
    if not any(isinstance(part, Real) for part in parts_of(problem.space)):
        return f"{problem.name!r} has no real variables"
    try:
        jax.eval_shape(
            lambda problem: _slopes_at_random(problem), problem
        )  # A new trace each time.
    except (ValueError, TypeError, NotImplementedError) as error:
        return f"JAX cannot differentiate {problem.name!r} ({str(error).splitlines()[0]:.200})"
    return None


def has_slopes(problem: Problem) -> bool:
    """Whether each objective has gradients of any use. A count of errors, say, has none."""
    if why_not_differentiable(problem):
        return False
    return problem._trace().calls_host or bool(np.all(backend_jit(_slopes_at_random)(problem)))


def as_jacobian(name: str, space: Space, given: Any, shape: tuple[int, ...]) -> PyTree:
    """What `tell` was given for objectives of that shape, with None for discrete parts."""
    if isinstance(space, Mixed):
        if not isinstance(given, Mapping | None):
            raise TypeError(f"jacobian must be a dict with the keys {sorted(space.parts)}")
        own = given or {}
        return {k: as_jacobian(name, part, own.get(k), shape) for k, part in space.parts.items()}
    if not isinstance(space, Real):
        return None
    if given is None:
        raise TypeError(
            f"{name} needs the gradients of all real variables; pass jacobian=, such as "
            "jax.vmap(jax.jacrev(objectives))(x)"
        )
    (n, m), slopes = shape, space._as_arrays("jacobian", given)
    if slopes.shape not in ((n, m, *space.shape), (n, m + 1, *space.shape)):
        raise ValueError(
            f"jacobian must have shape {(n, m, *space.shape)}, or a row more for the violation; "
            f"got {slopes.shape}"
        )
    return jnp.asarray(slopes, float)
