"""Exact, batched hypervolume and the evolutionary algorithms it guides, in JAX.

The names in `__all__` are the public interface. The other submodules are internal. Each is
imported when it is first used, since JAX takes a second to import.
"""

import importlib
import sys

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Importing this changes the keys of `jit`'s caches, so what was traced before is traced once more.
if "jax" in sys.modules:
    importlib.import_module("jax.extend")
