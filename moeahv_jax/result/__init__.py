"""The outcome of runs: the class, its parts, and its files."""

from moeahv_jax.result.parts import Archive, Evaluated, Front, History, Individual, archive_of
from moeahv_jax.result.result import Result, Results, each_result, load, pack, unpack_nested

__all__ = [
    "Archive",
    "Evaluated",
    "Front",
    "History",
    "Individual",
    "Result",
    "Results",
    "archive_of",
    "each_result",
    "load",
    "pack",
    "unpack_nested",
]
