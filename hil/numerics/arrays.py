"""Names for the array types that the numerical code passes around."""

import math
from collections.abc import Sequence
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
"""One value for each of the paper's two channels: angle, then deflection."""

EPS = float(np.finfo(np.float64).eps)

_CACHE_LINE = 64


def aligned_zeros(*shape: int) -> Floats:
    """Return an array of zeros that starts at a cache line boundary. Each SIMD load then reads only one cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE // 8)
    start = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[start : start + size].reshape(shape)


def padded(values: Sequence[float], count: int) -> Floats:
    """Return the first `count` values, with zeros in place of any that are missing."""
    return np.append(values, np.zeros(count))[:count]
