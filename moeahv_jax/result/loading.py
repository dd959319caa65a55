"""Results from files."""

from typing import Any

import numpy as np

from moeahv_jax.io import npz
from moeahv_jax.io.decoding import Source, name_of
from moeahv_jax.io.npz import CHECKPOINT_FORMAT, RESULT_FORMAT
from moeahv_jax.result.packing import TIMES
from moeahv_jax.result.parts import Archive, Evaluated, History
from moeahv_jax.result.result import Result


def unpack(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`. What an earlier format lacks is None."""
    parts, m = npz.unflatten(about["layout"], arrays), len(about["maximize"])
    names = tuple(about.get("objective_names") or ()) or None
    if parts["f"].shape != (*parts["violation"].shape, m) or len(names or range(m)) != m:
        raise KeyError("arrays of matching shapes")
    for name, kind in (("history", History), ("evaluated", Evaluated)):
        parts[name] = parts.get(name) and kind(**parts[name])
    if archive := parts["archive"]:
        aux = archive.pop("aux", None)
        parts["archive"] = Archive(**archive).described(aux, names)
    return Result(
        **parts,
        **{name: about[name] for name in ("problem", "algorithm", *TIMES)},
        noisy=bool(about.get("noisy")),
        final_draws=about.get("final_draws", 0),
        _keys_were_sorted=about.get("keys_were_sorted", False),
        maximize=tuple(about["maximize"]),
        objective_names=names,
        _fingerprint=about["fingerprint"],
    )


def load(path: Source) -> Result | Any:
    """Read a file that `Result.save` wrote, or a checkpoint.

    Args:
        path: a path or an open file.

    Returns:
        The `Result`. A checkpoint gives its results so far, nested as `minimize` would return them.

    Raises:
        ValueError: if the file is damaged, foreign, or from a newer release.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1")
        >>> result = mo.minimize(problem, mo.nsga3(20), generations=5, seeds=range(2))
        >>> result.save("result.npz")
        >>> load("result.npz").algorithm
        'nsga3'
    """
    kind, about, arrays = npz.read(path, (RESULT_FORMAT, CHECKPOINT_FORMAT))
    if "unstarted" in about:
        raise ValueError(f"{name_of(path)} has no result yet; resume the call that has written it")

    def one(entry: Any) -> Any:
        if isinstance(entry, list):
            return [one(part) for part in entry]
        return unpack(entry, npz.under(entry["prefix"], arrays))

    try:
        return unpack(about, arrays) if kind == RESULT_FORMAT else one(about["results"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{name_of(path)} is damaged: it lacks {error}") from None
