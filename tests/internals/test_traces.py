"""Equal JAX functions have equal traces, and different ones do not. This reads JAX's internals."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from moeahv_jax._cache.traces import trace_of

X = np.ones(3, np.float32)


def spike(k, size=5000):
    return np.where(np.arange(size) == size // 2, k, 0).astype(np.float32)


def with_jvp(k, slope=1):
    function = jax.custom_jvp(lambda x: k * x)
    function.defjvps(lambda tangent, *_: slope * tangent)
    return function


def with_vjp(k, slope=1):
    function = jax.custom_vjp(lambda x: k * x)
    function.defvjp(lambda x: (k * x, None), lambda _, g: (slope * g,))
    return function


def with_vmap(k, factor=1):
    function = jax.custom_batching.custom_vmap(lambda x: k * x)
    function.def_vmap(lambda _, __, x: (factor * x, True))
    return function


def divide(linear, y):
    return y / linear(jnp.ones_like(y))


def drawn(k):
    with jax.threefry_partitionable(k == 1):
        return jax.random.bits(jax.random.key(0), 3)


# For k = 1 and k = 2, each gives functions that differ.
FUNCTIONS = {
    "number": lambda k: lambda x: k * x,
    "last bit": lambda k: lambda x: x * np.float32(1 + k * 2.0**-23),
    "sign of zero": lambda k: lambda x: x / (0.0 if k == 1 else -0.0),
    "primitive": lambda k: [jnp.sin, jnp.cos][k - 1],
    "order": lambda k: lambda x: jnp.subtract(*(x, x * x)[:: 3 - 2 * k]),
    "parameter": lambda k: lambda x: x ** (k + 1),
    "dtype": lambda k: lambda x: x.astype([jnp.float16, jnp.bfloat16][k - 1]),
    "large array": lambda k: lambda x: x[0] * spike(k),
    "device array": lambda k: lambda x, a=jax.device_put(spike(k)): x[0] * a,
    "bfloat16": lambda k: lambda x, a=spike(k).astype(jnp.bfloat16): x[0] * a,
    "returned array": lambda k: lambda x: spike(k),
    "array in a jit": lambda k: jax.jit(lambda x: x[0] * spike(k)),
    "array in a loop": lambda k: lambda x: lax.fori_loop(0, 2, lambda i, y: y + spike(k).sum(), x),
    "condition": lambda k: lambda x: lax.while_loop(lambda y: y[0] < k, jnp.exp, x),
    "branch": lambda k: lambda x: lax.cond(x[0] > 0, lambda: x, lambda: k * x),
    "reduction": lambda k: lambda x: lax.reduce(x, 0.0, lambda a, b: k * a + b, (0,)),
    "scatter": lambda k: lambda x: x.at[jnp.arange(2)].add(k),
    "key": lambda k: lambda x, key=jax.random.key(k): jax.random.normal(key),
    "random bits": lambda k: lambda x: drawn(k),
    "search": lambda k: lambda x: jnp.searchsorted(x, x, side=["left", "right"][k - 1]),
    "einsum": lambda k: lambda x: jnp.einsum(["i,i", "i,j"][k - 1], x, x),
    "root": lambda k: (
        lambda x: lax.custom_root(lambda y: y - k * x, x, lambda f, y: y - f(y), divide)
    ),
    "solve": lambda k: lambda x: jnp.linalg.solve(k * jnp.eye(3), x),
    "eigenvalues": lambda k: lambda x: jnp.linalg.eigh(k * jnp.outer(x, x))[0],
    "checkpoint": lambda k: jax.checkpoint(lambda x: k * x, policy=lambda *_, **__: True),
    "print": lambda k: lambda x: jax.debug.print("{}", x) or k * x,
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "custom_vmap": with_vmap,
    "applied jvp": lambda k: jax.jacfwd(with_jvp(1, k + 1)),
    "applied vjp": lambda k: jax.jacrev(with_vjp(1, k + 1)),
    "applied vmap": lambda k: jax.vmap(with_vmap(1, k + 1)),
}


def trace(function):
    return trace_of(jax.make_jaxpr(lambda x: function(x))(X))


@pytest.mark.parametrize("make", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_change_is_seen_and_a_copy_is_recognised(make):
    first, again, second = (trace(make(k)) for k in (1, 1, 2))
    assert first.digest() == again.digest() != second.digest()
    assert first.objects == again.objects
    assert not first.opaque


@given(st.integers(1, 3000), st.data())
def test_every_element_of_a_constant_counts_as_it_is_now(size, data):
    array = np.zeros(size, np.float32)
    found = trace(lambda x: x[0] * array)
    before = found.digest()
    array[data.draw(st.integers(0, size - 1))] = 1e-30
    assert trace(lambda x: x[0] * array).digest() == found.digest() != before


def test_another_process_finds_the_same():
    code = (
        "from tests.internals.test_traces import *;"
        "print(*(trace(make(1)).digest() for make in list(FUNCTIONS.values())[::-1]))"
    )
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert child.stdout.split()[::-1] == [trace(make(1)).digest() for make in FUNCTIONS.values()]


def test_host_code_is_compared_as_an_object_and_hides_the_values():
    sine, again, cosine = (
        trace(lambda x, f=f: jax.pure_callback(f, X, x)) for f in (np.sin, np.sin, np.cos)
    )
    assert sine.objects == again.objects != cosine.objects
    assert sine.opaque and sine.calls_host
    watched = trace(lambda x: jax.debug.callback(print, x) or x)
    assert watched.calls_host and not watched.opaque


def test_a_mutable_reference_hides_the_values():
    reference = jax.new_ref(X)
    assert trace(lambda x: x * reference[...]).opaque
