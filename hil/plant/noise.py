"""Seeded noise that depends on the tick number alone, so that every kind of run sees the same samples."""

import math
import zlib

import numpy as np

from hil.numerics.jit import inner


def stream_key(seed: int, name: str) -> int:
    """Return the seed of the noise source `name`, derived from the run's `seed`.

    The result does not depend on which other noise sources exist.
    """
    return int(np.random.SeedSequence([seed, zlib.crc32(name.encode())]).generate_state(1, np.uint64)[0])


@inner
def _uniform(key: int, counter: int) -> float:
    """Return output number `counter` of the SplitMix64 generator, as a number in (0, 1]."""
    bits = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) + 1) * 2.0**-53


@inner
def gaussian(key: int, tick: int) -> float:
    """Return a standard normal sample, by the Box-Muller transform."""
    return math.sqrt(-2 * math.log(_uniform(key, 2 * tick))) * math.cos(2 * math.pi * _uniform(key, 2 * tick + 1))
