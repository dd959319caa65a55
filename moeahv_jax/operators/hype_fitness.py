"""HypE's fitness (Bader and Zitzler): the volume that a row can expect to lose among k removals.

Of `n` rows, `k` go. A region that `i` rows dominate is lost if the other `i - 1` go as well, and is
then shared among the `i`. So each gets the region's volume times

    share(i) = 1/i * product over j < i of (k - j) / (n - j).
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from moeahv_jax._backend import random
from moeahv_jax._backend.chunks import inner_width, map_in_chunks
from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.control import batch_max, repeat, scan, while_loop
from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.indexing import take, window
from moeahv_jax._backend.pairs import count_of, count_pairs, reduce_pairs
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import positions
from moeahv_jax._geometry import volume2d
from moeahv_jax._geometry.dominance import no_worse
from moeahv_jax._geometry.grid import make_grid

# For objectives scaled to [0, 1]. A farther one would waste samples on the rim.
REFERENCE = 1.2

# From the rows that are left and k, the fitness of each.
Fitness = Callable[[Array, Array], Array]


def shares(alive: Array, k: Array, dtype: jnp.dtype) -> Array:
    """`share(i)` for i from 0 to `len(alive)`."""
    i = jnp.arange(1, len(alive) + 1, dtype=dtype)
    factors = jnp.maximum(k - i + 1, 0) / jnp.maximum(count_of(alive) - i + 1, 1)
    return jnp.pad(jnp.cumprod(jnp.where(i > 1, factors, 1)) / i, (1, 0))


def _lines_at_once(n: int) -> int:
    """How many lines of a grid of n x n cells are summed together."""
    return per_backend(cpu=1, accelerator=min(n, inner_width(n)))


def exact_fitness(f: Array, among: Array, k: Array) -> Array:
    """Two objectives: every cell of the grid that the rows span, from the last column back."""
    grid, n = make_grid(f, jnp.full(2, REFERENCE, f.dtype), among), len(f)
    widths, heights = map(jnp.diff, grid.levels)
    share, level = shares(among, k, f.dtype), jnp.arange(n, dtype=jnp.int32)

    def columns(
        carry: tuple[Array, Array], rows: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        above = level[None] >= rows[0][:, None]
        covers = carry[0][None] - jnp.cumsum(above, axis=0, dtype=jnp.int32)
        cells = rows[1][:, None] * heights[None] * take(share, covers + above)
        beyond = carry[1][None] + jnp.cumsum(cells, axis=0)
        return (covers[-1], beyond[-1]), jnp.where(above, beyond, 0).sum(axis=1)

    def backwards(values: Array) -> Array:
        at_once = _lines_at_once(n)
        return jnp.pad(values[::-1], (0, -n % at_once), constant_values=n).reshape(-1, at_once)

    start = jnp.minimum(level + 1, count_of(among)), jnp.zeros_like(heights)
    rows = backwards(grid.visible(1).astype(jnp.int32)), backwards(widths)
    return take(scan(columns, start, rows)[1].ravel(), n - 1 - grid.place)


def exact_front_fitness(f: Array, among: Array) -> Fitness:
    """Two objectives, one front. A cell is covered by a stretch of neighbours, of at most k."""
    n, ref = len(f), jnp.full(2, REFERENCE, f.dtype)
    order, edges, y = volume2d.strips(f, ref, among)

    def fitness(alive: Array, k: Array) -> Array:
        rows = positions(take(alive, order), n)
        present = jnp.arange(n) < count_of(alive)
        widths = jnp.pad(
            jnp.diff(jnp.where(present, take(edges, rows), ref[0]), append=ref[0]), (0, n)
        )
        heights = -jnp.diff(take(y, rows), prepend=ref[1]) * present
        share = shares(alive, k, f.dtype)

        def cells_of(length: Array) -> Array:
            return take(share, length) * heights * window(widths, length - 1, n)

        def ending_at(longer: Array, length: Array) -> Array:
            return jnp.where(length > 0, window(jnp.pad(longer, (n, 0)), n + 1 - length, n), 0)

        def shorter(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # `longer[j, i]` sums the cells of stretches from i of at least `lengths[j]` rows.
            lengths = jnp.maximum(state[0] - jnp.arange(at_once, dtype=jnp.int32), 0)
            longer = state[1][None] + jnp.cumsum(map_in_chunks(cells_of, [lengths], n), axis=0)
            total = state[2] + map_in_chunks(ending_at, [longer, lengths], n).sum(axis=0)
            return state[0] - at_once, longer[-1], total

        zeros, at_once = jnp.zeros_like(y), _lines_at_once(n)
        total = while_loop(lambda s: s[0] > 0, shorter, (batch_max(k), zeros, zeros))[2]
        return zeros.at[jnp.where(present, take(order, rows), n)].set(total, mode="drop")

    return fitness


class Sampler:
    """More objectives: one set of uniform samples, which serves all removals of a generation."""

    def __init__(self, key: Key, f: Array, among: Array, most: Array, count: int) -> None:
        self._columns, self._at_once = list(f.T), per_backend(cpu=256, accelerator=2048)
        samples = [
            REFERENCE * random.uniform(stream, count) for stream in random.split(key, f.shape[1])
        ]
        rows = [jnp.where(among, self._columns[0], jnp.inf), *self._columns[1:]]
        covers = count_pairs(lambda row: no_worse(row, samples), samples[0], rows)
        # A sample that more than k rows dominate is never lost, however many of them have gone.
        useful = (covers > 0) & (covers <= most)
        chosen = positions(useful, count + -count % self._at_once)
        self._blocks = batch_max(-(-count_of(useful) // self._at_once))
        self._samples = [take(column, chosen) for column in samples]
        self.covers = jnp.where(jnp.arange(len(chosen)) < count_of(useful), take(covers, chosen), 0)
        self._unit = REFERENCE ** f.shape[1] / count

    def without(self, covers: Array, row: Array) -> Array:
        """The samples' numbers of dominators once a row has gone."""
        lost = no_worse([column[row] for column in self._columns], self._samples)
        return jnp.maximum(covers - lost, 0)

    def fitness(self, covers: Array, alive: Array, k: Array) -> Array:
        share = shares(alive, k, self._columns[0].dtype)

        def add_block(block: Array, total: Array) -> Array:
            counts, *samples = (
                lax.dynamic_slice_in_dim(column, block * self._at_once, self._at_once)
                for column in (covers, *self._samples)
            )
            rows = take(share, counts), samples
            return reduce_pairs(
                SUM, lambda r: jnp.where(no_worse(self._columns, r[1]), r[0], 0), total, rows
            )

        return self._unit * repeat(self._blocks, add_block, jnp.zeros_like(self._columns[0]))


