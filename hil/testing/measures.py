"""Measure a trace against an expectation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.columns import channel_columns
from hil.telemetry.trace import Trace
from hil.testing.expectation import TIP_COLUMNS, Expectation
from hil.testing.growth import measure_growth
from hil.text import one_line

Measurement = tuple[float, float | None, str]
"""A measurement is the value, the time that decided the value, and a description of what happened then."""

_SETTLED_BY = 0.9  # of the window, because an oscillation may be inside the band by chance at the very end


class _UnmeasurableError(Exception):
    pass


@dataclass(frozen=True)
class Check:
    """A check is the result of measuring one expectation on one trace."""

    expectation: Expectation
    passed: bool
    measured: float
    """The value is NaN if the trace could not be measured."""
    time: float | None
    detail: str

    @property
    def limit(self) -> str:
        """Describe the expectation's limits in words."""
        wanted = self.expectation
        if wanted.kind == "trip":
            return f"after {wanted.after:g} s" + ("" if wanted.until is None else f", by {wanted.until:g} s")
        bounds = ("at least", wanted.min), ("at most", wanted.max)
        return ", ".join(f"{words} {self.show(bound)}" for words, bound in bounds if bound is not None)

    @property
    def excess(self) -> float:
        """Return how far the measured value is beyond its nearer limit, as a fraction of that limit.

        The result is negative if the value is inside the limits.
        """
        wanted = self.expectation
        if wanted.kind == "trip" or math.isnan(self.measured):
            return -math.inf if self.passed else math.inf
        gaps = [
            (sign * (self.measured - bound), bound)
            for sign, bound in ((1, wanted.max), (-1, wanted.min))
            if bound is not None
        ]
        return max(gap / abs(bound) if bound else gap or -math.inf for gap, bound in gaps)

    def show(self, value: float) -> str:
        """Format a value in the expectation's unit."""
        unit = self.expectation.unit
        if math.isnan(value):
            return "none"
        if value == math.inf and unit == "s":
            return "never"
        return f"{value * (100 if unit == '%' else 1):.6g} {unit}".strip()

    def __str__(self) -> str:
        return f"{one_line(self.expectation.title)}: {self.show(self.measured)}, expected {self.limit}; {self.detail}"

    def to_dict(self) -> dict[str, Any]:
        wanted = self.expectation
        stated = {"name": wanted.title, "kind": wanted.kind, "min": wanted.min, "max": wanted.max}
        return {**stated, "passed": self.passed, "measured": self.measured, "time": self.time, "detail": self.detail}


def check(
    wanted: Expectation,
    trace: Trace,
    time_step: float,
    trip_cause: str | None,
    noisy: bool = False,
    hidden_modes: bool = False,
) -> Check:
    """Measure an expectation on a trace, and compare the value with the expectation's limits.

    If the run stopped because it exceeded one of the config's limits, `trip_cause` names that limit. Otherwise it is
    None. `noisy` and `hidden_modes` describe the run to `measure_growth`.
    """
    ticks = trace["tick"]
    last = math.inf if wanted.until is None else round(wanted.until / time_step)
    rows = slice(ticks.searchsorted(round(wanted.after / time_step)), ticks.searchsorted(last, "right"))
    window = {name: values[rows] for name, values in trace.items()}
    if wanted.kind == "trip":
        if trip_cause is None:
            return Check(wanted, False, math.inf, None, "the run did not trip")
        when = float(trace["time"][-1])
        right_cause = not wanted.cause or f"limits.{wanted.cause}" in trip_cause
        return Check(wanted, bool(right_cause and ticks[-1] in window["tick"][-1:]), when, when, trip_cause)
    try:
        if not len(window["tick"]):
            raise _UnmeasurableError("the run has no tick in the expectation's time window, from `after` to `until`")
        with np.errstate(all="ignore"):
            growth_rate = partial(_growth_rate, noisy=noisy, hidden_modes=hidden_modes)
            measure = growth_rate if wanted.kind == "growth-rate" else _MEASURES[wanted.kind]
            value, time, detail = measure(wanted, window)
    except _UnmeasurableError as error:
        return Check(wanted, False, math.nan, None, str(error))
    low, high = _limits(wanted)
    # A steady swing is no decay, so it must not meet a growth rate's max of 0.
    met = low < value < high if wanted.kind == "growth-rate" else low <= value <= high
    if met and trip_cause and ticks[-1] < last < math.inf:
        cut = f"its window lasts until {wanted.until:g} s, but the run tripped at {trace['time'][-1]:g} s"
        return Check(wanted, False, math.nan, None, cut)
    return Check(wanted, bool(met), value, time, detail)


def _limits(wanted: Expectation) -> tuple[float, float]:
    return -math.inf if wanted.min is None else wanted.min, math.inf if wanted.max is None else wanted.max


def _signal(name: str | None, window: Trace) -> Floats:
    values = window.get(name or "")
    if name == "total_energy" and (values is None or np.isnan(values).any()):
        raise _UnmeasurableError(
            "total_energy is known only for a controller whose declared model has a passivity certificate; "
            'try signal = "beam_energy"'
        )
    if values is None:
        raise _UnmeasurableError(f"this config's trace has no {name}")
    return values


def _plan(wanted: Expectation, window: Trace) -> Floats | None:
    return window.get((wanted.signal or "").replace("tip_", "planned_")) if wanted.signal in TIP_COLUMNS else None


