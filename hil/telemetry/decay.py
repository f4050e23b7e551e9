"""Measure how fast the vibration in a trace decays or grows."""

from typing import NamedTuple

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.trace import Trace

_RANGE = 1e-6  # a ratio of energies, which is 60 dB of amplitude
_UNDERFLOW = 1e-60  # J; below this energy, the numbers of a float32 controller underflow
_FEWEST_ROWS = 8
_REVIVED = 100  # an energy this many times its minimum is real growth, and not ripple
_STEADY = 0.02  # a smaller change of the energy's logarithm (1% of the amplitude) counts as no change
_CLEAR_OF_NOISE = 30  # noise alone almost never reaches this many times its mean energy
_RANDOM_SPREAD = 0.4  # the energy's least std / mean in noise: 1 for one mode, and only the ripple for a limit cycle
_REPEATS = 0.8  # a motion whose correlation with its own past exceeds this is a steady oscillation
_DRIFT = 4  # the largest ratio of the mean energy in a noise floor's later half to that in its earlier half


def ringing_rows(trace: Trace) -> int:
    """Return the number of rows until the beam's energy stays 60 dB below its peak."""
    energy = trace["beam_energy"]
    loud = energy > _RANGE * np.nanmax(energy, initial=0.0)
    return min(len(energy) - int(loud[::-1].argmax()) + 1, len(energy)) if len(energy) else 0


def decay_rate(trace: Trace) -> float | None:
    """Return σ in 1/s for an amplitude that goes as exp(−σt), or None if the energy has not even halved.

    σ comes from a least-squares fit to the logarithm of the beam's energy, over the first 60 dB of its fall.
    """
    rows = ringing_rows(trace)
    time, energy = trace["time"][:rows], trace["beam_energy"][:rows]
    if rows < 3 or not (energy[-1] < energy[0] / 2 and energy.min() > 0):
        return None
    return -float(np.polyfit(time, np.log(energy), 1)[0]) / 2


def growth_rate(trace: Trace) -> float | None:
    """Return σ in 1/s for an amplitude that ends as exp(σt), or None if too few rows have any energy.

    σ comes from the slope of the energy's logarithm over the later half of the rows with energy, where the least
    stable pole dominates. If the energy falls and then ends far above its minimum, only the rows after the minimum
    count. A slope that the ripple could explain, such as that of a limit cycle, is returned as 0.
    """
    energy = trace["beam_energy"]
    alive = np.flatnonzero((energy > np.finfo(float).tiny) & np.isfinite(energy))
    if len(alive) < _FEWEST_ROWS:
        return None
    trough = energy[alive].argmin()
    if energy[alive[-1]] > _REVIVED * energy[alive[trough]]:
        alive = alive[trough:]
    else:
        alive = alive[energy[alive] > _UNDERFLOW]
    if len(alive) < _FEWEST_ROWS:
        return None
    later = alive[len(alive) // 2 :]
    time, logarithm = trace["time"][later], np.log(energy[later])
    time = time - time.mean()
    slope = float(np.sum(time * logarithm) / np.sum(time * time))
    ripple = max(float(np.std(logarithm - slope * time)), _STEADY)
    return slope / 2 if abs(slope) * (time[-1] - time[0]) > ripple else 0.0


class Fall(NamedTuple):
    """A decay that ends on a noise floor."""

    rate: float
    """The growth rate σ in 1/s before the noise floor is reached. It is negative."""
    floor: float
    """The beam's mean energy on the noise floor, in J."""
    time: float
    """The time at which the noise floor was reached, in s."""


def fall_to_noise_floor(trace: Trace) -> Fall | None:
    """Describe the decay of a noisy run. Return None unless the run's later half lies on a noise floor.

    On a noise floor the energy does not grow, it varies widely, and the motion does not repeat itself. By contrast,
    a limit cycle, a steady load, and a barely damped or slowly unstable mode all keep their energy or repeat.
    """
    energy, time = trace["beam_energy"], trace["time"]
    half = len(energy) // 2
    if half < 4 * _FEWEST_ROWS or not np.isfinite(energy).all():
        return None
    floor = float(energy[half:].mean())
    loud = np.flatnonzero(energy > _CLEAR_OF_NOISE * floor)
    if not (floor > 0 and len(loud) and energy.max() > 10 * _CLEAR_OF_NOISE * floor):
        return None
    peak, last_loud = int(energy.argmax()), int(loud[-1])
    if last_loud >= half or last_loud - peak < 2:
        return None
    earlier, later = (part.mean() for part in np.array_split(energy[half:], 2))
    if later > _DRIFT * earlier or energy[half:].std() < _RANDOM_SPREAD * floor:
        return None
    if any(_self_correlation(trace[name][half:]) > _REPEATS for name in ("tip_angle", "tip_deflection")):
        return None
    fitted = slice((peak + last_loud) // 2, last_loud + 1)
    rate = float(np.polyfit(time[fitted], np.log(np.maximum(energy[fitted], floor)), 1)[0]) / 2
    return Fall(rate, floor, float(time[last_loud]))


def _self_correlation(values: Floats) -> float:
    """Return the largest correlation of a signal with itself, a quarter to a half of its length earlier."""
    count = len(values)
    values = values / (np.abs(values).max() or 1.0)
    products = np.fft.irfft(np.abs(np.fft.rfft(values, 2 * count)) ** 2)
    squares = np.cumsum(values**2)
    lags = np.arange(count // 4, count // 2)
    sizes = np.sqrt(squares[count - 1 - lags] * (squares[-1] - squares[lags - 1]))
    return float((np.abs(products[lags]) / np.maximum(sizes, 1e-300)).max())
