"""Numba support: the JIT decorators, the on-disk cache and the interpreted cold start."""
