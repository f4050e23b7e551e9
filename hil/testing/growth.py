"""Judge from a trace whether the beam's motion grows or decays.

A false decay is the worst result, so a decay is reported only on one of two grounds: the energy still falls steadily
at the end, or the motion has fallen to rest or to a noise floor. docs/scenarios.md gives the rules and their limits.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.columns import channel_columns
from hil.telemetry.trace import Trace

_UNDERFLOW = 1e-60  # joules, below which a controller in float32 has run out of exponent
_FEWEST_ROWS = 8
_REVIVED = 100  # times the lowest energy, which is more than any ripple
_STEADY = 0.02  # of the energy's logarithm, which is 1% of the amplitude
_BLOCKS = 16
_BEYOND_CHANCE = 7  # standard errors of the mean step from one block to the next
_SATURATED = 0.225  # rms over range: 0.5 for a square wave, 0.35 for a sine, and about 0.14 for Gaussian noise
_CLEAR_OF_NOISE = 30  # times the mean power of a noise floor, which the noise itself almost never reaches
_FITTED_RANGE = 1e-6  # of the largest power, or 60 dB. Below this, the steps of a converter can spoil the fit.
_AT_REST = 1e-6  # of a static bend. A controller in float32 leaves a smaller ripple than this.
_LEAST_KURTOSIS = 1.75  # Gaussian noise has 3, and a swing of constant size has 1.5
_REPEATS = 0.8  # the correlation with its own past above which a motion is a steady swing
_MOST_RISE = 4  # the most by which the mean power of a floor's later half may exceed that of its earlier half
# The floor's last sixteenth varies more by chance, and may exceed the earlier half by twice that factor.
_TIP = ("tip_angle", "tip_deflection")


class Growth(NamedTuple):
    """This is what a trace shows about the growth of the beam's motion."""

    rate: float | None
    """σ in 1/s, for an amplitude that goes as exp(σt). A steady swing gives 0, and an unclear trace gives None."""
    detail: str
    """What was seen and, if that decides nothing, what would decide."""
    unclear_rate: float = math.nan
    """The rate that was fitted to an unclear trace. Even its sign may be wrong."""


