"""Estimates of hypervolume and contributions, for any number of objectives.

Seen from the reference point, each row is a box. With many objectives the boxes fill a vanishing
share of the space around them, and a uniform sample would miss them all and claim no error. So half
of the samples are uniform, which suits few objectives, and half come from the boxes themselves.
Each is weighted by the density of that mixture, which bounds every weight.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from moeahv_jax._backend import random
from moeahv_jax._backend.chunks import inner_width, map_in_chunks
from moeahv_jax._backend.common import ARGMIN, MAX, MIN, SUM
from moeahv_jax._backend.device import per_backend
from moeahv_jax._backend.indexing import take
from moeahv_jax._backend.pairs import reduce_pairs
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scope import backend_rule
from moeahv_jax._backend.sorting import count_below
from moeahv_jax._geometry.dominance import no_worse
from moeahv_jax._geometry.rows import inside, propagate_nan
from moeahv_jax._geometry.work import linear_bytes
from moeahv_jax._util.arrays import Flags, Values
from moeahv_jax._util.checks import check_choice, check_count, check_key
from moeahv_jax.indicators._call import apply
from moeahv_jax.indicators._inputs import Kernel, Operand, first_rows

# Independent shifts of one Sobol set. Their spread is the standard error.
_REPLICATES = 32
_MOST_SAMPLES = 1 << 24
_MOST_OBJECTIVES = 100


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: Array
    standard_error: Array


@functools.lru_cache(maxsize=16)
def _sobol(count: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import, and needed by few.

    points = qmc.Sobol(dimensions, bits=32, rng=0).random_base2((count - 1).bit_length())
    return (points[:count].T * 2.0**32).astype(np.uint32)


def quasi_random(key: Key, count: int, dimensions: int, dtype: jnp.dtype) -> Array:
    """`(dimensions, count)` Sobol points under a random digital shift, so each is uniform."""
    words = jnp.asarray(_sobol(count, dimensions)) ^ random.bits(key, dimensions)[:, None]
    return random.to_unit(words).astype(dtype)


def _unit(vectors: Array) -> Array:
    return vectors / jnp.sqrt((vectors**2).sum(axis=0, keepdims=True))


def _on_sphere(uniform: Array) -> Array:
    """Uniform directions with no negative coordinate."""
    return _unit(-ndtri(uniform / 2))


def _ray_scale(m: int) -> float:
    """The m-th root of the volume of the unit ball's positive orthant."""
    return math.exp((m / 2 * math.log(math.pi) - m * math.log(2) - math.lgamma(m / 2 + 1)) / m)


def _reach(sides: Array, inverse_directions: Array) -> Array:
    """How far rays go inside a box."""
    return functools.reduce(
        jnp.minimum, [side * s for side, s in zip(sides, inverse_directions, strict=True)]
    )


@jax.custom_jvp
def _weights_of_points(sides: Array, uniform: Array, in_boxes: Array, total: Array) -> Array:
    hull = sides.max(axis=0)
    samples = list(jnp.concatenate([uniform * hull[:, None], in_boxes], axis=1))

    def within(box: Array) -> Array:
        return no_worse(samples, list(box))

    covers = reduce_pairs(SUM, within, jnp.zeros_like(samples[0]), sides)
    return jnp.where(covers > 0, 2 / (1 / hull.prod() + covers / total), 0)


def _cones(box: Array, inverse_directions: Array) -> Array:
    """The volume that each ray stands for within a box."""
    return _reach(box, inverse_directions) ** len(box)


@jax.custom_jvp
def _largest_and_all_cones(sides: Array, inverse_directions: Array) -> tuple[Array, Array]:
    zeros = jnp.zeros_like(inverse_directions[0])
    return reduce_pairs(
        (MAX, SUM), lambda box: (_cones(box, inverse_directions),) * 2, (zeros, zeros), sides
    )


