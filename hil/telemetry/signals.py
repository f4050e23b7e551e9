"""A column made small enough to draw: its outline in time, and its spectrum."""

import numpy as np

from hil.numerics.arrays import Floats

_LONGEST_SEGMENT = 1 << 16


def thinned(time: Floats, values: Floats, most: int = 8000) -> tuple[Floats, Floats]:
    """At most `most` points, with every peak kept."""
    if len(values) <= most:
        return time, values
    starts = np.linspace(0, len(values), most // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(time[starts], 2), extremes.ravel()


def spectrum(values: Floats, time_step: float, most: int = 2000) -> tuple[Floats, Floats]:
    """Frequencies in Hz, and the amplitude that a steady sine has at each, with every peak kept.

    The window is flat but for a tenth at each end, so that a ringing that starts early is not lost in its slope.
    A long signal gives the RMS over its segments.
    """
    length = min(len(values), _LONGEST_SEGMENT)
    if length < 16:
        return np.zeros(0), np.zeros(0)
    edge = np.minimum(np.arange(length) + 0.5, np.arange(length, 0, -1) - 0.5) / (0.1 * length)
    window = np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2
    starts = np.linspace(0, len(values) - length, -(-len(values) // length)).astype(int)
    with np.errstate(all="ignore"):  # a run that overflowed has no spectrum
        segments = (values[start : start + length] for start in starts)
        power = sum(np.abs(np.fft.rfft((one - one.mean()) * window)[1:]) ** 2 for one in segments)
        amplitude = 2 * np.sqrt(power / len(starts)) / window.sum()
    firsts = np.unique(np.geomspace(1, len(amplitude), most).astype(int)) - 1
    return (firsts + 1) / (length * time_step), np.fmax.reduceat(amplitude, firsts)
