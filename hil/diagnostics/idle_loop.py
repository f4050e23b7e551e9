"""A loop that only watches the clock. The deadlines that it misses are the fault of the machine."""

import time
from collections.abc import Sequence

import numpy as np

from hil.link.transport.compiled_io import Wire, clock
from hil.link.transport.in_process import InProcess
from hil.numerics.arrays import Integers, Records
from hil.numerics.jit import compiled

_SLICE_S = 1.0  # the longest that a signal goes unseen


def idle_loop_shares(rates: Sequence[float], duration: float) -> tuple[list[float], float]:
    """Return the share of overruns at each rate, and the longest stall in seconds."""
    wires, periods = Wire(InProcess()).records, np.rint(1e9 / np.array(rates)).astype(np.int64)
    overruns, stall = np.zeros_like(periods), _spin(wires, periods, periods.copy(), 0)
    began = time.monotonic()
    while (left := began + duration - time.monotonic()) > 0:
        stall = max(stall, _spin(wires, periods, overruns, round(1e9 * min(left, _SLICE_S))))
    return (overruns * periods / 1e9 / (time.monotonic() - began)).tolist(), stall / 1e9


@compiled
def _spin(wires: Records, periods: Integers, overruns: Integers, duration: int) -> int:
    """Watch the clock for `duration` nanoseconds, count the overruns at each period, and return the longest stall.

    If several ticks fall due between two readings of the clock, all but the last are overruns.
    """
    before = clock(wires)
    stall = 0
    shortest = periods[0]
    end = before + duration
    for period in periods:
        shortest = min(shortest, period)
    while before < end:
        now = clock(wires)
        if now - before >= shortest:
            for index in range(len(periods)):
                overruns[index] += max(now // periods[index] - before // periods[index] - 1, 0)
        before, stall = now, max(stall, now - before)
    return stall
