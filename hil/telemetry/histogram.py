"""Percentiles of a timing, in constant memory."""

from array import array
from math import ceil
from typing import Any

import numpy as np

BITS = 8  # the leading bits that pick a bucket, which is then under 1% wide
CELLS = (64 << BITS) + 1
"""A count for each bucket, and then the largest sample."""

_BIN_EDGES_US = 10 ** (np.arange(-8, 57) / 8)


class Histogram:
    """Counts durations in nanoseconds, in buckets that are each less than 1% wide."""

    def __init__(self, cells: Any = None) -> None:
        self.cells = array("q", bytes(8 * CELLS)) if cells is None else cells
        """The counts, which may lie in shared memory."""

    def add(self, nanoseconds: int) -> None:
        shift, cells = max(nanoseconds.bit_length() - BITS, 0), self.cells
        cells[(shift << BITS) + (nanoseconds >> shift)] += 1
        if nanoseconds > cells[-1]:
            cells[-1] = nanoseconds

    def microseconds(self) -> dict[str, float]:
        """Return the percentiles in microseconds, and the number of samples.

        Each percentile is rounded up to the upper edge of its bucket. If there are no samples, every percentile is 0.
        """
        cells = np.array(self.cells)
        totals, summary = cells[:-1].cumsum(), {}
        for name, share in (("p50", 0.5), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)):
            shift, leading = divmod(int(totals.searchsorted(ceil(share * totals[-1]))), 1 << BITS)
            summary[name] = min(((leading + 1) << shift) - 1, int(cells[-1])) / 1000
        return {**summary, "count": int(totals[-1])}

    def bins(self) -> dict[str, list[float]]:
        """Return eight bins for each decade, from the first bin that has a sample to the last.

        The outermost bins also count the samples that lie beyond them.
        """
        cells = np.array(self.cells)[:-1]
        used = np.flatnonzero(cells)
        if not used.size:
            return {"edges_us": [], "counts": []}
        shift, leading = np.divmod(used, 1 << BITS)
        which = _BIN_EDGES_US[1:-1].searchsorted(np.ldexp(leading + 0.5, shift) / 1000)
        counts = np.bincount(which - which[0], cells[used]).astype(int)
        return {"edges_us": _BIN_EDGES_US[which[0] : which[-1] + 2].tolist(), "counts": counts.tolist()}