def measure_growth(trace: Trace, noisy: bool) -> Growth:
    """Measure the rate at which the motion grows in the end. `noisy` says whether the run had any noise."""
    rows = _final_rows(trace["beam_energy"])
    if rows is None:
        return Growth(None, "the beam has no energy to grow or decay, or too few ticks; bend or tap it")
    time, energy = trace["time"], trace["beam_energy"]
    course = f"beam_energy goes from {energy[0]:.4g} at t = {time[0]:g} s to {energy[-1]:.4g} at {time[-1]:g} s"
    rate, obstacle = _trend(time[rows], np.log(energy[rows]), noisy)
    saturated = _saturated_column(trace, rows[len(rows) // 2 :])
    if not saturated and (obstacle or rate >= 0) and (settled := _settling(trace, noisy)):
        return settled
    if saturated and (obstacle or rate < 0):
        obstacle = f"{saturated} has not shrunk with it, as in a saturated limit cycle; try a longer run or less noise"
    if obstacle:
        return Growth(None, f"{course}, but {obstacle}", rate)
    if not rate:
        advice = "try a longer run, a larger tap or less noise" if noisy else "try a longer run"
        return Growth(0.0, f"{course}, and in the end neither grows nor decays; if the loop is stable, {advice}")
    return Growth(rate, course)


def _final_rows(energy: Floats) -> np.ndarray | None:
    """Return the later half of the rows that have energy, where the worst pole has taken over, or None if too few do.

    If the energy falls and then ends far above its lowest value, only the rows after that lowest value count.
    """
    rows = np.flatnonzero((energy > np.finfo(float).tiny) & np.isfinite(energy))
    if len(rows) < _FEWEST_ROWS:
        return None
    lowest = energy[rows].argmin()
    revived = energy[rows[-1]] > _REVIVED * energy[rows[lowest]]
    rows = rows[lowest:] if revived else rows[energy[rows] > _UNDERFLOW]
    return rows[len(rows) // 2 :] if len(rows) >= _FEWEST_ROWS else None


def _slope(time: Floats, values: Floats) -> float:
    centred = time - time.mean()
    return float(np.sum(centred * values) / np.sum(centred * centred))


def _trend(time: Floats, log_energy: Floats, noisy: bool) -> tuple[float, str | None]:
    """Fit σ to the energy's logarithm. Return σ, which is 0 if ripple explains it, and any reason not to trust it."""
    slope = _slope(time, log_energy)
    ripple = max(float(np.std(log_energy - slope * time)), _STEADY)
    if abs(slope) * (time[-1] - time[0]) <= ripple:
        return 0.0, None
    if noisy and not _is_beyond_chance(log_energy):
        return slope / 2, "noise alone could explain its trend; try a longer run, a larger tap or less noise"
    half = len(time) // 2
    if slope < 0 and _slope(time[half:], log_energy[half:]) > _slope(time[:half], log_energy[:half]) / 2:
        return slope / 2, "its fall is levelling off, and may end in a steady swing; try a longer run"
    return slope / 2, None


def _is_beyond_chance(values: Floats) -> bool:
    """Say whether the values move in one direction more steadily than a random walk does, by Student's t-test."""
    if len(values) < _BLOCKS:
        return False
    steps = np.diff([block.mean() for block in np.array_split(values, _BLOCKS)])
    return bool(abs(steps.mean()) * math.sqrt(len(steps)) > _BEYOND_CHANCE * steps.std(ddof=1))


def _saturated_column(trace: Trace, rows: np.ndarray) -> str | None:
    """Name a voltage or a reading whose size or slew rate still fills its range in `rows`, where the energy is low.

    In a linear loop every signal shrinks with the motion, so at a third of the energy a sine has an rms of only 0.2 of
    its range. This test needs no config, so it also finds a limit that is inside the controller.
    """
    energy = trace["beam_energy"]
    if not energy[rows].mean() < energy.max() / 3:
        return None
    for column in [*channel_columns("voltage", trace).values(), *channel_columns("reading", trace).values()]:
        values = trace[column]
        slew = np.diff(values, prepend=values[0])
        if any(series[rows].std() > _SATURATED * np.ptp(series) for series in (values, slew)):
            return column
    return None


def _settling(trace: Trace, noisy: bool) -> Growth | None:
    """Return the rate of a fall that ends at rest or on a noise floor, or None if the trace shows no such fall.

    The measure of motion is the square of the tip's step in each tick, called its power, which a static bend lacks.
    """
    count = len(trace["time"])
    if count < 8 * _FEWEST_ROWS or not np.isfinite(trace["beam_energy"]).all():
        return None
    steps = [np.diff(trace[name]) for name in _TIP]
    power = np.sum([(step / (np.abs(step).max() or 1.0)) ** 2 for step in steps], axis=0)
    envelope = np.maximum.accumulate(power[::-1])[::-1]
    last_quarter = 3 * count // 4
    noise = max(_CLEAR_OF_NOISE * power[last_quarter:].mean(), _AT_REST**2)
    free = _end_of_plan(trace)
    if free >= last_quarter or not envelope[free] > 20 * noise:
        return None
    peak = free + int(power[free:].argmax())
    quiet = int(np.count_nonzero(envelope > noise))
    loud = min(quiet, int(np.count_nonzero(envelope > _FITTED_RANGE)))
    fitted = slice((peak + loud) // 2, loud + 1)
    if quiet > last_quarter or loud - peak < 4:
        return None
    time = trace["time"]
    rate = _slope(time[fitted], np.log(np.maximum(envelope[fitted], noise))) / 2
    memory = round(2 / (-rate * (time[1] - time[0])))  # the rows in which the fall loses a factor of e² in amplitude
    floor = slice(max(count // 2, quiet + memory), None)
    if floor.start > last_quarter or any(_drifts(trace[name][floor]) for name in _TIP):
        return None
    if all(_is_at_rest(trace[name][last_quarter:]) for name in _TIP):
        return Growth(rate, f"the beam comes to rest with a static bend by t = {time[quiet]:g} s")
    if noisy and all(_is_noise(step[floor], memory) for step in steps):
        level = trace["beam_energy"][floor].mean()
        return Growth(rate, f"beam_energy falls to a noise floor of {level:.4g} by t = {time[quiet]:g} s")
    return None


def _end_of_plan(trace: Trace) -> int:
    """Return the row after the last planned move. A move that slows down is no decay."""
    moving = [np.flatnonzero(np.diff(trace[column])) for column in channel_columns("planned", trace).values()]
    return max((int(rows[-1]) + 1 for rows in moving if len(rows)), default=0)


def _ripple(position: Floats) -> float:
    """Return the rms of what is left when a slow drift, such as creep, is taken out."""
    index = np.arange(len(position))
    return float(np.std(position - np.polynomial.Polynomial.fit(index, position, 3)(index)))


def _drifts(position: Floats) -> bool:
    """Say whether the mean position moves without slowing down, as an unstable real pole makes it. Creep slows down."""
    first, second = np.abs(np.diff([part.mean() for part in np.array_split(position, 3)]))
    return bool(second > max(0.99 * first, _ripple(position), 1e-12 * abs(position.mean())))


def _is_at_rest(position: Floats) -> bool:
    return _ripple(position) < _AT_REST * abs(float(position.mean()))


def _is_noise(steps: Floats, memory: int) -> bool:
    """Say whether a motion is that of a stable loop in noise: it does not grow, varies in size, and forgets its past.

    A limit cycle or a steady load keeps its size or repeats itself, and so does a mode that is undamped or unstable.
    The motion must forget its past within `memory` rows, or within 1/32 of its length if that is longer.
    """
    motion = (steps - steps.mean()) / (steps.std() or 1.0)
    earlier, later = (np.mean(part**2) for part in np.array_split(motion, 2))
    count = len(motion)
    last = np.mean(motion[-count // _BLOCKS :] ** 2)
    if max(later, last / 2) > _MOST_RISE * earlier or np.mean(motion**4) < _LEAST_KURTOSIS:
        return False
    lags = np.arange(np.clip(memory, max(count // 32, 1), count // 4), count // 2)
    products = np.fft.irfft(np.abs(np.fft.rfft(motion, 2 * count)) ** 2)
    squares = np.cumsum(motion**2)
    sizes = np.sqrt(squares[count - 1 - lags] * (squares[-1] - squares[lags - 1]))
    return bool((np.abs(products[lags]) <= _REPEATS * sizes).all())
