"""Indicators that measure a set against a reference front."""

from moeahv_jax._geometry.gaps import (
    Gap,
    largest,
    least_gaps,
    root,
    rows_of_largest_gap,
    squared,
    squared_excess,
)
from moeahv_jax._geometry.work import distance_seconds
from moeahv_jax._util.arrays import Array, Flags, Values, in_numpy, xp
from moeahv_jax.indicators._call import apply
from moeahv_jax.indicators._inputs import Kernel, Operand


def _measure(points: Array, front: Array, mask: Array, *, gap: Gap, power: float = 1) -> Array:
    if len(front) == 0:
        raise ValueError("front has no rows, so there is nothing to measure against")
    if (
        gap is largest
        and in_numpy()
        and len(front) > 512
        and xp.isfinite(points.sum() + front.sum())
    ):
        front = rows_of_largest_gap(points[mask], front)
    gaps = least_gaps(gap, points, front, mask)
    if power != 1:
        unit = xp.where((gaps.max() > 0) & (gaps.max() < xp.inf), gaps.max(), 1)
        return root(unit) * ((gaps / unit) ** (power / 2)).mean() ** (1 / power)
    return gaps.max() if gap is largest else root(gaps).mean()


_DISTANCE = Kernel(_measure, distance_seconds, measures="distance")


def _indicator(gap: Gap, points: Values, front: Values, mask: Values | None, flags: Flags) -> Array:
    return apply(_DISTANCE, points, Operand("front", front, 2), mask=mask, maximize=flags, gap=gap)


def power_mean_distance(points: Values, front: Values, power: float) -> Array:
    """`igd` with a power mean in the place of the plain one: IGD_p."""
    second = Operand("front", front, 2)
    return apply(_DISTANCE, points, second, mask=None, maximize=False, gap=squared, power=power)


def igd(
    points: Values, front: Values, *, mask: Values | None = None, maximize: Flags = False
) -> Array:
    r"""Inverted generational distance: the mean distance from a front to the nearest of the points.

    For points $S$ and a front $Z$:

    $$
    \operatorname{IGD}(S, Z) = \frac{1}{|Z|} \sum_{z \in Z} \min_{p \in S} \| p - z \|
    $$

    Dominated points count too. To leave them out, pass `mask=is_nondominated(points)`. An empty set
    gives infinity, and a NaN in an unmasked point gives NaN.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        front: the reference front, of shape `(..., k, m)`.
        mask: booleans of shape `(..., n)`. Rows of `points` whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        The distance of each set, of shape `(...)`.

    Examples:
        >>> float(igd([[0, 0]], front=[[3, 4], [0, 1]]))
        3.0

    References:
        Coello Coello and Reyes-Sierra (2004), "A study of the parallelization of a coevolutionary
        multi-objective evolutionary algorithm", MICAI. As cited by moocore.
    """
    return _indicator(squared, points, front, mask, maximize)


def igd_plus(
    points: Values, front: Values, *, mask: Values | None = None, maximize: Flags = False
) -> Array:
    r"""IGD+, a form of `igd` that counts only the objectives in which a point is worse.

    $$
    \operatorname{IGD}^+(S, Z) = \frac{1}{|Z|} \sum_{z \in Z} \min_{p \in S} \| \max(p - z, 0) \|
    $$

    Unlike `igd`, it never prefers a set to another set that dominates it.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        front: the reference front, of shape `(..., k, m)`.
        mask: booleans of shape `(..., n)`. Rows of `points` whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        The distance of each set, of shape `(...)`.

    Examples:
        >>> float(igd_plus([[3, 0]], front=[[1, 2]]))
        2.0

    References:
        Ishibuchi, Masuda, Tanigaki and Nojima (2015), "Modified distance calculation in
        generational distance and inverted generational distance", EMO. As cited by moocore.
    """
    return _indicator(squared_excess, points, front, mask, maximize)


def epsilon_additive(
    points: Values, front: Values, *, mask: Values | None = None, maximize: Flags = False
) -> Array:
    r"""The least amount by which all objectives must improve for `points` to cover `front`.

    For points $S$ and a front $Z$:

    $$
    \varepsilon(S, Z) = \max_{z \in Z} \min_{p \in S} \max_j \, (p_j - z_j)
    $$

    The value is negative if the points are strictly better than the front.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        front: the reference front, of shape `(..., k, m)`.
        mask: booleans of shape `(..., n)`. Rows of `points` whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        The indicator of each set, of shape `(...)`.

    Examples:
        >>> float(epsilon_additive([[2, 2]], front=[[1, 3], [2, 0]]))
        2.0

    References:
        Zitzler, Thiele, Laumanns, Fonseca and Grunert da Fonseca (2003), "Performance assessment of
        multiobjective optimizers: an analysis and review", doi:10.1109/TEVC.2003.810758. As cited
        by moocore.
    """
    return _indicator(largest, points, front, mask, maximize)
