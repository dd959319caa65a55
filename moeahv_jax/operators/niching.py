"""NSGA-III's survival (Deb and Jain): normalise, associate with lines, fill the emptiest."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.common import ARGMIN
from moeahv_jax._backend.control import materialise
from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.indexing import add_at, min_at, take
from moeahv_jax._backend.pairs import count_of, reduce_pairs
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import prefix_sum
from moeahv_jax._backend.sorting import count_ahead, stable_rank
from moeahv_jax._geometry.gaps import squared
from moeahv_jax._util.arrays import Values, as_array, is_traced
from moeahv_jax._util.checks import check_count
from moeahv_jax._util.lattice import largest_lattice, most_divisions
from moeahv_jax.operators.fronts import Split
from moeahv_jax.operators.population import extent

# The weight of an axis against the others in the search for its extreme point.
_OFF_AXIS = 1e6
_MOST_LINES_IN_TURN = 1024
# A point on the outermost direction is not outside it by rounding.
_MARGIN = 1e-3


def _solve_for_ones(matrix: Array) -> Array:
    """Gauss-Jordan elimination. Each extreme point is largest on its own axis, so no pivoting."""
    m = len(matrix)
    rows = jnp.concatenate([matrix, jnp.ones((m, 1), matrix.dtype)], axis=1)
    for k in range(m):
        pivot = rows[k : k + 1] / rows[k, k]
        rows = jnp.where(jnp.arange(m)[:, None] == k, pivot, rows - rows[:, k : k + 1] * pivot)
    return rows[:, -1]


def normalise(f: Array, among: Array, ideal: Array) -> tuple[Array, Array]:
    """Objectives from the ideal point, in units of the extreme points' hyperplane; and their rows.

    Where that plane is singular or cuts an axis on the wrong side, the largest values serve.
    """
    m = f.shape[1]
    shifted = jnp.where(among[:, None], f - ideal[None], 0)
    largest = extent(shifted, among)[1]
    scaled = shifted / jnp.where(largest > 0, largest, 1)[None]
    weights = jnp.where(jnp.eye(m, dtype=bool), 1, _OFF_AXIS).astype(f.dtype)
    weighted = [weights[k][:, None] * shifted[None, :, k] for k in range(m)]
    achievement = jnp.where(among[None], functools.reduce(jnp.maximum, weighted), jnp.inf)
    extremes = jnp.argmin(achievement, axis=1)
    inverse = _solve_for_ones(take(scaled, extremes))
    # One point at two corners makes the plane singular, which the rounded solution need not show.
    shared = (extremes[:, None] == extremes[None]).sum(axis=1) > 1
    usable = jnp.all((inverse > 0) & (inverse < 1e6) & ~shared)
    return scaled * jnp.where(usable, inverse, 1)[None], extremes


def _shares(rows: Array) -> Array:
    total = rows.sum(axis=1, keepdims=True)
    return rows / jnp.where(total > 0, total, 1)


def prefer_directions(split: Split, points: Array, extremes: Array, directions: Array) -> Split:
    """Drop first those points of the last front that lie farthest outside the range of directions.

    The extreme points stay, since without them the normalisation would follow the preferred part.
    Only a population so small that they would be a quarter of it lets them go.
    """
    kept, last_front, excess = split
    own, wanted = _shares(points), _shares(directions)
    beyond = jnp.maximum(wanted.min(axis=0)[None] - own, own - wanted.max(axis=0)[None]).max(axis=1)
    outside = last_front & (beyond > _MARGIN)
    held = outside & (jnp.arange(len(points))[:, None] == extremes[None]).any(axis=1)
    places = count_of(last_front) - excess
    held &= (count_of(held) < places) & (4 * len(extremes) < count_of(kept) + places)
    outside &= ~held
    dropped = outside & (stable_rank(jnp.where(outside, -beyond, 1)) < excess)
    return Split(kept | held, last_front & ~held & ~dropped, excess - count_of(dropped))


def associate(points: Array, directions: Array) -> tuple[Array, Array]:
    """Each point's nearest reference line, of unit directions, and its squared distance to it."""
    columns = list(points.T)

    def opposed(row: tuple[Array, Array]) -> tuple[Array, Array]:
        return functools.reduce(jnp.add, [c * row[0][k] for k, c in enumerate(columns)]), row[1]

    start = jnp.ones(len(points), points.dtype), jnp.zeros(len(points), jnp.int32)
    rows = -directions, jnp.arange(len(directions), dtype=jnp.int32)
    against, line = reduce_pairs(ARGMIN, opposed, start, rows)
    # The residual itself: length squared less the projection squared would lose a small distance.
    residual = points + against[:, None] * take(directions, line)
    return line, materialise(functools.reduce(jnp.add, [r * r for r in residual.T]))


