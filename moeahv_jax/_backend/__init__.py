"""Primitives with one form for CPUs and one for accelerators.

A CPU wants short loops over vectors that stay in its cache. An accelerator wants few, wide kernels
and no branches. The forms' results differ only in the order of float sums.
"""
