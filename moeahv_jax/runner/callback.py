"""The user's callback, and what its answer means."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from moeahv_jax._util.checks import check_count
from moeahv_jax._util.notices import warn

_ONE_FLAG = "All runs stop together, so return one flag, such as any(flags) or all(flags)"


class Callback(NamedTuple):
    """A function that is called when all runs have made a multiple of `every` generations."""

    function: Callable[..., object]
    every: int

    def stops(self, results: Any) -> bool:
        """Whether it asks to stop the runs, given their results so far."""
        answer: Any = self.function(results)
        is_array = hasattr(type(answer), "__array__")
        if is_array and np.size(answer) != 1:
            raise ValueError(
                f"the callback returned an array of shape {np.shape(answer)}. {_ONE_FLAG}"
            )
        if not answer:
            return False
        if not (isinstance(answer, bool) or (is_array and np.asarray(answer).dtype == bool)):
            remedy = _ONE_FLAG if isinstance(answer, list | tuple) else "To go on, return None"
            warn(
                f"the callback returned {answer!r:.80}, which is no bool but counts as true, so "
                f"the runs stop. {remedy}"
            )
        return True


def as_callback(function: Callable[..., object] | None, every: int) -> Callback | None:
    """The arguments `callback` and `callback_every`, checked."""
    every = check_count("callback_every", every, 1)
    if function is not None and not callable(function):
        raise TypeError(f"callback must be a function of the result so far, got {function!r}")
    return None if function is None else Callback(function, every)