def judged_columns(wanted: Expectation, trace: Trace) -> list[str]:
    """Return the names of the trace columns that the expectation measures.

    The signal "voltage" means the voltage columns of all actuators. Any other signal is one column.
    """
    return list(channel_columns("voltage", trace).values()) if wanted.signal == "voltage" else [wanted.signal or ""]


def goal(wanted: Expectation, window: Trace) -> float:
    """Return the value that the signal should reach.

    This is the expectation's `target`. Without a target, it is the signal's planned value at the end of the window, or
    0 if the signal has no planned trajectory.
    """
    plan = _plan(wanted, window)
    return wanted.target if wanted.target is not None else 0.0 if plan is None else float(plan[-1])


def _at(window: Trace, row: Any, name: str | None, size: float) -> Measurement:
    time = float(window["time"][row])
    return float(size), time, f"{name} is {window[name or ''][row]:.6g} at t = {time:g} s"


def _settling_time(wanted: Expectation, window: Trace) -> Measurement:
    aim = goal(wanted, window)
    time = window["time"]
    outside = np.flatnonzero(~(np.abs(_signal(wanted.signal, window) - aim) <= wanted.band))
    band = f"{aim:.6g} ± {wanted.band:g}"
    if not len(outside):
        return 0.0, float(time[0]), f"it never left {band}"
    row = outside[-1]
    _, when, what = _at(window, row, wanted.signal, 0)
    if row >= _SETTLED_BY * (len(time) - 1):
        return math.inf, when, f"{what}, outside {band} in the last tenth of the window"
    # Rounded, so that a limit of a whole number of ticks is met by that number.
    return float(f"{time[row + 1] - time[0]:.12g}"), when, f"it stays within {band} from t = {time[row + 1]:g} s"


def _overshoot(wanted: Expectation, window: Trace) -> Measurement:
    values = _signal(wanted.signal, window)
    aim = goal(wanted, window)
    if aim == values[0]:
        raise _UnmeasurableError(f"{wanted.signal} starts at its target, so there is no step to overshoot")
    beyond = (values - aim) / (aim - values[0])
    size, when, what = _at(window, beyond.argmax(), wanted.signal, np.maximum(beyond.max(), 0))
    return size, when, f"{what}, on a step from {values[0]:.6g} to {aim:.6g}"


def _peak(wanted: Expectation, window: Trace) -> Measurement:
    sizes = np.abs(_signal(wanted.signal, window) - (wanted.target or 0.0))
    return _at(window, sizes.argmax(), wanted.signal, sizes.max())


def _rms(wanted: Expectation, window: Trace) -> Measurement:
    errors = _signal(wanted.signal, window) - (wanted.target or 0.0)
    time = window["time"]
    _, when, what = _peak(wanted, window)
    return float(np.sqrt(np.mean(errors**2))), when, f"from {time[0]:g} to {time[-1]:g} s; at its peak {what}"


def _tracking_error(wanted: Expectation, window: Trace) -> Measurement:
    plan = _plan(wanted, window)
    assert plan is not None
    errors = np.abs(_signal(wanted.signal, window) - plan)
    size, when, what = _at(window, errors.argmax(), wanted.signal, errors.max())
    return size, when, f"{what}, and its plan is {plan[errors.argmax()]:.6g}"


def _energy_rise(wanted: Expectation, window: Trace) -> Measurement:
    """Measure the largest rise of the energy above its earlier minimum, as a fraction of the peak energy.

    The rise is not measured from tick to tick, because that would hide a slow rise over many ticks.
    """
    energy = _signal(wanted.signal, window)
    if not energy.any():
        raise _UnmeasurableError(
            "there is no energy in this time window, so no rise can be measured; bend or tap the beam"
        )
    lowest = np.minimum.accumulate(energy)
    row = (energy - lowest).argmax()
    size, when, what = _at(window, row, wanted.signal, (energy - lowest)[row] / energy.max())
    return size, when, f"{what}, up from {lowest[row]:.6g}" if size else "it only falls"


def _growth_rate(wanted: Expectation, window: Trace, noisy: bool, hidden_modes: bool) -> Measurement:
    """Measure the growth rate of the motion, in 1/s.

    A trace may give only an uncertain estimate r, whose size and even sign may be wrong. That estimate is returned only
    if both 2r and −2r are within the expectation's limits. Otherwise the rate is reported as not measurable.
    """
    rate, detail, unclear_rate = measure_growth(window, noisy, hidden_modes)
    if rate is not None:
        return rate, None, detail
    low, high = _limits(wanted)
    if not low < -2 * abs(unclear_rate) <= 2 * abs(unclear_rate) < high:
        raise _UnmeasurableError(detail)
    return unclear_rate, None, detail


def _voltage(wanted: Expectation, window: Trace) -> Measurement:
    peaks = [_peak(wanted.model_copy(update={"signal": name}), window) for name in judged_columns(wanted, window)]
    return peaks[int(np.argmax([peak[0] for peak in peaks]))]


def _missed_answers(wanted: Expectation, window: Trace) -> Measurement:
    missed = window["time"][window["missed"] > 0].tolist()
    return (len(missed), missed[0], f"the first is at t = {missed[0]:g} s") if missed else (0, None, "none was missed")


_MEASURES: dict[str, Callable[[Expectation, Trace], Measurement]] = {
    "settling-time": _settling_time,
    "overshoot": _overshoot,
    "peak": _peak,
    "rms": _rms,
    "tracking-error": _tracking_error,
    "energy-never-rises": _energy_rise,
    "voltage": _voltage,
    "missed-answers": _missed_answers,
}
