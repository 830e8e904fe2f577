"""Everything that touches numba's internals: compiling, caching, and machine-level helpers."""
