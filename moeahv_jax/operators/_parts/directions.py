"""Reference directions in objective space: the user's, or an even spread of a given number."""

import functools
from typing import Any

import numpy as np

from moeahv_jax._util.arrays import Values, as_array, is_traced
from moeahv_jax._util.checks import check_count
from moeahv_jax._util.lattice import largest_lattice

_MOST_DIRECTIONS = 10**7
# More than these are left where chance puts them.
_MOST_SPREAD_OUT = 500


def unit(directions: Any) -> Any:
    """Rows of length 1."""
    return directions / (directions**2).sum(axis=1, keepdims=True) ** 0.5


def as_directions(directions: Values | None) -> Any:
    """The user's directions, checked and of length 1."""
    if directions is None:
        return None
    array = as_array("directions", directions)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"directions must be (k, m), one a row, got shape {array.shape}")
    check_count("the number of directions", len(array), 1, _MOST_DIRECTIONS)
    if is_traced(array):
        return unit(array)
    array = np.asarray(array, float)
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any(axis=1).all()):
        raise ValueError("directions must be finite and not negative, and no row may be all zero")
    return unit(array)


def check_directions(directions: Any, n_obj: int) -> None:
    """Refuse directions for another number of objectives."""
    if directions is not None and directions.shape[1] != n_obj:
        raise ValueError(
            f"directions has shape {directions.shape}, but there are {n_obj} objectives"
        )


@functools.lru_cache(maxsize=16)
def even_directions(n_obj: int, count: int) -> np.ndarray:
    """Exactly `count` directions: a lattice, and further ones in the widest gaps that it leaves."""
    points, rng = largest_lattice(n_obj, count), np.random.default_rng(0)
    missing = count - len(points)
    if missing > _MOST_SPREAD_OUT:
        return unit(np.concatenate([points, rng.dirichlet(np.ones(n_obj), missing)]))
    spare = rng.dirichlet(np.ones(n_obj), 20 * missing)
    gaps, extra = np.full(len(spare), np.inf), []
    for k in range(count if missing else 0):
        point = points[k] if k < len(points) else spare[gaps.argmax()]
        gaps = np.minimum(gaps, ((spare - point) ** 2).sum(axis=1))
        extra += [point] * (k >= len(points))
    return unit(np.concatenate([points, np.reshape(extra, (-1, n_obj))]))
