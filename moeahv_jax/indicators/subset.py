"""Subsets of large hypervolume."""

import functools

from moeahv_jax._backend.common import MAX, shift
from moeahv_jax._backend.primitives import (
    add_at,
    positions,
    prefix_min,
    reduce_pairs,
    repeat,
    scan,
    stop_gradient,
    take,
)
from moeahv_jax._geometry import volume2d
from moeahv_jax._geometry.grid import product
from moeahv_jax._geometry.rows import has_nan, inside, unit_factors
from moeahv_jax._geometry.work import MAX_WORK, check_work, linear_bytes, most_boxes, pairs_seconds
from moeahv_jax._util.arrays import Array, Flags, Values, as_array, xp
from moeahv_jax._util.checks import check_count
from moeahv_jax.indicators._call import apply
from moeahv_jax.indicators._containers import Arguments, SetsOfManySizes, as_arrays
from moeahv_jax.indicators._inputs import Kernel, Operand
from moeahv_jax.indicators.improvement import gains_bytes, gains_of, gains_seconds

# Pairs of rows that take about as long as one box of the tree.
_PAIRS_A_STEP = 1000


def _optimal(points: Array, ref: Array, counted: Array, k: int) -> Array:
    """Two objectives: the best chain of up to `k` steps, by dynamic programming."""
    n = len(points)
    order, edges, y = volume2d.strips(points, ref, counted)
    on_front = y < shift(prefix_min(y), ref[1])
    width = ref[0] - edges[:-1]
    alone = xp.where(on_front, product(width, ref[1] - y), -xp.inf)

    def lengthen(best: Array, _: None) -> tuple[Array, Array]:
        """From the best area of a chain that ends at each row, that of one more step."""

        def extended(row: tuple[Array, Array]) -> Array:
            return xp.where(row[1] > y, row[0] + width * (row[1] - y), -xp.inf)

        return xp.where(on_front, reduce_pairs(MAX, extended, alone, (best, y)), -xp.inf), best

    areas = scan(lengthen, alone, None, length=k)[1]

    def step_back(corner: tuple[Array, Array], best: Array) -> tuple[tuple[Array, Array], Array]:
        """The row before a corner, given as its width and height; n at the start of the chain."""
        total = xp.where(on_front & (y > corner[1]), best + corner[0] * (y - corner[1]), -xp.inf)
        row = xp.argmax(total)
        found = total[row] > -xp.inf
        return (width[row], xp.where(found, y[row], xp.inf)), xp.where(found, row, n)

    below_all = xp.minimum(y.min(), 0) * 2 - 1
    chain = scan(step_back, (xp.zeros_like(ref[0]), below_all), areas, reverse=True)[1]
    rows = take(xp.append(order, order.dtype.type(n)), chain)
    return add_at(xp.zeros(n, xp.int32), rows, xp.ones_like(chain, xp.int32)) > 0


def _greedy(points: Array, ref: Array, counted: Array, k: int) -> Array:
    """Add the row that gains most, `k` times."""
    usable = xp.where(counted[:, None], points, ref[None])

    def add(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, rows = state
        gains = gains_of(usable, rows, ref, inside(rows, ref, xp.ones(k, bool)))
        best = xp.argmax(gains)
        chosen |= (xp.arange(len(chosen)) == best) & (gains > 0)
        return chosen, xp.where(xp.arange(k)[:, None] == step, usable[best][None], rows)

    return repeat(k, add, (xp.zeros_like(counted), xp.tile(ref, (k, 1))))[0]


def best_subset(points: Array, ref: Array, counted: Array, k: int) -> Array:
    """Flags for at most `k` of the counted rows; fewer if no other would add anything."""
    points, ref = stop_gradient((points, ref))
    return (_optimal if len(ref) == 2 else _greedy)(points, ref, counted, k)


def _select(points: Array, ref: Array, mask: Array, k: int, max_work: float | None) -> Array:
    n, m = points.shape
    if k == 0:
        return xp.zeros(0, xp.int32)
    boxes = n if m == 2 else max(most_boxes(k, m), 2 * k)
    work = k * (boxes * n // _PAIRS_A_STEP + most_boxes(k, m))
    check_work(work, max_work, f"choosing {k:,} of {n:,} points in {m}-D", "fewer points")
    factors = unit_factors(points, ref, mask)[0]
    chosen = best_subset(points * factors[None], ref * factors, inside(points, ref, mask), k)
    sound = mask & ~has_nan(points)
    by_preference = [chosen, sound & ~chosen, mask & ~sound, ~mask]
    return positions(xp.concatenate(by_preference), k) % n


@functools.cache
def _choosing(k: int) -> Kernel:
    """The kernel for `k` rows. Those of a padded set come last, so none of them is chosen."""

    def seconds(n: int, m: int, _: int) -> float:
        return max(k, 1) * (pairs_seconds(3 * n * n, m) if m == 2 else gains_seconds(k, m, n))

    def scratch(n: int, m: int, _: int) -> int:
        return linear_bytes(n, m) + (16 * k * n if m == 2 else gains_bytes(k, m, n))

    return Kernel(_select, seconds, scratch)


def hv_select(
    points: Values,
    k: int,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    max_work: float | None = MAX_WORK,
) -> Array:
    r"""Select `k` distinct points that together have a large hypervolume.

    $$
    \underset{T \subseteq S, \; |T| = k}{\operatorname{argmax}} \; \operatorname{HV}(T)
    $$

    With one or two objectives the subset is optimal. With more, it is built greedily by adding the
    point that gains most, which reaches at least 1 - 1/e of the optimum. If fewer than `k` points
    add any volume, the subset is filled with other unmasked points, then with points that hold NaN,
    and then with masked points.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        k: the size of the subset, which is at most `n`. It determines a shape, so it cannot be a
            traced value.
        ref: the reference point, of shape `(..., m)`, or one number for all objectives.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.
        max_work: the work limit, as in `hypervolume`. In two objectives, the default allows
            `k * n**2` up to 1e11.

    Returns:
        The row numbers of the selected points in ascending order, of shape `(..., k)`.

    Examples:
        >>> hv_select([[0, 9], [1, 5], [2, 4], [5, 1]], 2, ref=[10, 10]).tolist()
        [1, 3]

    References:
        Guerreiro, Fonseca and Paquete (2021), "The hypervolume indicator: computational problems
        and algorithms", doi:10.1145/3453474. As cited by moocore.
    """
    k = check_count("k", k, 0)
    given = as_arrays("points", Arguments(points, [Operand("ref", ref, 1)], mask, maximize))
    if isinstance(given.points, SetsOfManySizes):
        shapes = [one.shape for one in given.points.sets]
    else:
        shapes = [as_array("points", given.points).shape]
    for shape in shapes:
        if k > (n := shape[-2] if len(shape) > 1 else k * all(shape)):
            raise ValueError(f"k is {k}, but points has shape {shape}: only {n} to choose from")
    return apply(
        _choosing(k),
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        k=k,
        max_work=max_work,
    )
