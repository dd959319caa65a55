"""Exact hypervolume and contributions."""

from moeahv_jax._geometry.volume import (
    contributions_of_set,
    shared_volume_bytes,
    volume_bytes,
    volume_of_set,
)
from moeahv_jax._geometry.work import MAX_WORK, volume_seconds
from moeahv_jax._util.arrays import Array, Flags, Values
from moeahv_jax.indicators._call import apply
from moeahv_jax.indicators._inputs import Kernel, Operand, first_rows

_VOLUME = Kernel(volume_of_set, volume_seconds, shared_volume_bytes, depth=1, measures="volume")
_CONTRIBUTIONS = Kernel(
    contributions_of_set,
    lambda n, m, k: 1.9 * volume_seconds(n, m),
    volume_bytes,
    unpad=first_rows,
    depth=2,
    measures="volume",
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

    Dominated points, duplicates, and points that are not strictly better than `ref` in every
    objective add nothing. A set with no other points has volume 0. A NaN in `ref` or in an unmasked
    point makes the result NaN.

    The function is differentiable in `points` and `ref`. Where two points share a coordinate, the
    derivative is that of a nearby set in which the lexicographically earlier point is better. A
    weakly dominated point therefore has gradient 0, and the first of several duplicates gets their
    whole gradient.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        ref: the reference point, of shape `(..., m)`, or one number for all objectives.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored, and may hold
            any values.
        maximize: True to maximise all objectives, or a boolean for each objective.
        max_work: with four or more objectives, a set that needs more boxes than this is refused.
            Use `hv_estimate` for such sets, or pass None to remove the limit. Under `jit`, a set is
            judged by the worst case for its shape.
        progress: whether long computations show a progress bar. By default they do in a terminal or
            a notebook.

    Returns:
        The hypervolume of each set, of shape `(...)` and in the precision of `points`.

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
    r"""The hypervolume contribution of each point, which is the volume that only it dominates.

    $$
    c(p) = \operatorname{HV}(S) - \operatorname{HV}(S \setminus \{p\})
    $$

    Each contribution is computed as a sum of boxes and never as a difference of volumes, so small
    ones keep their precision. Dominated points, duplicates and masked points get 0. A dominated
    point does lower the contribution of a point that is its only dominator. With four or more
    objectives, derivatives are supported in reverse mode only.

    Args:
        points: `n` points in `m` objectives, of shape `(..., n, m)`. Any leading axes are a batch
            of sets.
        ref: the reference point, of shape `(..., m)`, or one number for all objectives.
        mask: booleans of shape `(..., n)`. Points whose entry is False are ignored.
        maximize: True to maximise all objectives, or a boolean for each objective.
        max_work: the work limit, as in `hypervolume`. Contributions need `m` times as much work.
        progress: whether long computations show a progress bar, as in `hypervolume`.

    Returns:
        The contribution of each point, of shape `(..., n)`.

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