def _associate_nearby(points: Array, directions: Array, divisions: int) -> tuple[Array, Array]:
    """`associate` with a lattice in two or three objectives, of which only a few lines can be it.

    Angles stretch the simplex by at most sqrt(3), so the nearest line is less than two divisions
    from where the point's own line meets it.
    """
    m, total = points.shape[1], points.sum(axis=1)
    cell = [(c / jnp.where(total > 0, total, 1) * divisions).astype(jnp.int32) for c in points.T]

    def distance_to(offsets: Array) -> tuple[Array, Array]:
        line = i = jnp.clip(cell[0] + offsets[0], 0, divisions)
        if m == 3:
            j = jnp.clip(cell[1] + offsets[1], 0, divisions - i)
            line = i * (divisions + 1) - i * (i - 1) // 2 + j
        own = take(directions, line)
        return squared(list((points - (points * own).sum(axis=1, keepdims=True) * own).T)), line

    start = jnp.full(len(points), jnp.inf, points.dtype), jnp.zeros(len(points), jnp.int32)
    window = jnp.array(list(itertools.product(range(-1, 3), repeat=m - 1)), jnp.int32)
    distance, line = reduce_pairs(ARGMIN, distance_to, start, window, unroll=False)
    return line, materialise(distance)


def associate_with_lattice(points: Array, limit: int) -> tuple[Array, Array, int]:
    """`associate` with the finest lattice of at most so many lines, and their number."""
    m = points.shape[1]
    lines = jnp.asarray(unit(largest_lattice(m, limit)), float)
    if m <= 3 and limit > per_backend(cpu=_MOST_LINES_IN_TURN, accelerator=limit):
        return *_associate_nearby(points, lines, most_divisions(m, limit)), len(lines)
    return *associate(points, lines), len(lines)


def _tie_breakers(key: Key, n: int, priority: Array, priorities: int) -> Array:
    """Distinct integers in the order of `priority`, and in random order within one."""
    index_bits, priority_bits = (n - 1).bit_length(), (priorities - 1).bit_length()
    noise = (random.bits(key, n) >> (1 + priority_bits + index_bits)).astype(jnp.int32)
    return priority << (31 - priority_bits) | noise << index_bits | jnp.arange(n, dtype=jnp.int32)


def fill_niches(key: Key, split: Split, line: Array, distance: Array, lines: int) -> Array:
    """The survivors, when each free place goes to a random one of the emptiest niches.

    An empty niche takes its nearest candidate and any other a random one, though not a second copy
    of a point while it has a choice: on a discrete front, copies would crowd out whole points.
    No loop is needed: a candidate's turn comes at its niche's count plus its place in the queue.
    """
    kept, last_front, excess = split
    n = len(line)
    copying, queueing, drawing = random.split(key, 3)
    count = take(add_at(jnp.zeros(lines, jnp.int32), line, kept.astype(jnp.int32)), line)
    niche = jnp.where(last_front, line, lines)
    nearest = min_at(jnp.full(lines, jnp.inf, distance.dtype), niche, distance)
    waits = (count > 0) | (distance > take(nearest, line))
    zeros = jnp.zeros(n, jnp.int32)
    copy = count_ahead(_tie_breakers(copying, n, zeros, 1), niche, distance) > 0
    turn = count + count_ahead(_tie_breakers(queueing, n, jnp.where(copy, 2, waits), 3), niche)

    # Only the order within the last turn matters, so turns before and after it can be lumped.
    places = count_of(last_front) - excess
    served = prefix_sum(add_at(zeros, turn, last_front.astype(jnp.int32)))
    last = count_of(served < places)
    order = _tie_breakers(drawing, n, jnp.where(last_front, jnp.sign(turn - last) + 1, 3), 4)
    return kept | (count_ahead(order) < places)


_MOST_DIRECTIONS = 10**7
# More than these are left where chance puts them.
_MOST_SPREAD_OUT = 500


def unit(directions: Any) -> Any:
    """Rows of length 1."""
    return directions / (directions**2).sum(axis=1, keepdims=True) ** 0.5


def as_directions(directions: Values | None) -> Any:
    """The user's directions, checked and of length 1."""
    if directions is None:
        return None
    array = as_array("directions", directions)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"directions must be (k, m), one a row, got shape {array.shape}")
    check_count("the number of directions", len(array), 1, _MOST_DIRECTIONS)
    if is_traced(array):
        return unit(array)
    array = np.asarray(array, float)
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any(axis=1).all()):
        raise ValueError("directions must be finite and not negative, and no row may be all zero")
    return unit(array)


def check_directions(directions: Any, n_obj: int) -> None:
    """Refuse directions for another number of objectives."""
    if directions is not None and directions.shape[1] != n_obj:
        raise ValueError(
            f"directions has shape {directions.shape}, but there are {n_obj} objectives"
        )


@functools.lru_cache(maxsize=16)
def even_directions(n_obj: int, count: int) -> np.ndarray:
    """Exactly `count` directions: a lattice, and further ones in the widest gaps that it leaves."""
    points, rng = largest_lattice(n_obj, count), np.random.default_rng(0)
    missing = count - len(points)
    if missing > _MOST_SPREAD_OUT:
        return unit(np.concatenate([points, rng.dirichlet(np.ones(n_obj), missing)]))
    spare = rng.dirichlet(np.ones(n_obj), 20 * missing)
    gaps, extra = np.full(len(spare), np.inf), []
    for k in range(count if missing else 0):
        point = points[k] if k < len(points) else spare[gaps.argmax()]
        gaps = np.minimum(gaps, ((spare - point) ** 2).sum(axis=1))
        extra += [point] * (k >= len(points))
    return unit(np.concatenate([points, np.reshape(extra, (-1, n_obj))]))
