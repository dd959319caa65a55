"""What candidates would add to a set's hypervolume."""

from moeahv_jax._backend.common import SUM
from moeahv_jax._backend.primitives import per_backend, reduce_pairs, tree_map
from moeahv_jax._geometry import volume2d, volume3d, volumend
from moeahv_jax._geometry.boxtree import Block
from moeahv_jax._geometry.grid import make_grid, product
from moeahv_jax._geometry.rows import has_nan, inside, nan_where, propagate_nan
from moeahv_jax._geometry.volume import two_lowest, volume_bytes
from moeahv_jax._geometry.work import (
    MAX_WORK,
    check_work,
    most_boxes,
    pairs_seconds,
    stored_pairs_bytes,
    volume_seconds,
)
from moeahv_jax._util.arrays import Array, Flags, Values, xp
from moeahv_jax.indicators._call import apply
from moeahv_jax.indicators._inputs import Kernel, Operand


def _gains(lower: list[Array], upper: list[Array], candidates: Array) -> Array:
    """The volume of some boxes that each candidate dominates."""
    columns = list(candidates.T)

    # The strict and the weak comparison make derivatives at a face between boxes one-sided.
    def overlap(low: Array, high: Array, column: Array) -> Array:
        start = xp.where(column >= low, column, low)
        return xp.where(high > start, high - start, 0)

    at_once = per_backend(cpu=8, accelerator=1, numpy=1)

    def gains_in(boxes: tuple[list[Array], list[Array]]) -> Array:
        sides = [
            [
                overlap(low[..., k], high[..., k], c)
                for low, high, c in zip(*boxes, columns, strict=True)
            ]
            for k in range(at_once)
        ]
        return sum((product(*box) for box in sides), xp.zeros_like(columns[0]))

    def in_rows(edges: Array) -> Array:
        padded = xp.pad(edges, (0, -len(edges) % at_once), constant_values=-xp.inf)
        return padded.reshape(-1, at_once)

    rows = tree_map(in_rows, (lower, upper))
    return reduce_pairs(SUM, gains_in, xp.zeros_like(columns[0]), rows, unroll=False, stored=True)


def _gains_in_block(block: Block, values: tuple[Array, ...]) -> Array:
    return _gains(*block.free.corners(values[:-1]), values[-1])


def free_corners(points: Array, ref: Array, counted: Array) -> tuple[list[Array], list[Array]]:
    """The lower and upper corners of boxes that fill what no row dominates, in up to 3-D."""
    if len(ref) == 1:
        lowest = two_lowest(points, ref, counted)[1][None]
        return [xp.full_like(lowest, -xp.inf)], [lowest]
    if len(ref) == 2:
        return volume2d.free_corners(points, ref, counted)
    grid = make_grid(points, ref, counted)
    return volume3d.free_boxes(grid).corners(grid.levels)


def gains_of(candidates: Array, points: Array, ref: Array, counted: Array) -> Array:
    """`hv_improvement` of candidates without NaN, over the counted rows of one minimised set."""
    m = len(ref)
    if len(points) == 0:
        points, counted = ref[None], xp.zeros(1, bool)
    if m <= 3:
        return _gains(*free_corners(points, ref, counted), candidates)
    grid = make_grid(points, ref, counted)
    return volumend.sum_over_boxes(
        _gains_in_block, len(candidates), False, grid.without_levels(), (*grid.levels, candidates)
    )


def gains_seconds(n: int, m: int, candidates: int) -> float:
    """About NumPy's time for `gains_of`."""
    boxes = min(max(2 * n, most_boxes(n, m)), n * 4 ** max(m - 2, 1))
    return volume_seconds(n, m) + pairs_seconds(8 * boxes * candidates, m)


def gains_bytes(n: int, m: int, candidates: int) -> int:
    """An upper estimate of the scratch that `gains_of` and its derivative take."""
    return volume_bytes(n, m) + stored_pairs_bytes(candidates * max(2 * n, most_boxes(n, m)), m)


def _improvement(
    front: Array, candidates: Array, ref: Array, mask: Array, max_work: float | None
) -> Array:
    n, m = front.shape
    work = most_boxes(n, m) * (1 + len(candidates) // 100)
    check_work(work, max_work, f"the exact gain of {len(candidates):,} over {n:,} points in {m}-D")
    useful = inside(candidates, ref, xp.ones(len(candidates), bool))
    usable = xp.where(useful[:, None], candidates, ref[None])
    gains = xp.where(useful, gains_of(usable, front, ref, inside(front, ref, mask)), 0)
    return nan_where(has_nan(candidates), propagate_nan(gains, front, ref, mask))


_IMPROVEMENT = Kernel(_improvement, gains_seconds, gains_bytes, depth=1, measures="volume")


def hv_improvement(
    candidates: Values,
    front: Values,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    max_work: float | None = MAX_WORK,
) -> Array:
    r"""The hypervolume that each candidate would add to a front if it were added alone.

    $$
    \operatorname{HVI}(y) = \operatorname{HV}(S \cup \{y\}) - \operatorname{HV}(S)
    $$

    The space that `front` does not dominate is cut into boxes once, and each candidate's gain is a
    sum over those boxes. The gain is 0 for a candidate that is weakly dominated or not inside
    `ref`, and NaN for a candidate with NaN. The function is differentiable in all three arguments.
    With four or more objectives, only reverse mode is supported.

    Args:
        candidates: the objectives of `k` candidates, of shape `(..., k, m)`.
        front: the current set, of shape `(..., n, m)`. It may be empty, and it may contain
            dominated points.
        ref: the reference point, of shape `(..., m)`, or one number for all objectives.
        mask: booleans of shape `(..., n)`. Rows of `front` whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.
        max_work: the work limit, as in `hypervolume`. Every hundred candidates add as much work as
            the front itself needs.

    Returns:
        The gain of each candidate, of shape `(..., k)`.

    Examples:
        >>> hv_improvement([[2, 2], [4, 4]], front=[[1, 3], [3, 1]], ref=[5, 5]).tolist()
        [1.0, 0.0]

    References:
        Guerreiro, Fonseca and Paquete (2021), "The hypervolume indicator: computational problems
        and algorithms", doi:10.1145/3453474. As cited by moocore.
    """
    operands = Operand("candidates", candidates, 2), Operand("ref", ref, 1)
    return apply(
        _IMPROVEMENT,
        front,
        *operands,
        mask=mask,
        maximize=maximize,
        label="front",
        max_work=max_work,
    )
