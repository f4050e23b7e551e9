"""An idle loop, which only reads the clock. It does no work, so any deadline that it misses is due to the machine."""

import time
from collections.abc import Sequence

import numpy as np

from hil.link.transport.compiled_io import Wire, clock
from hil.link.transport.in_process import InProcess
from hil.numerics.arrays import Integers, Records
from hil.numerics.jit import compiled

_SLICE_S = 1.0  # the longest that a signal goes unseen


def idle_loop_shares(rates: Sequence[float], duration: float) -> tuple[list[float], float]:
    """Run a loop that only reads the clock for `duration` seconds, to measure the delays that the machine causes.

    Return the fraction of ticks that would start at least a period late at each of the `rates`, and the longest time
    between two readings of the clock, in seconds.
    """
    wires, periods = Wire(InProcess()).records, np.rint(1e9 / np.array(rates)).astype(np.int64)
    overruns, stall = np.zeros_like(periods), _spin(wires, periods, periods.copy(), 0)
    began = time.monotonic()
    while (left := began + duration - time.monotonic()) > 0:
        stall = max(stall, _spin(wires, periods, overruns, round(1e9 * min(left, _SLICE_S))))
    return (overruns * periods / 1e9 / (time.monotonic() - began)).tolist(), stall / 1e9


@compiled
def _spin(wires: Records, periods: Integers, overruns: Integers, duration: int) -> int:
    """Read the clock repeatedly for `duration` nanoseconds, and return the longest time between two readings.

    For each tick period in `periods`, add the number of late ticks to `overruns`. If several ticks become due between
    two readings of the clock, all but the last of those ticks are late.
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
