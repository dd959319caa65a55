"""The large-scale problems of Cheng, Jin and Olhofer (2017), as PlatEMO defines them.

The first `m - 1` variables give the position on the front. The others form a group for each
objective, and their best values move with the first variable.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._util.lattice import largest_lattice
from moeahv_jax.problems.problem import KnownProblem, Problem
from moeahv_jax.problems.spaces import Real
from moeahv_jax.problems.suites import dtlz

_BLOCKS = 5  # In each group. A landscape below gives a value for each block, which is a row.


def _sphere(z: Array) -> Array:
    return jnp.sum(z**2, axis=1)


def _schwefel(z: Array) -> Array:
    return jnp.abs(z).max(axis=1)


def _rosenbrock(z: Array) -> Array:
    return jnp.sum(100 * (z[:, :-1] ** 2 - z[:, 1:]) ** 2 + (z[:, :-1] - 1) ** 2, axis=1)


def _rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2, axis=1)


def _griewank(z: Array) -> Array:
    roots = jnp.sqrt(jnp.arange(1.0, z.shape[1] + 1))[None]
    return _sphere(z) / 4000 + 1 - jnp.cos(z / roots).prod(axis=1)


def _ackley(z: Array) -> Array:
    ripple = -2 * jnp.mean(jnp.sin(jnp.pi * z) ** 2, axis=1)
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(z**2, axis=1))) - np.e * jnp.expm1(ripple)


# The landscapes of the first, third and later odd groups, and of the even ones.
_LANDSCAPES = {
    1: (_sphere, _sphere),
    2: (_griewank, _schwefel),
    3: (_rastrigin, _rosenbrock),
    4: (_ackley, _griewank),
    5: (_sphere, _sphere),
    6: (_rosenbrock, _schwefel),
    7: (_ackley, _rosenbrock),
    8: (_griewank, _sphere),
    9: (_sphere, _ackley),
}


def _block_lengths(n_obj: int, n_var: int) -> list[int]:
    """Of each group, in shares that the logistic map gives. A few last variables stay unused."""
    chaos = itertools.accumulate(range(n_obj), lambda c, _: 3.8 * c * (1 - c), initial=0.1)
    shares = np.array(list(chaos)[1:])
    return [int(length) for length in shares / shares.sum() * (n_var - n_obj + 1) / _BLOCKS]


def _objectives(number: int, lengths: list[int], x: Array) -> Array:
    m = len(lengths)
    position, place = x[: m - 1], jnp.arange(m, len(x) + 1).astype(x.dtype) / len(x)
    z = (1 + (place if number < 5 else jnp.cos(place * (jnp.pi / 2)))) * x[m - 1 :] - 10 * x[0]
    groups = jnp.split(z, _BLOCKS * np.cumsum(lengths))[:m]
    pairs = zip(itertools.cycle(_LANDSCAPES[number]), groups, strict=False)
    g = jnp.stack([of(group.reshape(_BLOCKS, -1)).sum() / len(group) for of, group in pairs])
    if number < 5:
        return (1 + g) * jnp.stack(dtlz.nested_products(position, 1 - position))
    if number < 9:
        return (1 + g + jnp.append(g[1:], 0)) * dtlz.sphere(position)
    ripple = jnp.sum(position * (1 + jnp.sin(3 * jnp.pi * position)))
    return jnp.append(position, m * (2 + g.sum()) - ripple)


def _front(number: int, n_obj: int) -> np.ndarray:
    if number < 5:
        return largest_lattice(n_obj, dtlz.FRONT_POINTS)
    return dtlz.sphere_front(n_obj) if number < 9 else dtlz.broken_front(n_obj)


def build(name: str, n_obj: int | None, n_var: int | None) -> Problem:
    """The named problem, with three objectives and 100 variables for each unless told otherwise."""
    number, m = int(name[-1]), n_obj or 3
    n_var = n_var or 100 * m
    if min(lengths := _block_lengths(m, n_var)) < 1:
        least = next(n for n in itertools.count(n_var) if min(_block_lengths(m, n)) > 0)
        raise ValueError(
            f"{name} with {m} objectives needs at least {least} variables, got {n_var}"
        )
    return KnownProblem(
        lambda x: _objectives(number, lengths, x),
        Real(0, np.where(np.arange(n_var) < m - 1, 1, 10)),
        name=name,
        front=functools.partial(_front, number, m),
    )
