"""Evenly spread points on the unit simplex (Das and Dennis)."""

import itertools
import math

import numpy as np


def lattice_size(n_obj: int, divisions: int) -> int:
    """The number of points in the lattice."""
    return math.comb(divisions + n_obj - 1, n_obj - 1)


def lattice(n_obj: int, divisions: int) -> np.ndarray:
    """All points whose coordinates are multiples of `1 / divisions` and add up to 1."""
    slots = divisions + n_obj - 1
    bars = np.array(list(itertools.combinations(range(slots), n_obj - 1)))
    return (np.diff(bars, axis=1, prepend=-1, append=slots) - 1) / divisions


def most_divisions(n_obj: int, limit: int) -> int:
    """Of a lattice of at most `limit` points."""
    return next(d for d in itertools.count() if lattice_size(n_obj, d + 1) > limit)


def largest_lattice(n_obj: int, limit: int) -> np.ndarray:
    """The finest lattice of at most `limit` points.

    One that has no interior point gets a second layer, shrunk by half towards the centre, if there
    is room. With fewer points than objectives, the first axes have to do.
    """
    divisions = most_divisions(n_obj, limit)
    if divisions == 0:
        return np.eye(limit, n_obj)
    outer = lattice(n_obj, divisions)
    inner_divisions = most_divisions(n_obj, limit - len(outer))
    if divisions >= n_obj or inner_divisions == 0:
        return outer
    return np.concatenate([outer, (lattice(n_obj, inner_divisions) + 1 / n_obj) / 2])
