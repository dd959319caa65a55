"""A GPU's arithmetic, imitated on a CPU by changing how JAX lowers a few primitives.

CUDA's float32 quotients, roots, exponentials and logarithms are off by up to two units in the last
place (ulps), and its matrix products round their operands to TF32 unless they are told not to.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax._src.interpreters import mlir

from moeahv_jax._cache import recent

APPROXIMATE = (
    *(lax.div_p, lax.sqrt_p, lax.rsqrt_p, lax.pow_p),
    *(lax.exp_p, lax.exp2_p, lax.expm1_p, lax.log_p, lax.log1p_p),
)


def _off_by(ulps, exact, operand):
    """Without `ulps`, the last operand picks the side, so that one program meets both."""
    if ulps is None:
        hashed = lax.bitcast_convert_type(operand.astype(jnp.float32), jnp.uint32)
        hashed = (hashed ^ hashed >> 15) * jnp.uint32(0x85EBCA6B)
        ulps = jnp.where(hashed >> 31, jnp.int32(2), jnp.int32(-2))
    bits = lax.bitcast_convert_type(exact, jnp.int32) + jnp.broadcast_to(ulps, exact.shape)
    size, info = jnp.abs(exact), jnp.finfo(jnp.float32)
    moved = jnp.where(size < 1e38, bits.view(jnp.float32), exact)
    return jnp.where(size < info.tiny, 0 * exact, moved)  # Subnormals are flushed.


def _approximate(exact_rule, ulps, context, *operands, **options):
    results = exact_rule(context, *operands, **options)
    if context.avals_out[0].dtype != jnp.float32:
        return results
    context = context.replace(avals_in=[context.avals_out[0], context.avals_in[-1]])
    move = mlir.lower_fun(functools.partial(_off_by, ulps), multiple_results=False)
    return move(context, *results, operands[-1])


def _in_tf32(exact_rule, context, *operands, precision, **options):
    usual = precision is None or lax.Precision.HIGHEST not in precision
    if usual and context.avals_in[0].dtype == jnp.float32:
        rounded = mlir.lower_fun(lambda *pair: [lax.reduce_precision(a, 8, 10) for a in pair])
        operands = rounded(context.replace(avals_out=context.avals_in), *operands)
    return exact_rule(context, *operands, precision=precision, **options)


@contextlib.contextmanager
def gpu_arithmetic(ulps=None):
    """Programs that are compiled here have the accelerator's kernels and a GPU's rounding."""
    on_cpu = mlir._platform_specific_lowerings["cpu"]
    with pytest.MonkeyPatch.context() as patch:
        for primitive in (*APPROXIMATE, lax.dot_general_p):
            exact = on_cpu.get(primitive) or mlir._lowerings[primitive]
            rule = functools.partial(_approximate, exact.rule, ulps)
            if primitive is lax.dot_general_p:
                rule = functools.partial(_in_tf32, exact.rule)
            patch.setitem(on_cpu, primitive, mlir.LoweringRuleEntry(rule, exact.inline))
        patch.setenv("MOEAHV_KERNELS", "accelerator")
        patch.setenv("MOEAHV_CACHE", "off")
        try:
            recent.forget()
            jax.clear_caches()
            yield
        finally:
            recent.forget()
            jax.clear_caches()