@_largest_and_all_cones.defjvp
@backend_rule
def _largest_and_all_cones_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate each ray's largest cone only. The sum is a density, and is held constant."""
    sides, inverse_directions = map(lax.stop_gradient, primals)
    zeros = jnp.zeros_like(inverse_directions[0])

    def terms(row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        cones = _cones(row[0], inverse_directions)
        return (-cones, row[1]), cones

    start = (zeros, zeros.astype(jnp.int32)), zeros
    rows = sides, jnp.arange(len(sides), dtype=jnp.int32)
    (_, box), every = reduce_pairs((ARGMIN, SUM), terms, start, rows)
    largest, change = jax.jvp(lambda s, d: _cones(take(s, box).T, d), primals, tangents)
    return (largest, every), (change, zeros)


def _weights_of_rays(sides: Array, uniform: Array, in_boxes: Array, total: Array) -> Array:
    directions = jnp.concatenate([_on_sphere(uniform), _unit(in_boxes)], axis=1)
    largest, every = _largest_and_all_cones(sides, _ray_scale(sides.shape[1]) / directions)
    return 2 * largest / (1 + every / total)


@_weights_of_points.defjvp
@backend_rule
def _weights_of_points_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A test of dominance has no slope, so rays through the same samples give the derivative."""
    return _weights_of_points(*primals), jax.jvp(_weights_of_rays, primals, tangents)[1]


_METHODS: dict[str, Callable[..., Array]] = {"polar": _weights_of_rays, "qmc": _weights_of_points}


def _boxes(points: Array, ref: Array, mask: Array) -> tuple[Array, Array, Array]:
    """The rows' sides, scaled to like objectives and a largest volume of 1; volumes; that unit."""
    if points.shape[1] > _MOST_OBJECTIVES:
        raise ValueError(f"estimates take up to {_MOST_OBJECTIVES} objectives: {points.shape}")
    counted = inside(points, ref, mask)[:, None]
    sides = jnp.where(counted, ref[None] - jnp.where(counted, points, 0), 0)
    hull = lax.stop_gradient(sides).max(axis=0, keepdims=True)
    hull = jnp.where(hull > 0, hull, 1)
    log_volumes = jnp.log(lax.stop_gradient(sides) / hull).sum(axis=1)
    largest = jnp.where(counted.any(), log_volumes.max(), 0)
    unit = jnp.exp(largest + jnp.log(hull).sum())
    return sides / hull * jnp.exp(-largest / len(ref)), jnp.exp(log_volumes - largest), unit


def _at_once(samples: int) -> int:
    """How many replicates of so many samples are drawn together."""
    return per_backend(cpu=1, accelerator=min(inner_width(samples), _REPLICATES))


def estimate_bytes(n: int, m: int, samples: int) -> int:
    """An upper estimate of the scratch that `hv_estimate` takes for one set."""
    each = 2 * samples // _REPLICATES
    return linear_bytes(n + _at_once(each) * each // 4, m)


def _estimate(
    points: Array, ref: Array, mask: Array, key: Key, samples: int, method: str
) -> Estimate:
    n, m = points.shape
    if n == 0:
        return Estimate(*jnp.zeros(2, points.dtype))
    sides, volumes, unit = _boxes(points, ref, mask)
    empty = volumes.sum() == 0
    shares, total = jnp.cumsum(volumes), jnp.maximum(volumes.sum(), 1)
    count = 1 << (-(-samples // (2 * _REPLICATES)) - 1).bit_length()

    @jax.checkpoint
    def replicate(number: Array) -> tuple[Array, Array]:
        first, second = random.split(random.derive(key, number))
        uniform = quasi_random(first, count, m, points.dtype)
        draws = quasi_random(second, count, m + 1, points.dtype)
        box = jnp.minimum(count_below(shares, draws[0] * shares[-1]), n - 1)
        in_boxes = draws[1:] * jnp.where(empty, 1, take(lax.stop_gradient(sides), box).T)
        weights = _METHODS[method](sides, uniform, in_boxes, total)
        return weights.mean(), weights.max()

    means, heaviest = map_in_chunks(replicate, [jnp.arange(_REPLICATES)], _at_once(2 * count))
    # Replicates that all agree may all have missed something of about one sample's weight.
    unseen = heaviest.max() / (2 * count * _REPLICATES)
    error = lax.stop_gradient(jnp.sqrt(means.var(ddof=1) / _REPLICATES + unseen**2))
    infinite = (inside(points, ref, mask)[:, None] & jnp.isinf(ref[None] - points)).any()
    value = jnp.where(infinite, jnp.inf, means.mean() * unit)
    return Estimate(*(propagate_nan(v, points, ref, mask) for v in (value, error * unit)))


def _checked_samples(samples: int, minimum: int) -> int:
    if check_count("samples", samples, minimum) > _MOST_SAMPLES:
        raise ValueError(f"samples is limited to {_MOST_SAMPLES:,}; average over several keys")
    return int(samples)


def hv_estimate(
    key: Array,
    points: Values,
    ref: Values | float,
    *,
    samples: int = 65_536,
    method: str = "polar",
    mask: Values | None = None,
    maximize: Flags = False,
) -> Estimate:
    r"""An unbiased estimate of `hypervolume` and its standard error, for up to 100 objectives.

    The polar method samples directions $\theta$ from the positive part of the unit sphere, to
    estimate the integral

    $$
    \operatorname{HV}(S) = \frac{1}{m} \int
    \left(\max_{p \in S} \min_j \frac{r_j - p_j}{\theta_j}\right)^m
    \, d\theta
    $$

    Half of the samples come from the points' own boxes, so that none has a large weight. The
    standard error comes from 32 random shifts of a Sobol set. The gradient is an unbiased estimate
    of the hypervolume's.

    The time is proportional to `samples * n * m`. All sets of a batch use the same random numbers,
    so the differences between sets are more precise than their values. The standard error is never
    less than the weight of one sample, because the samples may all have missed a region of that
    size.

    Args:
        key: a JAX random key.
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        ref: the reference point, of shape `(..., m)`, or one number for all objectives.
        samples: the number of samples, which must be at least 64. It is rounded up to a power of
            two.
        method: `"polar"` integrates the length of rays from the reference point (Deng and Zhang).
            `"qmc"` tests quasi-random points for dominance, and is less precise.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        The pair `(value, standard_error)`. Both have the shape `(...)`.

    Examples:
        >>> import jax
        >>> value, error = hv_estimate(jax.random.key(0), [[1, 3], [3, 1]], ref=[5, 5])
        >>> bool(abs(value - 12) < 4 * error < 0.01)
        True

    References:
        Deng and Zhang (2019), "Approximating hypervolume and hypervolume contributions using polar
        coordinate", doi:10.1109/tevc.2019.2895108. As cited by moocore.
    """
    samples = _checked_samples(samples, 2 * _REPLICATES)
    return apply(
        Kernel(_estimate, scratch=lambda n, m, _: estimate_bytes(n, m, samples), measures="volume"),
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        shared=(check_key(key),),
        samples=samples,
        method=check_choice("method", method, _METHODS),
    )


def rays(key: Key, count: int, m: int, dtype: jnp.dtype) -> Array:
    """`(m, count)` reciprocals of rays from a corner of the unit cube, to its far faces.

    Each passes through a uniform point, so the m-th power of a share of it is a share of the cube.
    """
    points = quasi_random(key, count, m, dtype)
    return points.max(axis=0, keepdims=True) / points


def _exclusive_volume(sides: Array, row: Array, others: Array, inverse_directions: Array) -> Array:
    """One row's contribution: rays cross its own box until another row stops them."""
    own = take(sides, row)
    ahead = (sides - own[None]) / jnp.where(own > 0, own, 1)[None]

    def entry(other: tuple[Array, Array]) -> Array:
        return jnp.where(other[1], -_reach(other[0], inverse_directions), jnp.inf)

    blockers = others & (jnp.arange(len(sides)) != row)
    lengths = reduce_pairs(MIN, entry, jnp.ones_like(inverse_directions[0]), (ahead, blockers))
    return own.prod() * (jnp.maximum(lengths, 0) ** sides.shape[1]).mean()


def exclusive_volumes(sides: Array, among: Array, inverse_directions: Array) -> Array:
    """`_exclusive_volume` of every row."""
    one = functools.partial(
        _exclusive_volume, sides, others=among, inverse_directions=inverse_directions
    )
    return map_in_chunks(one, [jnp.arange(len(sides))], inner_width(inverse_directions.shape[1]))


def _contributions(points: Array, ref: Array, mask: Array, key: Key, samples: int) -> Array:
    n, m = points.shape
    if n == 0:
        return jnp.zeros(0, points.dtype)
    sides, _, unit = _boxes(points, ref, mask)
    volumes = exclusive_volumes(
        sides, inside(points, ref, mask), rays(key, samples, m, points.dtype)
    )
    return jnp.where(mask, propagate_nan(volumes * unit, points, ref, mask), 0)


def hv_contributions_estimate(
    key: Array,
    points: Values,
    ref: Values | float,
    *,
    samples: int = 1024,
    mask: Values | None = None,
    maximize: Flags = False,
) -> Array:
    r"""Estimate `hv_contributions` by the R2 method.

    From each point, `samples` rays are followed to the edge of the region that only this point
    dominates. The rays are spread evenly over the point's own box, whereas the published method
    spreads them over a sphere. The estimates are unbiased, and they are exactly 0 for dominated
    points and duplicates. They are meant for ranking points. The time is proportional to
    `samples * n**2 * m`.

    For a point $p$, the ray in the direction $\theta$ has the following length $\ell$, or 0 if that
    is negative:

    $$
    c(p) = \frac{1}{m} \int \ell(\theta)^m \, d\theta, \quad \ell(\theta) = \min\left(
    \min_j \frac{r_j - p_j}{\theta_j}, \; \min_{q \ne p} \max_j \frac{q_j - p_j}{\theta_j}\right)
    $$

    Args:
        key: a JAX random key.
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        ref: the reference point, of shape `(..., m)`, or one number for all objectives.
        samples: the number of rays from each point.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        The estimate for each point, of shape `(..., n)`.

    Examples:
        >>> import jax
        >>> hv_contributions_estimate(jax.random.key(0), [[1, 1], [2, 2]], [3, 3]).round().tolist()
        [3.0, 0.0]

    References:
        Shang, Ishibuchi and Ni (2020), "R2-based hypervolume contribution approximation", IEEE
        Transactions on Evolutionary Computation 24(1). As cited by the MOEA-HV paper.
    """
    samples = _checked_samples(samples, 1)

    def scratch(n: int, m: int, _: int) -> int:
        return linear_bytes(n + min(n, inner_width(samples)) * samples // 8, m)

    return apply(
        Kernel(_contributions, scratch=scratch, unpad=first_rows, measures="volume"),
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        shared=(check_key(key),),
        samples=samples,
    )
