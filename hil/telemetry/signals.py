"""Reduce a trace's column to few enough points to draw, against time or as a spectrum."""

import numpy as np

from hil.numerics.arrays import Floats

_LONGEST_SEGMENT = 1 << 16


def thinned(time: Floats, values: Floats, most: int = 8000) -> tuple[Floats, Floats]:
    """Reduce a curve to at most `most` points. The minimum and maximum of each interval are kept."""
    if len(values) <= most:
        return time, values
    starts = np.linspace(0, len(values), most // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(time[starts], 2), extremes.ravel()


def spectrum(values: Floats, time_step: float, most: int = 2000) -> tuple[Floats, Floats]:
    """Return at most `most` frequencies in Hz, and the amplitude of a steady sine at each. Every peak is kept.

    The window function fades only the first and the last tenth of the signal, so that an early vibration is not hidden.
    A long signal is split into segments, and the result is the RMS of their spectra.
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
