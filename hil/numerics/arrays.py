"""Names for the array types that the numerical code passes around."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]
Records = NDArray[Any]
"""A structured array. Compiled code keeps its named scalars in one, and changes them in place."""
Pair = tuple[float, float]
"""One value a channel: angle, then deflection."""
Drive = tuple[float, float, float, float]
"""(V₁, V₂, g₁, g₂): the plant applies V + g·Δq for one tick."""

ZERO_VOLTS: Drive = (0.0, 0.0, 0.0, 0.0)
EPS = float(np.finfo(np.float64).eps)

_CACHE_LINE = 64


def aligned_zeros(*shape: int) -> Floats:
    """It starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE // 8)
    start = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[start : start + size].reshape(shape)
