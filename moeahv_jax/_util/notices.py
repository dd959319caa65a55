"""What users are told beside a result: warnings of likely mistakes, and plain notes."""

import inspect
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

from moeahv_jax._util.processes import is_leader

_PACKAGE = str(Path(__file__).parents[1])


def quoted(names: Iterable[str]) -> str:
    """Names for a message, each once."""
    return ", ".join(map(repr, dict.fromkeys(names)))


def warn(message: str) -> None:
    """A warning that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def note(message: str) -> None:
    """A line on standard error about something that is no mistake."""
    if is_leader():
        print(f"# {message}", file=sys.stderr)
