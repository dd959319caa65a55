"""Taking the rows that cannot matter out of concrete sets, in NumPy, before a kernel sees them.

In a population, an archive or a log, most rows are dominated. In two and three objectives, a coarse
grid shows which. With more, a sample shows a few pivots that dominate most of the others.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from moeahv_jax._geometry.dominance import k_skyband
from moeahv_jax._geometry.grid import make_grid
from moeahv_jax._geometry.rows import has_nan, inside
from moeahv_jax._util.arrays import in_numpy_backend, is_jax_array, xp
from moeahv_jax.indicators._inputs import Call, first_rows, padded_size
from moeahv_jax.indicators._work_limit import may_exceed_limit, without_limit

_PROBE, _SAMPLE, _CANDIDATES = 48, 256, 24
# Against so few rows, trying every candidate takes less time than choosing among them.
_ALL_CANDIDATES, _CACHED_PAIRS = 2048, 1 << 17
_FEW_ROWS = 512  # So few are left as they are.
_MOST_LEFT = 0.7  # Thinning that leaves a larger share of the rows does not repay itself.
_MOST_CELLS = 320  # Along an objective. A finer grid leaves the cache, and removes few more rows.
# The last, exact pass is given up after about 30 ms.
_MOST_COMPARISONS, _MOST_SORTED = 2 * 10**8, 50_000


@functools.cache
def _spots(size: int) -> np.ndarray:
    """A row from the first half of each part. They are not periodic, since a log may be."""
    return (np.arange(size) + np.arange(size) * (5**0.5 - 1) / 2 % 1 / 2) / size


def sample_rows(n: int, size: int) -> np.ndarray:
    """About so many distinct rows of `n`."""
    return np.arange(n) if n <= 2 * size else (_spots(size) * n).astype(int)


def _beats(pivots: np.ndarray, columns: np.ndarray, strict: int) -> np.ndarray:
    """Dominance that is strict in one chosen objective, which takes half the comparisons."""
    flags = pivots[strict] < columns[strict]
    for k, column in enumerate(columns):
        if k != strict:
            flags &= pivots[k] <= column
    return flags


def _pivots(columns: np.ndarray, depth: int, strict: int) -> np.ndarray:
    """A few rows that, one after the other, dominate most of what is left of a sample."""
    n = columns.shape[1]
    rows = sample_rows(n, _SAMPLE)
    sample = columns.take(rows, 1)
    # The lowest sums lead a cloud, and any rows at all serve near a curved front.
    weights = 1 / np.fmax(np.fmax.reduce(sample, 1) - np.fmin.reduce(sample, 1), 1e-30)
    leading = np.argpartition(weights @ columns, _CANDIDATES)[:_CANDIDATES]
    candidates = np.union1d(leading, rows[:: len(rows) // _CANDIDATES])
    table = _beats(columns.take(candidates, 1)[:, :, None], sample[:, None], strict)
    if n <= _ALL_CANDIDATES:
        return candidates[table.any(axis=1)]
    shares, needed, chosen = table.astype(np.float32), np.full(len(rows), depth, np.float32), []
    while (gains := shares @ np.minimum(needed, 1))[best := gains.argmax()] > len(rows) / 64:
        chosen.append(best)
        needed, shares[best] = np.maximum(needed - shares[best], 0), 0
    return candidates[chosen]


def _left_by_pivots(columns: np.ndarray, depth: int) -> np.ndarray:
    """The rows that are left after rounds of pivots, which end when one gains little."""
    rows, strict = np.arange(columns.shape[1]), 0
    while len(rows) > _FEW_ROWS:
        pivots = columns.take(_pivots(columns, depth, strict), 1)[:, :, None]
        beaten, at_once = np.zeros(len(rows), np.uint8), max(1, _CACHED_PAIRS // len(rows))
        for first in range(0, pivots.shape[1], at_once):
            flags = _beats(pivots[:, first : first + at_once], columns[:, None], strict)
            beaten += flags.view(np.uint8).sum(axis=0, dtype=np.uint8)
        left = np.flatnonzero(beaten < depth)
        gained = len(left) < _MOST_LEFT * len(rows)
        rows, columns, strict = rows[left], columns.take(left, 1), (strict + 1) % len(columns)
        # A tree is hardly slowed by dominated rows, so another round repays itself later.
        if not gained or len(rows) <= 2 * _FEW_ROWS:
            break
    return rows


def _relevant_rows(
    points: Any, mask: np.ndarray, ref: Any, depth: int, exactly: bool
) -> np.ndarray:
    columns = np.ascontiguousarray(points.T)
    with in_numpy_backend():
        rows = np.flatnonzero(mask)
        unmasked = columns if len(rows) == len(mask) else columns.take(rows, 1)
        rows = rows[_left_by_pivots(unmasked, depth)]
        # Pivots pass over rows with NaN, one of which spoils a result as well as all of them do.
        left = points.take(rows, 0)
        nan = has_nan(left)
        rows, with_nan = rows[~nan if ref is None else inside(left, ref, ~nan)], rows[nan][:1]
        if exactly and 0 < (size := len(rows) * len(columns)) <= _MOST_SORTED:
            grid = make_grid(points[rows], points[rows[0]], xp.ones(len(rows), bool))
            rows = rows[k_skyband(grid, depth, _MOST_COMPARISONS // size)[grid.place]]
    return np.concatenate([rows, with_nan])


def _cells(column: np.ndarray, count: int) -> np.ndarray:
    """Numbers below `count` that never fall as the value rises, even if a range is 0 or NaN."""
    above = column - column.min(axis=1, keepdims=True)
    sample = np.sort(above[:, sample_rows(column.shape[1], _PROBE)])
    sizes, each = (sample < np.inf).sum(axis=1), np.arange(len(sample))
    # The far rows of a log would leave few cells for its front, so they share the last cell.
    span = np.minimum(sample[each, sizes * 19 // 20], 4 * sample[each, sizes // 2])
    above *= count / np.abs(span[:, None])
    return np.fmin(above, count - 1, out=above).astype(np.int32)


def _above_floor(columns: np.ndarray, mask: np.ndarray, depth: int) -> np.ndarray:
    """The rows that are dominated from lower cells of a grid over all objectives but the last.

    The rows are dealt to `depth` grids, so one that is above all floors has so many dominators.
    """
    (m, sets, n), usable = columns.shape, mask & ~np.isnan(columns).any(axis=0)
    *across, heights = columns if usable.all() else np.where(usable, columns, np.inf)
    side, cell = min(_MOST_CELLS, int(n ** (1 / (m - 1)))), np.arange(sets)[:, None]
    for column in across:
        cell = cell * side + _cells(column, side - 1)
    floors = np.full((depth, sets, *[side] * (m - 1)), np.inf, columns.dtype)
    one_up = sum(side**k for k in range(m - 1))
    for k, floor in enumerate(floors):
        dealt = (array[:, k::depth].ravel() for array in (cell, heights))
        np.minimum.at(floor.ravel()[one_up:], *dealt)
        for axis in range(1, m):
            np.minimum.accumulate(floor, axis, out=floor)
    below = functools.reduce(np.maximum, floors).take(cell)
    return usable & (below <= heights) & (below < np.inf)


def _left_by_floors(points: np.ndarray, mask: np.ndarray, depth: int) -> list[np.ndarray]:
    """The rows of each set that are left after rounds, each with another objective as the last."""
    columns = np.ascontiguousarray(points.transpose(2, 0, 1))
    rows = np.broadcast_to(np.arange(mask.shape[1]), mask.shape)
    while True:
        with in_numpy_backend():
            mask = mask & ~_above_floor(columns, mask, depth)
        (sets, n), size = mask.shape, np.count_nonzero(mask, axis=1).max()
        if not _FEW_ROWS < size < _MOST_LEFT * n:
            return [own[left] for own, left in zip(rows, mask, strict=True)]
        at = np.argsort(~mask, kind="stable")[:, :size] + n * np.arange(sets)[:, None]
        columns = np.roll(columns.reshape(len(columns), -1).take(at, 1), 1, axis=0)
        rows, mask = rows.take(at), mask.take(at)


def _has_dominated_rows(call: Call) -> bool:
    """Whether a sample of the last set has a few rows that are masked or dominated."""
    points, mask = (np.asarray(array) for array in (call.arrays[0], call.mask))
    rows = sample_rows(call.sizes[0], max(_PROBE, math.isqrt(call.sizes[0])))
    if mask.ndim and mask[(-1,) * (mask.ndim - 1)][rows].mean() < 0.5:
        return True
    sample = points[(-1,) * (points.ndim - 2)][rows].T.astype(call.dtype, order="C")
    if call.maximize is not None:
        sample = np.where(np.asarray(call.maximize)[:, None], -sample, sample)
    return int(_beats(sample[:, :, None], sample[:, None], 0).any(axis=0).sum()) >= 3


def _is_on_cpu(array: Any) -> bool:
    return not is_jax_array(array) or [device.platform for device in array.devices()] == ["cpu"]


class Thinned(NamedTuple):
    """A call on the rows that matter, which are minimised and padded."""

    call: Call
    rows: list[np.ndarray]  # Where they stand in each whole set.
    whole: Call

    def needs_no_restoring(self) -> bool:
        """Whether the results of the smaller call can be returned as they come."""
        placed = any(getattr(a, "committed", False) for a in (*self.whole.arrays, self.whole.mask))
        return not (placed or self.call.kernel.unpad is first_rows or may_exceed_limit(self.call))

    def restore(self, results: np.ndarray) -> np.ndarray:
        """The results of the whole call."""
        batch, n = self.whole.batch, self.whole.sizes[0]
        if self.call.kernel.unpad is not first_rows:
            return results
        restored = np.zeros((len(self.rows), n), results.dtype)
        for whole, own, rows in zip(
            restored, results.reshape(len(restored), -1), self.rows, strict=True
        ):
            whole[rows] = own[: len(rows)]
            if np.isnan(own).any():
                whole[:] = np.nan
        restored = restored.reshape(*batch, n)
        mask = self.whole.mask
        return restored if mask is None else np.where(mask, restored, np.zeros((), results.dtype))


def thin(call: Call) -> Thinned | None:
    """None if the kernel is better left to take the sets as they are."""
    (n, m, _), sets, depth = call.sizes, math.prod(call.batch), call.kernel.depth
    if depth is None or not sets:
        return None
    if not may_exceed_limit(call):
        on_cpu = n > _FEW_ROWS and all(map(_is_on_cpu, (*call.arrays, call.mask)))
        if not (on_cpu and _has_dominated_rows(call)):
            return None
        call = without_limit(call) if m > 3 else call  # Its shape has passed, and padding is ours.
    *arrays, mask = (a.reshape(sets, *a.shape[len(call.batch) :]) for a in call.broadcast())
    if call.maximize is not None:
        arrays = [a * np.where(call.maximize, -1, 1).astype(a.dtype) for a in arrays]
    # With fewer rows, the shape may pass the limit, which saves counting its boxes.
    exactly = may_exceed_limit(call)
    if m in (2, 3):
        rows = _left_by_floors(arrays[0], mask, depth)
    else:
        # The reference is the last operand. A NaN in it must not hide the rows that it spoils.
        refs = [None if len(arrays) == 1 or np.isnan(r).any() else r for r in arrays[-1]]
        each = zip(arrays[0], mask, refs, strict=True)
        rows = [_relevant_rows(*one, depth, exactly) for one in each]
    if (size := padded_size(max(1, *map(len, rows)))) > _MOST_LEFT * n and not exactly:
        return None
    points, kept = np.zeros((sets, size, m), call.dtype), np.zeros((sets, size), bool)
    for k, own in enumerate(rows):
        points[k, : len(own)], kept[k, : len(own)] = arrays[0][k].take(own, 0), True
    *arrays, kept = (a.reshape(call.batch + a.shape[1:]) for a in (points, *arrays[1:], kept))
    smaller = call._replace(arrays=arrays, mask=kept, maximize=None, dropped_rows=n - size)
    return Thinned(smaller, rows, call)
