"""The hypervolume as a loss."""

import jax
import jax.numpy as jnp

from moeahv_jax._backend.primitives import stop_gradient, take
from moeahv_jax._geometry.boxtree import Block, walk
from moeahv_jax._geometry.gaps import least_gaps, root, squared_excess
from moeahv_jax._geometry.grid import make_grid
from moeahv_jax._geometry.rows import inside
from moeahv_jax._geometry.volume import volume_bytes, volume_of_set
from moeahv_jax._geometry.work import volume_seconds
from moeahv_jax._util.arrays import Array, Flags, Values, xp
from moeahv_jax._util.checks import check_positive
from moeahv_jax.indicators._call import apply
from moeahv_jax.indicators._inputs import Kernel, Operand
from moeahv_jax.indicators.improvement import free_corners, gains_seconds
from moeahv_jax.operators.population import extent, span_of

_OWN_REFERENCE = 1.5  # For a set that is scaled to [0, 1].


def _squared_gaps(points: Array, ref: Array, counted: Array) -> Array:
    """Each row's squared distance to the space inside the reference that no row dominates."""
    if len(ref) <= 3:
        upper = xp.stack(free_corners(points, ref, counted)[1], axis=1)
        return least_gaps(squared_excess, -upper, -points, xp.ones(len(upper), bool))
    grid = make_grid(points, ref, counted)
    levels, columns = stop_gradient((grid.levels, list(points.T)))

    def closer(best: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        upper = block.free.corners(levels)[1]
        gaps = squared_excess([c[None] - u[:, None] for c, u in zip(columns, upper, strict=True)])
        ranks = xp.stack([take(r, xp.argmin(gaps, axis=0)) for r in block.free.upper])
        better = gaps.min(axis=0) < best[0]
        return xp.where(better, gaps.min(axis=0), best[0]), xp.where(better[None], ranks, best[1])

    start = xp.full_like(columns[0], xp.inf), xp.zeros(points.T.shape, xp.int32)
    nearest = walk(grid.without_levels(), closer, start)[1]
    sides = zip(points.T, grid.levels, nearest, strict=True)
    return squared_excess([column - take(at, rank) for column, at, rank in sides])


def volume_and_gap(points: Array, ref: Array, mask: Array) -> tuple[Array, Array]:
    """The hypervolume of one minimised set, and its rows' mean distance to adding any."""
    volume = volume_of_set(points, ref, mask)
    if len(points) == 0:
        return volume, volume
    finite = mask & xp.isfinite(points).all(axis=1)
    points = xp.where(finite[:, None], points, ref[None])
    gaps = root(_squared_gaps(points, ref, inside(points, ref, finite)))
    return volume, xp.where(finite, gaps, 0).sum() / xp.maximum(finite.sum(), 1).astype(gaps.dtype)


def _loss(points: Array, ref: Array, mask: Array, penalty: Array) -> Array:
    volume, gap = volume_and_gap(points, ref, mask)
    return xp.asarray(penalty, gap.dtype) * gap - volume


def _weighted_mean(points: Array, mask: Array) -> Array:
    """The mean of all objectives, with weights that are constants to a derivative."""
    if len(points) == 0:
        return points.sum()
    counted = mask & ~(points == jnp.inf).any(axis=1)
    points = jnp.where(counted[:, None], points, 0)
    low, high = extent(f := stop_gradient(points), counted)
    span = span_of(low, high)[None]
    f = jnp.where(counted[:, None], f - low[None], 0) / span
    ref = jnp.full(f.shape[1], _OWN_REFERENCE, f.dtype)
    # On the plane across the diagonal, no row dominates another.
    own, in_plane = (
        -jax.grad(lambda rows: volume_of_set(rows, ref, counted))(rows)
        for rows in (f, f - f.mean(axis=1, keepdims=True))
    )
    weights = jnp.where((own > 0).any(axis=1, keepdims=True), own, in_plane) * (span.min() / span)
    return (weights * points).sum() / jnp.where(counted.any(), weights.sum(), 1)


_WEIGHTED_MEAN = Kernel(_weighted_mean, scratch=volume_bytes)
_LOSS = Kernel(
    _loss,
    lambda n, m, k: volume_seconds(n, m) + gains_seconds(n, m, n),
    volume_bytes,
    measures="volume",
)


def hv_loss(
    points: Values,
    ref: Values | float | None = None,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    penalty: float | Array = 1.0,
) -> Array:
    r"""A hypervolume loss that gives a gradient to every point, even from a random start.

    Without `ref`, there is nothing to tune. The loss is then a weighted mean of all objectives of
    all points, so a learning rate that suits a plain mean also suits it. The weights are
    proportional to the gradient of the hypervolume, for a reference point that lies beyond the set
    by half of its extent. A dominated point gets the gradient that it would have if the set were
    projected along its diagonal onto a plane. Derivatives treat the weights as constants, so this
    form suits gradient descent but not line searches.

    With `ref`, the loss is the uncrowded hypervolume. For the weight $w$ of `penalty` and each
    point's distance $d$, it is

    $$
    L(S) = \frac{w}{|S|} \sum_{p \in S} d(p) - \operatorname{HV}(S)
    $$

    The distance is the Euclidean distance to the nearest place where the point would add volume. It
    is 0 for a non-dominated point inside `ref`, so the loss of such a set is exactly `-HV`. This
    form is continuous, and its gradient is its true derivative. A point with +inf is ignored.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        ref: the reference point of shape `(..., m)`, one number for all objectives, or None.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.
        penalty: the weight of the distances when `ref` is given. The default suits objectives whose
            range is about 1.

    Returns:
        The loss of each set, of shape `(...)`.

    Examples:
        >>> float(hv_loss([[1, 1]], ref=[3, 3])), float(hv_loss([[6, 7]], ref=[3, 3]))
        (-4.0, 5.0)
        >>> round(float(hv_loss([[1, 1]])), 3)
        1.0

    References:
        "Uncrowded hypervolume-based multi-objective optimization with gene-pool optimal mixing"
        (2020), arXiv:2004.05068.
    """
    if ref is None:
        return apply(_WEIGHTED_MEAN, points, mask=mask, maximize=maximize)
    shared = (check_positive("penalty", penalty),)
    return apply(
        _LOSS,
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        shared=shared,
    )
