"""Primitives with one backend for CPUs and one for accelerators.

A CPU wants short loops over vectors that stay in its cache. An accelerator wants few, wide kernels
and no branches. The backends' results differ only in the order of float sums.
"""