def mating_fitness(key: Key, f: Array, among: Array, samples: int) -> Array:
    """The fitness when all rows go, which shares out the whole hypervolume."""
    k = count_of(among)
    if f.shape[1] == 2:
        return exact_fitness(f, among, k)
    sampler = Sampler(key, f, among, k, samples)
    return sampler.fitness(sampler.covers, among, k)


def remove_least_shared(key: Key, f: Array, front: Array, excess: Array, samples: int) -> Array:
    """Who is left of a front after `excess` removals, each by the fitness for those still to go."""
    sampler = None if f.shape[1] == 2 else Sampler(key, f, front, excess, samples)
    exact = exact_front_fitness(f, front) if sampler is None else None

    def remove(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        alive, k, covers = state
        values = exact(alive, k) if sampler is None else sampler.fitness(covers, alive, k)  # type: ignore[misc]
        # The first of those that are least but for rounding, so that no order of sums decides.
        least = jnp.where(alive, values, jnp.inf).min() * (1 + 64 * jnp.finfo(f.dtype).eps)
        worst = jnp.argmax(alive & (values <= least))
        alive &= (k == 0) | (jnp.arange(len(f)) != worst)
        return alive, jnp.maximum(k - 1, 0), sampler and sampler.without(covers, worst)

    return while_loop(lambda s: s[1] > 0, remove, (front, excess, sampler and sampler.covers))[0]
