"""Decide from a trace whether the beam's motion grows or decays.

The worst mistake would be to report a decay for an unstable loop. A decay is therefore reported in only two cases: the
energy is still falling steadily at the end, or the motion has fallen to rest or to the level of the noise.
docs/scenarios.md gives the rules and their limits.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.columns import channel_columns
from hil.telemetry.decay import plant_energy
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
_LEAST_SPREAD = 0.4  # of an energy on a noise floor, as deviation over mean: 1 for one mode, and 0 for a steady swing
_TIP = ("tip_angle", "tip_deflection")


class Growth(NamedTuple):
    """This is what a trace shows about the growth of the beam's motion."""

    rate: float | None
    """σ in 1/s, for an amplitude that goes as exp(σt). A steady swing gives 0, and an unclear trace gives None."""
    detail: str
    """What was seen and, if that decides nothing, what would decide."""
    unclear_rate: float = math.nan
    """The rate that was fitted to an unclear trace. Even its sign may be wrong."""


def measure_growth(trace: Trace, noisy: bool, hidden_modes: bool = False) -> Growth:
    """Measure the exponential growth rate of the motion in the last part of the trace. A negative rate is a decay.

    `noisy` says whether the run had any noise. `hidden_modes` says whether the plant has a mode that hardly moves its
    tip, as a table of modes may have. A tip at rest then does not show that the plant is at rest.
    """
    time, energy = trace["time"], plant_energy(trace)
    rows = _final_rows(energy)
    if rows is None:
        return Growth(None, "the beam has no energy to grow or decay, or too few ticks; bend or tap it")
    name = _energy_name(trace)
    course = f"{name} goes from {energy[0]:.4g} at t = {time[0]:g} s to {energy[-1]:.4g} at {time[-1]:g} s"
    rate, obstacle = _trend(time[rows], np.log(energy[rows]), noisy)
    saturated = _saturated_column(trace, rows[len(rows) // 2 :])
    if not saturated and (obstacle or rate >= 0) and (settled := _settling(trace, noisy, hidden_modes)):
        return settled
    if saturated and (obstacle or rate < 0):
        obstacle = f"{saturated} has not shrunk with it, as in a saturated limit cycle; try a longer run or less noise"
    if obstacle:
        return Growth(None, f"{course}, but {obstacle}", rate)
    if not rate:
        advice = "try a longer run, a larger tap or less noise" if noisy else "try a longer run"
        return Growth(0.0, f"{course}, and in the end neither grows nor decays; if the loop is stable, {advice}")
    return Growth(rate, course)


def _energy_name(trace: Trace) -> str:
    return "beam_energy + shunt_energy" if "shunt_energy" in trace else "beam_energy"


def _final_rows(energy: Floats) -> np.ndarray | None:
    """Return the indices of the rows to fit a growth rate to, or None if too few rows have any energy.

    These are the later half of the rows that have energy, because the least stable pole dominates the motion there. If
    the energy ends far above its minimum, the rows before that minimum are left out first.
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
    """Fit a line to the logarithm of the energy, to find the growth rate σ of the amplitude in 1/s.

    Return σ and a reason to doubt it, or σ and None. σ is 0 if the line changes by no more than the ripple around it.
    """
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
    """Return the name of a voltage or reading column that seems to be saturated in `rows`, or None.

    In a linear loop, every signal shrinks with the motion. When the energy is a third of its peak, a sine has an rms of
    only 0.2 of its range over the whole trace. A column seems saturated if the energy in `rows` is below that third,
    but the column's value or its slew rate has a clearly larger rms than that.

    This test does not use the config, so it also finds a limit that is inside the controller. A rig whose actuators
    are never driven has no limit cycle, whatever its sensors read.
    """
    energy = plant_energy(trace)
    voltages = list(channel_columns("voltage", trace).values())
    idle = not any(trace[column].any() for column in voltages)
    if idle or not energy[rows].mean() < energy.max() / 3:
        return None
    for column in [*voltages, *channel_columns("reading", trace).values()]:
        values = trace[column]
        slew = np.diff(values, prepend=values[0])
        if any(series[rows].std() > _SATURATED * np.ptp(series) > 0 for series in (values, slew)):
            return column
    return None


def _settling(trace: Trace, noisy: bool, hidden_modes: bool) -> Growth | None:
    """Return the rate of a decay that ends at rest or at the level of the noise, or None if there is no such decay.

    The motion is measured by its "power": the square of the change in the tip's position from one tick to the next.
    Unlike the energy, this power is 0 for a beam that is bent but still. With `hidden_modes`, the energy has to serve
    as the power, so a static bend cannot be told from a steady swing.
    """
    count, energy = len(trace["time"]), plant_energy(trace)
    tip = [trace[name] for name in _TIP if trace[name].any()]  # a table of modes has no tip angle
    if count < 8 * _FEWEST_ROWS or not np.isfinite(energy).all() or not (tip or hidden_modes):
        return None
    steps = [np.diff(position) for position in tip]
    if hidden_modes:
        power = energy[1:] / energy.max()
    else:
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
    if floor.start > last_quarter or any(_drifts(position[floor]) for position in tip):
        return None
    earlier, later = (part.mean() for part in np.array_split(energy[floor], 2))
    if later > _MOST_RISE**2 * earlier:  # a motion that the tip does not show is growing
        return None
    if hidden_modes:
        on_a_floor = _is_energy_of_noise(energy[floor], memory)
    elif all(_is_at_rest(position[last_quarter:]) for position in tip):
        return Growth(rate, f"the beam comes to rest with a static bend by t = {time[quiet]:g} s")
    else:
        on_a_floor = all(_is_noise(step[floor], memory) for step in steps)
    if noisy and on_a_floor:
        level = energy[floor].mean()
        return Growth(rate, f"{_energy_name(trace)} falls to a noise floor of {level:.4g} by t = {time[quiet]:g} s")
    return None


def _end_of_plan(trace: Trace) -> int:
    """Return the index of the row at which the last planned move has ended, or 0 if there is no move.

    The tip slows down at the end of a move, and that must not be mistaken for a decay.
    """
    moving = [np.flatnonzero(np.diff(trace[column])) for column in channel_columns("planned", trace).values()]
    return max((int(rows[-1]) + 1 for rows in moving if len(rows)), default=0)


def _ripple(position: Floats) -> float:
    """Return the rms of the position after a slow drift, such as creep, has been subtracted."""
    index = np.arange(len(position))
    return float(np.std(position - np.polynomial.Polynomial.fit(index, position, 3)(index)))


def _drifts(position: Floats) -> bool:
    """Say whether the mean position keeps moving without slowing down.

    An unstable real pole causes such a drift. Creep does not count, because creep slows down.
    """
    first, second = np.abs(np.diff([part.mean() for part in np.array_split(position, 3)]))
    return bool(second > max(0.99 * first, _ripple(position), 1e-12 * abs(position.mean())))


def _is_at_rest(position: Floats) -> bool:
    return _ripple(position) < _AT_REST * abs(float(position.mean()))


def _is_energy_of_noise(energy: Floats, memory: int) -> bool:
    """Say whether an energy looks like that of a stable loop under noise.

    Such an energy varies widely, does not grow and does not repeat itself. The energy of a steady swing is almost
    constant.
    """
    earlier, later = (part.mean() for part in np.array_split(energy, 2))
    last = energy[-len(energy) // _BLOCKS :].mean()
    if max(later, last / 2) > _MOST_RISE * earlier or not energy.std() > _LEAST_SPREAD * energy.mean():
        return False
    return not _repeats(energy / energy.mean() - 1, memory)


def _is_noise(steps: Floats, memory: int) -> bool:
    """Say whether a motion looks like the response of a stable loop to noise.

    `steps` are the changes in position from tick to tick. Such a response does not grow, and its amplitude varies. It
    is also not strongly correlated with its own past, at lags beyond `memory` rows and beyond 1/32 of its length.

    A limit cycle, a steady load, and an undamped or unstable mode all fail this test, because their motion has a
    constant amplitude or repeats itself.
    """
    motion = (steps - steps.mean()) / (steps.std() or 1.0)
    earlier, later = (np.mean(part**2) for part in np.array_split(motion, 2))
    count = len(motion)
    last = np.mean(motion[-count // _BLOCKS :] ** 2)
    if max(later, last / 2) > _MOST_RISE * earlier or np.mean(motion**4) < _LEAST_KURTOSIS:
        return False
    return not _repeats(motion, memory)


def _repeats(motion: Floats, memory: int) -> bool:
    """Say whether a signal with a mean of 0 is strongly correlated with its past, at lags beyond `memory` rows."""
    count = len(motion)
    lags = np.arange(np.clip(memory, max(count // 32, 1), count // 4), count // 2)
    products = np.fft.irfft(np.abs(np.fft.rfft(motion, 2 * count)) ** 2)
    squares = np.cumsum(motion**2)
    sizes = np.sqrt(squares[count - 1 - lags] * (squares[-1] - squares[lags - 1]))
    return not ((np.abs(products[lags]) <= _REPEATS * sizes).all())
