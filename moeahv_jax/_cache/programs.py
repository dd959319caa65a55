"""Compiled programs, from this process's memory, from disk, or from the compiler.

A program of the package's own code is known by its arguments, and may go to disk. One with a user's
code in it is traced at each call, is known by that trace, and stays in memory. The `function` that
is given here must be a module's own, and not a closure; a user's code comes in its arguments.
"""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import jaxpr_as_fun
from jax.stages import Compiled, Lowered

from moeahv_jax._backend.device import current_target, default_device
from moeahv_jax._backend.scope import following_device, sharded_by_compiler, with_backend
from moeahv_jax._cache import disk
from moeahv_jax._cache.recent import recall, remember
from moeahv_jax._cache.traces import Trace, trace_of
from moeahv_jax._cache.users_code import own_name
from moeahv_jax._util.arrays import is_traced

# Options of XLA's CPU compiler for a program that runs beside others, each in its own thread.
ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_jax_cache = threading.local()


class Program(NamedTuple):
    """A function that is compiled for some shapes, and takes and returns pytrees of those."""

    compiled: Compiled
    structure: Any

    def __call__(self, *arguments: Any) -> Any:
        with jax.transfer_guard_host_to_device("allow"):
            return self.on_leaves(jax.tree.leaves(arguments))

    def on_leaves(self, leaves: list[Any]) -> Any:
        return self.structure.unflatten(self.compiled(*leaves))

    @property
    def peak_bytes(self) -> int:
        """What it takes of each device's memory while it runs."""
        if (sizes := self.compiled.memory_analysis()) is None:
            return 0
        return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


class Prepared(NamedTuple):
    """A function that is traced. Calling this compiles it if need be, which any thread may do."""

    finish: Callable[[], Program]
    results: Any  # Their shapes and dtypes.

    def __call__(self) -> Program:
        return self.finish()


def _ready(program: Program) -> Prepared:
    return Prepared(lambda: program, program.structure.unflatten(program.compiled.out_info))


class _Flat:
    """A function on flat lists. It is new to JAX, which therefore runs its Python again."""

    def __init__(self, function: Callable[..., Any], takes: Any, static: dict[str, Any]) -> None:
        self.__name__ = function.__name__
        self._function, self._takes = functools.partial(function, **static), takes
        self.gives: Any = None  # The structure of the results, once it has been traced.

    def __call__(self, *leaves: Any) -> list[Any]:
        results, self.gives = jax.tree.flatten(self._function(*self._takes.unflatten(leaves)))
        return results


class _TraceKey:
    """The place in memory of what is made from a trace."""

    def __init__(self, trace: Trace, context: Hashable) -> None:
        self._trace, self._digest = trace, trace.digest()
        self._key = context, self._digest

    def recall(self) -> Any:
        value, trace = recall(self._key) or (None, None)
        # A program may share its constants with the user's arrays, and those may have been
        # overwritten or deleted since.
        with contextlib.suppress(Exception):
            if trace and trace.objects == self._trace.objects and trace.digest() == self._digest:
                return value
        return None

    def remember(self, value: Any) -> Any:
        return remember(self._key, (value, self._trace))[0]


