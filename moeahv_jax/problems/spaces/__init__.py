"""Search spaces: what a candidate is, and how to draw one."""

from moeahv_jax.problems.spaces.base import (
    ArraySpace,
    Bounded,
    Space,
    SpaceLike,
    candidate_like,
    map_parts,
    overwritten,
)
from moeahv_jax.problems.spaces.combinatorial import Binary, Permutation, Subset
from moeahv_jax.problems.spaces.integer import Choice, Integer, Whole
from moeahv_jax.problems.spaces.mixed import Mixed, as_space, map_spaces, parts_of
from moeahv_jax.problems.spaces.real import Real, check_real, real_parts
from moeahv_jax.problems.spaces.weights import Weights

__all__ = [
    "ArraySpace",
    "Binary",
    "Bounded",
    "Choice",
    "Integer",
    "Mixed",
    "Permutation",
    "Real",
    "Space",
    "SpaceLike",
    "Subset",
    "Weights",
    "Whole",
    "as_space",
    "candidate_like",
    "check_real",
    "map_parts",
    "map_spaces",
    "overwritten",
    "parts_of",
    "real_parts",
]
