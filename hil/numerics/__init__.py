"""Array types, and the tools with which numba compiles the tick."""
