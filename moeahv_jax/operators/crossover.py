"""Crossovers. Variables that an operator is not made for get the usual crossover of their kind.

They draw from the first stream that their key splits into, and from the third on. Mutations draw
from the second, so one key serves both.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.control import select, update_if
from moeahv_jax._backend.indexing import invert, take
from moeahv_jax._backend.random import Key, as_matrix
from moeahv_jax._backend.scans import positions
from moeahv_jax._util.arrays import PyTree, Scalar
from moeahv_jax._util.checks import check_positive, check_within
from moeahv_jax.operators.base import Crossover
from moeahv_jax.operators.population import merge
from moeahv_jax.problems.spaces import (
    Binary,
    Choice,
    Integer,
    Mixed,
    Permutation,
    Real,
    Space,
    Subset,
)

_USUAL_ETA = 20.0


@functools.singledispatch
def _cross(space: Space, key: Key, a: PyTree, b: PyTree, eta: Scalar) -> PyTree:
    """Two children of each couple."""
    raise TypeError(f"no crossover is defined for {type(space).__name__}")


def _sbx_shares(key: Key, like: Array, eta: Scalar) -> Array:
    """For each variable, the part of the way to the other parent that a child makes."""
    shares = sbx_shares(random.split(key)[0], len(like), like[0].size, eta)
    return shares.reshape(like.shape)


@_cross.register
def _real(space: Real, key: Key, a: Array, b: Array, eta: Scalar) -> Array:
    move = _sbx_shares(key, a, eta) * (space._to_scale(b) - space._to_scale(a))
    # Clipping each half first would take a CPU twice as long.
    return space._clip(jnp.concatenate([space._shifted(a, move), space._shifted(b, -move)]))


@_cross.register
def _integer(space: Integer, key: Key, a: Array, b: Array, eta: Scalar) -> Array:
    move, x = _sbx_shares(key, a, eta) * space._distance(a, b), merge(a, b)
    return moved_whole(x, space._change(x, merge(move, -move)), *space._limits())


@_cross.register
def _choice(space: Choice, key: Key, a: Array, b: Array, eta: Scalar) -> Array:
    swap = space._shares(random.split(key)[0], len(a)) < 0.5
    return jnp.concatenate([jnp.where(swap, b, a), jnp.where(swap, a, b)])


@_cross.register
def _binary(space: Binary, key: Key, a: Array, b: Array, eta: Scalar) -> Array:
    return jnp.concatenate(one_point(random.split(key)[0], a, b, space.size))


@_cross.register
def _subset(space: Subset, key: Key, a: Array, b: Array, eta: Scalar) -> Array:
    """Both children keep what their parents share, and they split the rest.

    Their sizes lie between those of the parents.
    """
    count = (a & ~b).sum(axis=1)
    if isinstance(space.k, tuple):
        other = (b & ~a).sum(axis=1)
        more = random.below(random.split(key, 3)[2], len(a), abs(count - other) + 1)
        count = jnp.minimum(count, other) + more
    half = space._some_of(random.split(key)[0], a ^ b, count)
    return jnp.concatenate([(a & b) | half, (a | b) & ~half])


@_cross.register
def _permutation(space: Permutation, key: Key, a: Array, b: Array, eta: Scalar) -> Array:
    x, size = merge(a, b), space.size.astype(jnp.int32)
    crossed = order_crossover(random.split(key)[1], x, merge(b, a), size)
    return jnp.where(crossed_orders(key, len(x)), crossed, x)


@_cross.register
def _mixed(space: Mixed, key: Key, a: PyTree, b: PyTree, eta: Scalar) -> PyTree:
    return {k: _cross(part, stream, a[k], b[k], eta) for k, part, stream in space.keyed(key)}


class Sbx(Crossover):
    eta: Scalar
    prob: Scalar

    def _children(self, key: Key, space: Space, parents: Sequence[PyTree]) -> PyTree:
        def copy_some(children: PyTree) -> PyTree:
            draws = random.uniform(random.derive(key, 0), len(jax.tree.leaves(parents)[0]))
            return jax.vmap(select)(jnp.tile(draws < self.prob, 2), children, merge(*parents))

        children = _cross(space, key, parents[0], parents[1], self.eta)
        return update_if(jnp.asarray(self.prob) < 1, copy_some, children, cheap=True)


def sbx(eta: Scalar = _USUAL_ETA, prob: Scalar = 1.0) -> Crossover:
    r"""Simulated binary crossover (SBX), by Deb and Agrawal.

    Each variable is crossed with probability 1/2, and is clipped to its bounds:

    $$
    \frac{a + b}{2} \pm \beta \, \frac{b - a}{2}
    $$

    Below 1, $\beta$ has the density $(\eta + 1) \beta^\eta / 2$, and above 1 the same holds for
    $1 / \beta$. Integers are rounded. Bits get one-point crossover, choices and subsets get uniform
    crossover, and half of the permutations get order crossover. A subset keeps the members that its
    parents share, and has a size between theirs.

    Args:
        eta: the distribution index, by default 20. With a larger value, children are closer to
            their parents.
        prob: the probability that a pair of parents is crossed instead of copied.

    Returns:
        A `Crossover`.

    Examples:
        >>> sbx(eta=15)
        sbx(eta=15.0, prob=1.0)

    References:
        Deb (2001), "Multi-Objective Optimization Using Evolutionary Algorithms", Wiley. As cited by
        pymoo.
    """
    return Sbx(name="sbx", eta=check_within("eta", eta, 0), prob=check_within("prob", prob, 0, 1))


def some_variables(key: Key, space: Real, count: int, prob: Scalar) -> Array:
    """For a stack of candidates, flags that are set with a chance, and for one variable surely."""
    crossing, _, forcing = random.split(key, 3)
    forced = random.below(forcing, count, space.size)[:, None] == jnp.arange(space.n_var)[None]
    return forced.reshape(count, *space.shape) | (space._shares(crossing, count) < prob)


class Differential(Crossover):
    n_parents: ClassVar[int] = 4
    _n_children: ClassVar[int] = 1

    scale: Scalar
    prob: Scalar

    def _children(self, key: Key, space: Space, parents: Sequence[PyTree]) -> PyTree:
        if isinstance(space, Mixed):
            return {
                name: self._children(stream, part, [parent[name] for parent in parents])
                for name, part, stream in space.keyed(key)
            }
        target, base, first, second = parents
        if not isinstance(space, Real):
            return _cross(space, key, target, base, _USUAL_ETA)[: len(target)]
        crossed, bouncing = (
            some_variables(key, space, len(target), self.prob),
            random.split(key, 4)[3],
        )
        base, first, second = map(space._to_scale, (base, first, second))
        mutant = base + self.scale * (first - second)
        bound = jnp.clip(mutant, *space._scaled_limits())
        inside = bound + space._shares(bouncing, len(target)) * (base - bound)
        moved = space._from_scale(jnp.where(mutant == bound, mutant, inside))
        return jnp.where(crossed, moved, target)


def differential(scale: Scalar = 0.5, prob: Scalar = 0.5) -> Crossover:
    r"""The DE/rand/1/bin operator of differential evolution.

    It is called as `crossover(key, target, base, first, second, space)`. At least one of the
    target's real variables is replaced by

    $$
    x_{\text{base}} + F \, (x_{\text{first}} - x_{\text{second}})
    $$

    A variable that would leave its bounds is placed at random between the bound and the base.
    Discrete variables get the usual crossover of the target and the base, as in `sbx`.

    Args:
        scale: the weight of the difference vector, known as F.
        prob: the probability that each variable is replaced, known as CR.

    Returns:
        A `Crossover` of four parents.

    Examples:
        >>> differential(prob=0.9).n_parents
        4

    References:
        Storn and Price (1997), "Differential evolution: a simple and efficient heuristic for global
        optimization over continuous spaces", Journal of Global Optimization 11. As cited by SciPy.
    """
    scale, prob = check_positive("scale", scale), check_within("prob", prob, 0, 1)
    return Differential(name="differential", scale=scale, prob=prob)


# The formulas of crossovers and mutations.
#
# Operators see candidates as rows of a matrix, and draw their random numbers by position, so unused
# variables at the end of a row change nothing.
def sbx_shares(key: Key, rows: int, width: int, eta: Scalar) -> Array:
    """How far SBX moves each variable towards the other parent; exactly 0 if it is not crossed."""
    words = random.bits(key, rows * width)
    crossed, swapped, expands = (words & bit != 0 for bit in (1, 2, 4))
    exponent = jnp.log(random.to_unit(words)) * (1 / (eta + 1))
    spread = jnp.exp(jnp.where(expands, -exponent, exponent))
    return as_matrix(jnp.where(crossed, (1 - jnp.where(swapped, -spread, spread)) / 2, 0), rows)


def moved_whole(value: Array, by: Array, low: Array, high: Array) -> Array:
    """Integers after a rounded move. That alone is a float, so large values stay exact."""
    by = jnp.clip(jnp.round(by), low - value, high - value).astype(jnp.int32)
    return jnp.clip(value + by, low, high)


def one_point(key: Key, a: Array, b: Array, size: Array) -> tuple[Array, Array]:
    """Exchange what follows a random cut between two of the `size` variables."""
    cut = 1 + random.below(key, len(a), jnp.maximum(size - 1, 1))[:, None]
    head = jnp.arange(a.shape[1])[None] < cut
    return jnp.where(head, a, b), jnp.where(head, b, a)


def random_stretch(key: Key, rows: int, size: Array) -> tuple[Array, Array]:
    """The first and the last place of a random stretch in each row, distinct if there is room."""
    one, other = random.split(key)
    first = random.below(one, rows, size)
    second = (first + 1 + random.below(other, rows, jnp.maximum(size - 1, 1))) % size
    return jnp.minimum(first, second)[:, None], jnp.maximum(first, second)[:, None]


def crossed_orders(key: Key, rows: int) -> Array:
    """Which permutations are crossed. Their mutation, with the same key, finds the same."""
    return random.uniform(random.split(key)[0], rows)[:, None] < 0.5


def order_crossover(key: Key, a: Array, b: Array, size: Array) -> Array:
    """Keep a stretch of each permutation in `a`, and fill the rest in the order of `b`."""
    place = jnp.arange(a.shape[1], dtype=jnp.int32)

    def child(a: Array, b: Array, first: Array, last: Array) -> Array:
        stood = take(invert(a), b)
        others = take(b, positions((stood < first) | (stood > last), len(a)))
        rest = take(others, jnp.where(place > last, place - (last - first + 1), place))
        return jnp.where((place >= first) & (place <= last), a, rest)

    return jax.vmap(child)(a, b, *random_stretch(key, len(a), size))
