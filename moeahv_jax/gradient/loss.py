"""The uncrowded hypervolume as a loss."""

from moeahv_jax._backend.primitives import stop_gradient, take
from moeahv_jax._geometry.boxtree import Block, walk
from moeahv_jax._geometry.gaps import least_gaps, root, squared_excess
from moeahv_jax._geometry.grid import make_grid
from moeahv_jax._geometry.rows import inside
from moeahv_jax._geometry.volume import volume_bytes, volume_of_set
from moeahv_jax._geometry.work import volume_seconds
from moeahv_jax._util.arrays import Array, Flags, Values, xp
from moeahv_jax._util.checks import check_positive
from moeahv_jax.indicators._dispatch.apply import apply
from moeahv_jax.indicators._dispatch.inputs import Kernel, Operand
from moeahv_jax.indicators.improvement import free_corners, gains_seconds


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


_LOSS = Kernel(_loss, lambda n, m, k: volume_seconds(n, m) + gains_seconds(n, m, n), volume_bytes)


def hv_loss(
    points: Values,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    penalty: float | Array = 1.0,
) -> Array:
    r"""A hypervolume loss that has a gradient from a cold start.

    With the weight $w$ of `penalty`, and each row's distance $d$:

    $$
    L(S) = \frac{w}{|S|} \sum_{p \in S} d(p) - \operatorname{HV}(S)
    $$

    A row's distance is the Euclidean one to the nearest place where it would add volume. It is 0
    for a non-dominated row inside `ref`, so the loss of such a set is exactly `-HV`. The loss is
    continuous, and its gradient is its true derivative. A row with +inf is ignored.

    Args:
        points: `(..., n, m)`; leading axes are batches.
        ref: `(..., m)`, or one number for all objectives.
        mask: `(..., n)`, true where a row counts.
        maximize: one flag, or one per objective.
        penalty: the weight of the distances. The default suits objectives that span about 1.

    Returns:
        `(...)`.

    Examples:
        >>> float(hv_loss([[1, 1]], ref=[3, 3])), float(hv_loss([[6, 7]], ref=[3, 3]))
        (-4.0, 5.0)

    References:
        "Uncrowded hypervolume-based multi-objective optimization with gene-pool optimal mixing"
        (2020), arXiv:2004.05068.
    """
    shared = (check_positive("penalty", penalty),)
    return apply(
        _LOSS,
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        shared=shared,
    )