def recent_jit(function: Callable[..., Any], arguments: Any, static: dict[str, Any]) -> Any:
    """`jax.jit(function)` for arguments of these shapes, and these static keywords, alone."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes, code = str([getattr(a, "shape", ()) for a in leaves]), (structure, *static.items())
    context = "jit", function, shapes, current_target()
    if (jitted := recall((context, code))) is not None:
        return jitted
    bound = functools.wraps(function)(lambda *arguments: function(*arguments, **static))
    if own_name(code) is not None:
        return remember((context, code), jax.jit(bound))
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return bound

    flat = _Flat(function, structure, static)
    jaxpr = jax.make_jaxpr(flat)(*leaves)
    # The caller may yet differentiate it, by rules that are in the functions and not in the trace.
    key = _TraceKey(trace_of(jaxpr), (context, code if is_traced(leaves) else None))
    if (jitted := key.recall()) is None:
        # It replays the trace, since the user's Python may do something else the next time.
        jitted = jax.jit(functools.wraps(function)(lambda *a: jaxpr_as_fun(jaxpr)(*a)))
        if not is_traced(jaxpr.consts):
            key.remember(jitted)
    return lambda *arguments: flat.gives.unflatten(jitted(*jax.tree.leaves(arguments)))


@functools.cache
def _watch_jax_cache() -> None:
    """A program that came from JAX's own disk cache has lost its code when it is saved again."""

    def listen(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _jax_cache.hit = True

    jax.monitoring.register_event_listener(listen)


def _compiled(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    """The options only save time, so an XLA that does not know them compiles without."""
    if options:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def _loaded(content: bytes | None, inputs: int, device: jax.Device) -> Program | None:
    if content is None:
        return None
    with contextlib.suppress(Exception):  # Whatever the cause, compiling is the remedy.
        from jax.experimental.serialize_executable import deserialize_and_load

        code, structure = pickle.loads(content)
        takes = jax.tree.structure(((0,) * inputs, {}))
        gives = jax.tree.structure([0] * structure.num_leaves)
        compiled = deserialize_and_load(code, takes, gives, device.client, [device])
        return Program(compiled, structure)
    return None


def _prepare_users(
    flat: _Flat, leaves: list[Any], options: dict[str, Any] | None, context: Hashable
) -> Prepared:
    traced = jax.jit(flat).trace(*leaves)
    key = _TraceKey(trace_of(traced.jaxpr), context)
    if (known := key.recall()) is not None:
        return _ready(Program(known, flat.gives))
    lowered = traced.lower()
    return Prepared(
        lambda: Program(key.remember(_compiled(lowered, options)), flat.gives),
        flat.gives.unflatten(lowered.out_info),
    )


def prepare(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    static: dict[str, Any],
    options: dict[str, Any] | None = None,
) -> Prepared:
    """Do what needs this thread's settings, and return the rest, which any thread may call."""
    leaves, structure = jax.tree.flatten(arguments)
    places = tuple(a.sharding if isinstance(a, jax.Array) and a.committed else None for a in leaves)
    shapes, target = tuple(map(jax.typeof, leaves)), current_target()
    mesh, usual = jax.sharding.get_abstract_mesh(), default_device()
    code, settings = (structure, *static.items()), disk.thread_settings()
    context = function, str(options), shapes, places, usual, mesh, target, settings
    if (known := recall(key := (context, code))) is not None:
        return _ready(known)
    flat = _Flat(function, structure, static)
    if (identity := own_name(code)) is None:
        return _prepare_users(flat, leaves, options, context)

    device, *others = set().union(*(p.device_set for p in places if p is not None)) or [usual]
    folder = disk.cache_folder() if not others and mesh.empty else None
    about = function.__module__, function.__qualname__, identity, options, shapes, target
    name = folder and disk.disk_key(device, about, [p is not None for p in places])
    content = disk.read(folder, name) if folder and name else None
    if (stored := _loaded(content, len(leaves), device)) is not None:
        return _ready(remember(key, stored))
    lowered = jax.jit(flat).lower(*leaves)

    def compile_and_store() -> Program:
        _watch_jax_cache()
        _jax_cache.hit = False
        compiled = _compiled(lowered, options)
        if folder and name and not _jax_cache.hit and disk.code_is_unchanged():
            with contextlib.suppress(Exception):  # Not every backend can save a program.
                from jax.experimental.serialize_executable import serialize

                saved = serialize(compiled)[0]
                disk.write(folder, name, pickle.dumps((saved, flat.gives)))
        return remember(key, Program(compiled, flat.gives))

    return Prepared(compile_and_store, flat.gives.unflatten(lowered.out_info))


T = TypeVar("T")


def backend_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` for a way into the kernels. Arguments that are passed by name are static."""
    inner = sharded_by_compiler(following_device(function))

    @with_backend
    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> T:
        return recent_jit(inner, arguments, static)(*arguments)

    return call
