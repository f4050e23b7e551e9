"""How fast a trace's ringing dies away."""

from typing import NamedTuple

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.trace import Trace

_RANGE = 1e-6  # of energy, which is 60 dB of amplitude
_UNDERFLOW = 1e-60  # joules, below which a controller in float32 has run out of exponent
_FEWEST_ROWS = 8
_REVIVED = 100  # times the trough: beyond any ripple
_STEADY = 0.02  # of the energy's logarithm, which is 1% of the amplitude
_CLEAR_OF_NOISE = 30  # times the mean energy of a noise floor, which the noise itself all but never reaches
_RANDOM_SPREAD = 0.4  # of the mean energy: one mode under noise spreads by 1, and a limit cycle by its ripple alone
_REPEATS = 0.8  # the correlation with its own past above which a motion is a steady swing
_DRIFT = 4  # the most by which the mean energy of a floor's later half may exceed that of its earlier half


def ringing_rows(trace: Trace) -> int:
    """How many rows pass before the beam's energy has fallen by 60 dB for good."""
    energy = trace["beam_energy"]
    loud = energy > _RANGE * np.nanmax(energy, initial=0.0)
    return min(len(energy) - int(loud[::-1].argmax()) + 1, len(energy)) if len(energy) else 0


def decay_rate(trace: Trace) -> float | None:
    """σ in 1/s, for an amplitude that goes as exp(−σt), or None if the energy has not so much as halved.

    It is a least-squares fit to the logarithm of the beam's energy over its first 60 dB.
    """
    rows = ringing_rows(trace)
    time, energy = trace["time"][:rows], trace["beam_energy"][:rows]
    if rows < 3 or not (energy[-1] < energy[0] / 2 and energy.min() > 0):
        return None
    return -float(np.polyfit(time, np.log(energy), 1)[0]) / 2


def growth_rate(trace: Trace) -> float | None:
    """σ in 1/s, for an amplitude that ends up going as exp(σt), or None if the beam has hardly any rows with energy.

    It is the slope of the energy's logarithm over the later half of those rows, where the worst pole has taken over.
    If the energy falls and then ends far above its trough, only the rows after that count. A slope that the ripple
    could explain, as a limit cycle's, is 0.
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
    """σ in 1/s, before the floor."""
    floor: float
    """The mean energy on the floor."""
    time: float
    """When the floor was reached."""


def fall_to_noise_floor(trace: Trace) -> Fall | None:
    """Describe the decay of a run that has noise, or return None unless its later half lies on a noise floor.

    A floor does not grow, its energy wanders widely, and its motion forgets its own past. A limit cycle or a steady
    load holds its energy or repeats itself, and so does a mode that is hardly damped or slowly unstable.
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
