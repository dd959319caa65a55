"""Pareto dominance: of pairs, of a set, and the sort into fronts."""

from moeahv_jax._backend.primitives import without_subnormals
from moeahv_jax._geometry.dominance import beats, front_of_set, rank_of_set
from moeahv_jax._geometry.work import pairs_seconds
from moeahv_jax._util.arrays import Array, Flags, Values, xp
from moeahv_jax._util.labels import labels_in
from moeahv_jax.indicators._call import apply
from moeahv_jax.indicators._containers import maximize_flags, operand_array
from moeahv_jax.indicators._inputs import Kernel, Operand, first_rows


def _dominates(a: Array, b: Array, _mask: Array) -> Array:
    return beats(*map(list, without_subnormals(xp.stack([a[0], b]))))


def _front(points: Array, mask: Array) -> Array:
    return front_of_set(without_subnormals(points), mask)


def _rank(points: Array, mask: Array) -> Array:
    return rank_of_set(without_subnormals(points), mask)


def _front_seconds(n: int, m: int, k: int) -> float:
    return pairs_seconds(n * (min(n, 500) + n / 8 * (m > 3)), m)


_DOMINATES = Kernel(_dominates, lambda n, m, k: 1e-5 * m)
_FRONT = Kernel(_front, _front_seconds, unpad=first_rows, depth=1)
_RANK = Kernel(
    _rank,
    lambda n, m, k: pairs_seconds(n * n / 2 * (m > 3), m) + 3e-6 * n,
    unpad=lambda ranks, n: first_rows(ranks, n).clip(max=n),
)


def dominates(a: Values, b: Values, *, maximize: Flags = False) -> Array:
    r"""Whether `a` is no worse than `b` in every objective and better in one.

    $$
    a \prec b \iff a \ne b \;\text{and}\; a_j \le b_j \;\text{for all}\; j
    $$

    The two broadcast, so `dominates(f[:, None], f[None])` is the matrix of all pairs. A point with
    NaN neither dominates nor is dominated.

    Args:
        a: points of shape `(..., m)`.
        b: points of shape `(..., m)`.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        Booleans of the broadcast shape `(...)`.

    Examples:
        >>> bool(dominates([1, 2], [1, 3]))
        True

    References:
        Zitzler, Thiele, Laumanns, Fonseca and Grunert da Fonseca (2003), "Performance assessment of
        multiobjective optimizers: an analysis and review", doi:10.1109/TEVC.2003.810758. As cited
        by moocore.
    """
    labels = labels_in(a) or labels_in(b)
    first, b = operand_array(labels, "a", a), operand_array(labels, "b", b)
    maximize = maximize_flags(maximize, labels)
    first = first[..., None, :] if first.ndim else first
    return apply(_DOMINATES, first, Operand("b", b, 1), mask=None, maximize=maximize)


def pareto_rank(points: Values, *, mask: Values | None = None, maximize: Flags = False) -> Array:
    r"""Sort points into fronts: 0 if nothing dominates a point, 1 if only front 0 does, and so on.

    Writing $\prec$ for `dominates`, the rank of a dominated point is

    $$
    \operatorname{rank}(p) = 1 + \max_{q \prec p} \operatorname{rank}(q)
    $$

    Duplicates share a front. Unmasked points with NaN form one extra front after the last, which is
    never front 0. Masked points get the rank `n`.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        The rank of each point, as integers of shape `(..., n)`.

    Examples:
        >>> pareto_rank([[1, 2], [1, 3], [0, 5], [2, 4]]).tolist()
        [0, 1, 0, 2]

    References:
        Deb, Pratap, Agarwal and Meyarivan (2002), "A fast and elitist multiobjective genetic
        algorithm: NSGA-II", doi:10.1109/4235.996017. As cited by the MOEA-HV paper.
    """
    return apply(_RANK, points, mask=mask, maximize=maximize)


def is_nondominated(
    points: Values, *, mask: Values | None = None, maximize: Flags = False
) -> Array:
    r"""Find the points that no other point dominates.

    Writing $\prec$ for `dominates`, these points are

    $$
    \{ p \in S : \nexists \, q \in S, \; q \prec p \}
    $$

    All duplicates of a non-dominated point are non-dominated. Masked points and points with NaN are
    reported as False, and they dominate nothing.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.

    Returns:
        Booleans of shape `(..., n)`.

    Examples:
        >>> is_nondominated([[1, 2], [1, 3], [1, 2]]).tolist()
        [True, False, True]

    References:
        Kung, Luccio and Preparata (1975), "On finding the maxima of a set of vectors",
        doi:10.1145/321906.321910. As cited by moocore.
    """
    return apply(_FRONT, points, mask=mask, maximize=maximize)
