"""The settings in a checkpoint of an earlier version, in today's terms.

Version 1 lists the arguments of each algorithm's class. They are now those of its operators.
Version 2 lists the numbers that MOEA-HV+ was tuned to, which no call could choose.
"""

from typing import Any

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.algorithms.catalog import ALGORITHMS
from moeahv_jax.algorithms.chain import chain
from moeahv_jax.problems.identity import describe

_ARGUMENTS = ("pop_size", "kappa", "indicator", "survival", "dominance_sort", "exact", "samples")
_TUNED = (
    "local",
    "least_crossed",
    "least_stepped",
    "least_of_a_source",
    "midpoints",
    "jumps",
    "pressure",
)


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


def _without_tuning(old: dict[str, Any]) -> dict[str, Any]:
    if "stages" in old:
        return old | {"stages": list(map(_without_tuning, old["stages"]))}
    return {k: v for k, v in old.items() if k not in _TUNED or not old.keys() >= set(_TUNED)}


def migrated_settings(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """The settings that the same call would save today."""

    def migrated(old: dict[str, Any]) -> dict[str, Any]:
        if version == 1:
            return _with_directions(describe(_rebuilt(old)), old)
        return _without_tuning(old) if version == 2 else old

    jobs = [job | {"algorithm": migrated(job["algorithm"])} for job in settings["jobs"]]
    return settings | {"jobs": jobs}
