"""The memory that the tick shares with the telemetry process: a ring of rows, and the timing histograms.

The writer never waits and takes no lock. If a reader is so slow that unread rows are overwritten, the reader counts
those rows as lost.
"""

import mmap
import os
import tempfile

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.histogram import CELLS

ROWS, MOST_ROWS = 1 << 17, 1 << 20
TIMINGS = ("lateness", "round_trip")

CLAIMED, WRITTEN, COUNTERS = range(3)


def rows_for(rate: float) -> int:
    """Return the size of a ring that holds two seconds of ticks at `rate`, within fixed bounds."""
    return max(ROWS, int(min(2 * rate, MOST_ROWS)))


class Ring:
    """A ring buffer of trace rows in shared memory, with one writer."""

    def __init__(self, width: int, capacity: int = ROWS, descriptor: int | None = None) -> None:
        """Create a ring. With the `descriptor` of another process's ring, map that ring instead."""
        head = 8 * (COUNTERS + len(TIMINGS) * CELLS)
        size = head + 8 * width * capacity
        self.descriptor = _unnamed_memory(size) if descriptor is None else descriptor
        memory = mmap.mmap(self.descriptor, size)
        if descriptor is None:
            np.frombuffer(memory, np.uint8)[:: mmap.PAGESIZE] = 0  # so that no tick takes a page fault
        self._counters = memoryview(memory)[:head].cast("q")
        self.timings = {name: self._counters[COUNTERS + index * CELLS :][:CELLS] for index, name in enumerate(TIMINGS)}
        self._rows = np.frombuffer(memory, np.float64, offset=head).reshape(capacity, width)
        self._capacity = capacity
        self.arrays = np.frombuffer(memory, np.int64, COUNTERS), self._rows
        """The counters and the rows, for a writer in compiled code."""

    def add(self, rows: Floats) -> None:
        """Append the rows. Their number must not exceed the ring's capacity."""
        counters = self._counters
        start, count = counters[WRITTEN] % self._capacity, len(rows)
        counters[CLAIMED] += count
        if (room := self._capacity - start) >= count:
            self._rows[start : start + count] = rows
        else:
            self._rows[start:], self._rows[: count - room] = rows[:room], rows[room:]
        counters[WRITTEN] += count

    @property
    def written(self) -> int:
        return self._counters[WRITTEN]

    @property
    def oldest(self) -> int:
        """The number of the oldest row that has not been overwritten. It is negative until the ring is full."""
        return self._counters[CLAIMED] - self._capacity

    def read(self, first: int, end: int) -> Floats:
        """Return a copy of rows `first` to `end`, without any early rows that have been overwritten."""
        first = max(first, self.oldest)
        start, count = first % self._capacity, max(end - first, 0)
        rows = np.concatenate([self._rows[start : start + count], self._rows[: max(start + count - self._capacity, 0)]])
        return rows[max(self.oldest - first, 0) :]


def _unnamed_memory(size: int) -> int:
    """Return a descriptor of new shared memory.

    The memory has no name, so the system frees it when the last process that uses it ends.
    """
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("hil-ring")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, size)
    return descriptor
