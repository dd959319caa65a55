"""A hash of data that is the same in every process. Functions and classes count by name alone.

Saved fingerprints are made of these hashes, so the bytes that a value adds must never change.
"""

import contextlib
import functools
import hashlib
import sys
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.random import is_key

_MOST_VALUES = 10**6
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


@functools.cache
def _library_release(module: str) -> str | None:
    """The version and the file's hash of a module of Python's or of an installed library."""
    top = module.partition(".")[0]
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    if not (top in sys.stdlib_module_names or "site-packages" in file or "dist-packages" in file):
        return None
    version, content = getattr(sys.modules.get(top), "__version__", ""), b""
    with contextlib.suppress(OSError):
        content = Path(file).read_bytes() if file.endswith(".py") else b""
    return f"{module} {version} {hashlib.sha256(content).hexdigest()}"


def _library_name(value: Any) -> tuple[str, str] | None:
    """The release of a library, and the name under which it holds this very object."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return None
    found, release = sys.modules.get(module), _library_release(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return (release, name) if release is not None and found is value else None


class _Hasher:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        self._count = 0

    def add(self, *values: Any) -> None:
        for value in values:
            self._count += 1
            if self._count > _MOST_VALUES:
                return
            # An open connection has no state to hash, and a user's class may raise anything.
            with contextlib.suppress(Exception):
                self._add(value)

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            text = hex(value) if kind is int else value
            self.hash.update(f"{text!r},".encode("utf-8", "replace"))
        elif kind is tuple:
            self.add("tuple", len(value), *value)
        elif kind in (set, frozenset):  # Their order changes from one process to the next.
            self.add("set", *sorted(map(hash_of, value)))
        elif kind is np.ndarray and not value.dtype.hasobject:
            self.add(str(value.dtype), value.shape)
            self.hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif isinstance(value, jax.Array):
            self.add(str(value.dtype), as_numpy(value))
        elif id(value) in self._seen:
            self.add("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_object(value)

    def _add_object(self, value: Any) -> None:
        if isinstance(value, _LOCKS) or any(value is s for s in (sys.stdout, sys.stderr)):
            self.add("stateless")
        elif type(value) is list:
            self.add("list", len(value), *value)
        elif type(value) in (dict, types.MappingProxyType):
            self.add("dict", *value.items())
        elif isinstance(value, types.ModuleType):
            self.add(_library_release(value.__name__) or value.__name__)
        elif (name := _library_name(value)) is not None:
            self.add(*name)
        elif isinstance(value, type):
            self.add(value.__qualname__, value.__bases__, {})
        elif isinstance(value, types.FunctionType):
            self.add(value.__qualname__)
        elif not isinstance(value, Iterator):
            self._add_state(value)

    def _add_state(self, value: Any) -> None:
        """What a pickle would hold, and of a user's object also what that might leave out."""
        if _library_release(type(value).__module__) is None:
            self.add(getattr(value, "__dict__", None))
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            self.add(type(value), recipe)
            return
        maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        self.add(type(value), maker, arguments, state, tuple(items or ()), tuple(pairs or ()))


def as_numpy(array: Any) -> np.ndarray:
    """An array's numbers on the host; of random keys, their data."""
    if is_key(array):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    return np.asarray(jax.device_get(array))


def hash_of(*values: Any) -> str:
    """A hash of numbers, text, arrays, containers and the state of objects."""
    hasher = _Hasher()
    hasher.add(*values)
    return hasher.hash.hexdigest()[:24]
