"""What a JAX function computes, told from its trace.

A part of a trace that is not recognised here is compared as a Python object. So a change in JAX can
make equal traces look different, which costs a compilation, but not different traces look equal.
"""

import hashlib
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.sharding import Mesh

from moeahv_jax._util.arrays import is_traced
from moeahv_jax._util.hashing import as_numpy, hash_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic)
# What these primitives compute is in their jaxprs. The Python functions that they also hold are the
# sources of those, or rules for derivatives and batches, which show in any trace that applies them.
_TRACED_WHOLE = {
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "linear_call"),
    *("remat2", "reduce"),
}


class Trace(NamedTuple):
    """Two traces compute the same if their digests and their objects are equal."""

    text: str  # A hash of the equations.
    constants: list[Any]
    objects: list[Any]  # Callbacks, shardings and whatever else has no value that can be hashed.
    calls_host: bool
    opaque: bool  # Whether its values depend on code or data that the trace does not show.

    def digest(self) -> str:
        """A hash of the equations, and of the values that the constants have at this moment."""
        distinct = {id(array): array for array in self.constants}
        hashes = {number: hash_of(as_numpy(array)) for number, array in distinct.items()}
        return hash_of(self.text, "".join(hashes[id(array)] for array in self.constants))


# Most of a program with a user's code in it consists of our own jitted parts, which JAX keeps.
_known: weakref.WeakKeyDictionary[Any, Trace] = weakref.WeakKeyDictionary()


class _Reader:
    """Collects the parts of one jaxpr's `Trace`."""

    def __init__(self) -> None:
        self.words: list[str] = []
        self.constants: list[Any] = []
        self.objects: list[Any] = []
        self.calls_host = self.opaque = False
        self._numbers: dict[Any, int] = {}
        self._contexts: dict[int, str] = {}

    def _bind(self, variables: Any) -> None:
        for variable in variables:
            self._numbers[variable] = len(self._numbers)

    def _add_constant(self, value: Any) -> None:
        if isinstance(value, _PLAIN) or (isinstance(value, np.ndarray) and not value.shape):
            self.words.append(f"{np.asarray(value).dtype}:{np.asarray(value).tobytes().hex()}")
        elif _is_readable(value):
            self.words.append("constant")
            self.constants.append(value)
        else:
            self.objects.append(object())
            self.opaque = True

    def _add_atom(self, atom: Any) -> None:
        if isinstance(atom, Literal):
            self.words.append(repr(atom.aval))
            self._add_constant(atom.val)
        else:
            self.words.append(f"v{self._numbers[atom]}")

    def _add_nested(self, jaxpr: Any) -> None:
        nested = trace_of(jaxpr)
        self.words.append(nested.text)
        self.constants += nested.constants
        self.objects += nested.objects
        self.calls_host |= nested.calls_host
        self.opaque |= nested.opaque

    def _add_parameter(self, value: Any, gives_values: bool) -> None:
        if isinstance(value, _PLAIN):
            self.words.append(repr(value))
        elif hasattr(value, "eqns"):
            self._add_nested(value)
        elif isinstance(value, np.ndarray | jax.Array):
            self._add_constant(value)
        elif hasattr(value, "key_shape"):  # A generator of random bits, which has a name.
            self.words.append(value.name)
            self.objects.append(value)
        elif isinstance(value, tuple | list):
            self.words.append(f"{type(value).__name__}{len(value)}")
            for part in value:
                self._add_parameter(part, gives_values)
        else:
            shown = not _is_function(value) and " at 0x" not in (text := repr(value))
            self.words.append(text if shown else type(value).__name__)
            self.objects.append(value)
            self.opaque |= gives_values and not shown

    def _add_equation(self, equation: Any) -> None:
        name = equation.primitive.name
        if id(equation.ctx) not in self._contexts:  # Settings, such as how random bits are made.
            self._contexts[id(equation.ctx)] = repr(equation.ctx)
        self.words += name, self._contexts[id(equation.ctx)]
        for atom in equation.invars:
            self._add_atom(atom)
        for role, value in sorted(_parameters(equation).items()):
            if not (name in _TRACED_WHOLE and _is_function(value)):
                self.words.append(role)
                self._add_parameter(value, bool(equation.outvars))
        self.calls_host |= "callback" in equation.params
        self.opaque |= name == "ffi_call"
        self._bind(equation.outvars)

    def read(self, jaxpr: Any) -> Trace:
        _release_conversions(consts := getattr(jaxpr, "consts", []))
        for value in consts:
            self._add_constant(value)
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        self._bind(inputs := [*jaxpr.constvars, *jaxpr.invars])
        self.words += (repr(variable.aval) for variable in inputs)
        for equation in jaxpr.eqns:
            self._add_equation(equation)
        self.words.append("returns")
        for atom in jaxpr.outvars:
            self._add_atom(atom)
        text = hashlib.sha256("\0".join(self.words).encode()).hexdigest()
        return Trace(text, self.constants, self.objects, self.calls_host, self.opaque)


def _release_conversions(consts: list[Any]) -> None:
    """Put views in the place of the NumPy constants of a trace.

    While such a constant lives, JAX gives it out again for the user's array, even in the other
    precision, where it does not fit. Our traces live long, and we work in both precisions.
    """
    for k, value in enumerate(consts if isinstance(consts, list) else ()):
        if isinstance(value, np.ndarray) and not getattr(value, "weak_type", False):
            consts[k] = np.asarray(value).view(type(value))


def _parameters(equation: Any) -> dict[str, Any]:
    """Of an equation. A primitive that JAX expands only when it compiles is expanded here."""
    if not equation.primitive.name.startswith("call_hi_primitive"):
        return equation.params
    alone = jax.jit(lambda *inputs: equation.primitive.bind(*inputs, **equation.params))
    return {"jaxpr": alone.trace(*(atom.aval for atom in equation.invars)).lojax.jaxpr}


def _is_readable(value: Any) -> bool:
    """Not so a tracer, a mutable reference, or an array of which other processes hold a part."""
    if is_traced(value):
        return False
    if isinstance(value, jax.Array):
        return value.is_fully_addressable
    return isinstance(value, np.ndarray)


def _is_function(value: Any) -> bool:
    """A mesh can be called as a decorator, and JAX's own wrapped functions cannot be called."""
    return (callable(value) and not isinstance(value, Mesh)) or hasattr(value, "call_wrapped")


def trace_of(jaxpr: Jaxpr) -> Trace:
    """What identifies a jaxpr and all that are nested in it."""
    try:
        if (trace := _known.get(jaxpr)) is None:
            trace = _known[jaxpr] = _Reader().read(jaxpr)
    except Exception:  # Whatever JAX has changed, a trace that equals no other is safe.
        return Trace("", [], [object()], calls_host=True, opaque=True)
    return trace


def equations(value: Any) -> Iterator[Any]:
    """All equations of a jaxpr, those within calls, loops and branches too."""
    for equation in getattr(value, "eqns", ()):
        yield equation
        yield from equations(list(equation.params.values()))
    for part in value if isinstance(value, list | tuple) else ():
        yield from equations(part)
