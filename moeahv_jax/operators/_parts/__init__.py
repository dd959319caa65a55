"""The kernels and helpers that operators and algorithms are made of."""
