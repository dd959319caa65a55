"""A hash of data that is the same in every process. Functions and classes count by name alone."""

import hashlib
import pickle
import types
from typing import Any

import jax
import numpy as np

from moeahv_jax._util.pytree import is_key


def as_numpy(array: Any) -> np.ndarray:
    """An array's numbers on the host; of random keys, their data."""
    if is_key(array):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    return np.asarray(jax.device_get(array))


class _Pickler(pickle.Pickler):
    """It stands in for the values whose pickles depend on the process, or do not exist."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, jax.Array) or (type(value) is np.ndarray and value.dtype != object):
            array = np.require(as_numpy(value), requirements="C")
            content = hashlib.sha256(array.reshape(-1).view(np.uint8).data).hexdigest()
            return f"{array.dtype} {array.shape} {content}"
        if isinstance(value, set | frozenset):
            return repr(sorted(map(hash_of, value)))
        if isinstance(value, type | types.FunctionType | types.ModuleType):
            return getattr(value, "__qualname__", value.__name__)
        return None


def hash_of(*values: Any) -> str:
    """A hash of numbers, text, arrays, containers and the state of objects that can be pickled."""
    digest = hashlib.sha256()
    _Pickler(types.SimpleNamespace(write=digest.update), protocol=4).dump(values)
    return digest.hexdigest()[:24]
