"""The settings in a checkpoint of version 1, in today's terms.

Version 1 lists the arguments of each algorithm's class. They are now those of its operators.
"""

from typing import Any

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.algorithms.chain import chain
from moeahv_jax.problems.identity import describe

_ARGUMENTS = ("pop_size", "kappa", "indicator", "survival", "dominance_sort", "exact", "samples")


class _Described:
    """Stands for a value of which the file has only the description."""

    def __init__(self, description: Any) -> None:
        self._description = description

    def __call__(self, *_: Any) -> Any:
        raise TypeError("a description cannot be called")


def _rebuilt(old: dict[str, Any]) -> Algorithm:
    if old["name"] == "chain":
        return chain(*map(_rebuilt, old["stages"]), switch_at=old["switch_at"])
    own = old["stages"][0] if old["name"] == "moea_hv" else old
    options = {name: own[name] for name in _ARGUMENTS if name in own}
    if "variation" in own:
        options["variation"] = _Described(own["variation"])
    if old["name"] == "moea_hv":
        del options["dominance_sort"]
        options["ibea_generations"] = old["switch_at"][0]
    return ALGORITHMS[old["name"]](**options)


def _with_directions(new: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    if "stages" in old:
        return new | {"stages": list(map(_with_directions, new["stages"], old["stages"]))}
    if "directions" in old:
        return new | {"survival": new["survival"] | {"directions": old["directions"]}}
    return new


def migrated_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that the same call would save today."""
    jobs = [
        job
        | {"algorithm": _with_directions(describe(_rebuilt(job["algorithm"])), job["algorithm"])}
        for job in settings["jobs"]
    ]
    return settings | {"jobs": jobs}
