"""Exact hypervolume and contributions."""

from moeahv_jax._geometry.volume import (
    contributions_of_set,
    shared_volume_bytes,
    volume_bytes,
    volume_of_set,
)
from moeahv_jax._geometry.work import MAX_WORK, volume_seconds
from moeahv_jax._util.arrays import Array, Flags, Values
from moeahv_jax.indicators._dispatch.apply import apply
from moeahv_jax.indicators._dispatch.inputs import Kernel, Operand, first_rows

_VOLUME = Kernel(volume_of_set, volume_seconds, shared_volume_bytes, depth=1, scalar=True)
_CONTRIBUTIONS = Kernel(
    contributions_of_set,
    lambda n, m, k: 1.9 * volume_seconds(n, m),
    volume_bytes,
    unpad=first_rows,
    depth=2,
)


def hypervolume(
    points: Values,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    max_work: float | None = MAX_WORK,
    progress: bool | None = None,
) -> Array:
    r"""The exact volume that the points dominate, up to the reference point.

    For a set $S$ and the reference point $r$, it is the volume of a union of boxes:

    $$
    \operatorname{HV}(S) = \operatorname{vol} \bigcup_{p \in S}
    [p_1, r_1] \times \dots \times [p_m, r_m]
    $$

    Dominated rows, duplicates and rows that are not strictly better than `ref` in every objective
    add nothing, and a set without other rows has volume 0. A NaN in `ref` or in an unmasked row
    makes the result NaN.

    It is differentiable in `points` and `ref`. At a tie the derivative is that of a nearby set in
    which the lexicographically earlier row is better, so a weakly dominated row has gradient 0 and
    the first of duplicates gets all of theirs.

    Args:
        points: `(..., n, m)`; leading axes are batches.
        ref: `(..., m)`, or one number for all objectives.
        mask: `(..., n)`, true where a row counts. Other rows may hold anything.
        maximize: one flag, or one per objective.
        max_work: with four or more objectives, refuse a set that needs more boxes than this; see
            `hv_estimate` for those. A traced set is judged by the worst case of its shape. None
            lifts the limit.
        progress: whether long work shows a bar. By default it does in a terminal or a notebook.

    Returns:
        `(...)`, in the precision of `points`.

    Examples:
        >>> float(hypervolume([[1, 3, 0], [1, 0, 2], [2, 1, 0]], ref=[4, 4, 4]))
        38.0

    References:
        Zitzler and Thiele (1999), "Multiobjective evolutionary algorithms: a comparative case study
        and the strength Pareto approach", doi:10.1109/4235.797969. As cited by the MOEA-HV paper.

        Lacour, Klamroth and Fonseca (2017), "A box decomposition algorithm to compute the
        hypervolume indicator", doi:10.1016/j.cor.2016.06.021. As cited by moocore.
    """
    return apply(
        _VOLUME,
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        progress=progress,
        max_work=max_work,
    )


def hv_contributions(
    points: Values,
    ref: Values | float,
    *,
    mask: Values | None = None,
    maximize: Flags = False,
    max_work: float | None = MAX_WORK,
    progress: bool | None = None,
) -> Array:
    r"""The volume that each row alone dominates.

    $$
    c(p) = \operatorname{HV}(S) - \operatorname{HV}(S \setminus \{p\})
    $$

    Each is a sum of boxes, never a difference of volumes, so small ones keep their precision.
    Dominated rows, duplicates and masked rows get 0. A dominated row does lower the contribution of
    a row that is alone in dominating it. With four or more objectives, derivatives are in reverse
    mode only.

    Args:
        points: `(..., n, m)`; leading axes are batches.
        ref: `(..., m)`, or one number for all objectives.
        mask: `(..., n)`, true where a row counts.
        maximize: one flag, or one per objective.
        max_work: as in `hypervolume`; the work is `m` times as much.
        progress: as in `hypervolume`.

    Returns:
        `(..., n)`.

    Examples:
        >>> hv_contributions([[1, 1], [2, 2]], ref=[3, 3]).tolist()
        [3.0, 0.0]

    References:
        Guerreiro, Fonseca and Paquete (2021), "The hypervolume indicator: computational problems
        and algorithms", doi:10.1145/3453474. As cited by moocore.
    """
    return apply(
        _CONTRIBUTIONS,
        points,
        Operand("ref", ref, 1),
        mask=mask,
        maximize=maximize,
        progress=progress,
        max_work=max_work,
    )
