"""The hypervolume in three objectives by a plain sweep, for sets that are not compiled for.

Python takes a point in about a microsecond, which is what NumPy needs to begin each of the
hundreds of operations in `volume3d.py`. The strips are the same.
"""

import bisect
import math

from moeahv_jax._util.arrays import Array, xp


def volume(points: Array, ref: Array) -> Array:
    """Of NumPy rows that all lie inside the reference."""
    right, top, lid = ref.tolist()
    # The corners of the staircase in (x, y), between two that end it.
    xs, ys, total = [-math.inf, right], [top, -math.inf], 0.0
    for x, y, z in points[points[:, 2].argsort()].tolist():
        first = end = bisect.bisect(xs, x)
        if (wall := ys[first - 1]) <= y:
            continue
        area = (xs[end] - x) * (wall - y)
        while (wall := ys[end]) > y:
            end += 1
            area += (xs[end] - xs[end - 1]) * (wall - y)
        xs[first:end], ys[first:end] = (x,), (y,)
        total += area * (lid - z)
    # Only an infinite side makes a NaN, and every row's box has some volume.
    return xp.array(math.inf if math.isnan(total) else total, points.dtype)
