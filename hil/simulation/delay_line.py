"""A delay line: a ring buffer with one entry for each recent tick.

Its length is a power of two, so a bit mask turns a tick into an index.
"""

from typing import Any

import numpy as np

from hil.numerics.jit import view


def capacity_for(ticks: int) -> int:
    """Return the length of a delay line that can hold the present tick and `ticks` earlier ones."""
    return 1 << ticks.bit_length()


@view
def entry_for(line: Any, tick: int) -> Any:
    """Return the entry of the delay line that belongs to `tick`."""
    return line[np.uint64(tick & len(line) - 1)]  # an unsigned index needs no check for a negative one
