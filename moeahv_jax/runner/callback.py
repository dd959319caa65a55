"""The user's callback, and what its answer means."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from moeahv_jax._util.checks import check_count


class Callback(NamedTuple):
    """A function that is called when all runs have made a multiple of `every` generations."""

    function: Callable[..., object]
    every: int

    def stops(self, results: Any) -> bool:
        """Whether it asks to stop the runs, given their results so far."""
        answer: Any = self.function(results)
        if getattr(answer, "dtype", None) != bool:  # noqa: E721
            return answer is True  # Anything else may be an accident, such as `file.write`'s count.
        if np.size(answer) != 1:
            raise ValueError(
                f"the callback returned an array of shape {np.shape(answer)}. All runs stop "
                "together, so return one flag, such as any(flags) or all(flags)"
            )
        return bool(answer)


def as_callback(function: Callable[..., object] | None, every: int) -> Callback | None:
    """The arguments `callback` and `callback_every`, checked."""
    every = check_count("callback_every", every, 1)
    if function is not None and not callable(function):
        raise TypeError(f"callback must be a function of the result so far, got {function!r}")
    return None if function is None else Callback(function, every)
