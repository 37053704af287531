"""Expressions as source code, and the cache of what Numba makes of it."""
