"""Plan bursts of tip force that keep a rig moving. Short offline runs decide their timing and their size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hil.config.conflicts import nonlinear_parts
from hil.config.schema import Config, length_of, require_loop
from hil.config.stimuli import MAX_DISTURBANCES, Disturbance
from hil.config.wiring import why_unreached
from hil.errors import InputError
from hil.plant.channels import TIP_DEFLECTION
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of
from hil.simulation.offline import run_unverified
from hil.telemetry.trace import Trace

_FEWEST_TICKS_PER_CYCLE = 5
_RUNG_DOWN = 0.05
"""A pause ends when the ringing has fallen to this share of its amplitude."""
_OPENING_PAUSES = 2.5
"""A ringing that falls to 5% in one pause has fallen by 60 dB after this many."""
_SHORTEST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 5.0
_MOST_CYCLES = 12
_SMALLEST_SWING = 1e-3
_LARGEST_SWING = 0.25
"""The tip's swing lies between these shares of the beam's length."""
_SHARE_OF_LIMIT = 0.25
_SHARE_OF_RANGE = 0.5
_CLOSE_UP_BURSTS = 3
_SIZING_RUN_S = 60.0
_SIZING_RUN_BURSTS = 10
_MOST_OFFLINE_TICKS = 500_000


@dataclass(frozen=True)
class Bursts:
    """Repeated bursts of a sine force on the tip, with an amplitude in N and a frequency in Hz.

    The first burst begins at `start`, and a new one begins every `repeat` seconds. Each lasts `duration` seconds.
    """

    amplitude: float
    frequency_hz: float
    start: float
    duration: float
    repeat: float

    def added_to(self, config: Config) -> Config:
        """Return a copy of the config with the bursts added last, so that its other disturbances keep their seeds."""
        bursts = Disturbance(
            target="tip-force",
            kind="sine",
            amplitude=self.amplitude,
            frequency_hz=self.frequency_hz,
            start=self.start,
            duration=self.duration,
            repeat=self.repeat,
        )
        tables = [one.model_dump(exclude_none=True) for one in (*config.disturbances, bursts)]
        return config.updated({"disturbances": tables})

    def close_up(self, config: Config) -> float:
        """Return a time by which the first few bursts, and the config's own moves, are over."""
        last_move = max((end for _, end in config.trajectory.spans), default=0.0)
        return max(self.start + _CLOSE_UP_BURSTS * self.repeat, last_move + self.repeat)

    def describe(self) -> str:
        """Say what the bursts are, in one line."""
        return (
            f"shaking the tip with {self.amplitude:g} N at {self.frequency_hz:g} Hz, "
            f"for {self.duration:g} s in every {self.repeat:g} s from t = {self.start:g} s"
        )


def plan_bursts(config: Config) -> Bursts:
    """Choose bursts at the beam's first mode, with time between them for the controller to stop the ringing.

    The result depends on the config alone, so a run in real time gets the same bursts as a run in lockstep.
    """
    if len(config.disturbances) >= MAX_DISTURBANCES:
        raise InputError(
            f"the config has {MAX_DISTURBANCES} disturbances, which leaves no room for the bursts; "
            "remove one, or name the config and leave --excite out"
        )
    if reason := why_unreached(config, "tip-force"):
        raise InputError(
            f"--excite shakes the tip, but {reason}; give the modes a tip, or leave --excite "
            'out and add [[disturbances]] with target = "voltage" and a repeat'
        )
    time_step = require_loop(config).time_step
    first_mode_hz = _first_mode(config) / (2 * math.pi)
    frequency_hz = _rounded(min(first_mode_hz, 1 / (_FEWEST_TICKS_PER_CYCLE * time_step)), 3)
    longest_pause = max(_LONGEST_PAUSE_S, 2 / frequency_hz)

    linear = _linear_and_at_rest(config)
    ringing = _run_offline(linear.updated({"initial": {"tip_deflection": _smallest_swing(config)}}), longest_pause)
    pause = min(max(_ring_down_time(ringing), _SHORTEST_PAUSE_S, 2 / frequency_hz), longest_pause)
    longest_burst = min(max(_MOST_CYCLES / frequency_hz, 2 * _SHORTEST_PAUSE_S), longest_pause)
    # A burst of whole cycles ends without a jump in the force.
    cycles = round(min(2 * pause, longest_burst) * frequency_hz)
    duration = _rounded(cycles / frequency_hz, 3)

    own_duration = max(_SIZING_RUN_S, _last_stimulus(config) + longest_pause)
    own = _run_offline(config, own_duration)
    start = _rounded(min(_OPENING_PAUSES * pause, longest_pause), 2) if own["beam_energy"][0] > 0 else 0.0
    repeat = _rounded(duration + pause, 2)
    unit = Bursts(amplitude=1.0, frequency_hz=frequency_hz, start=0.0, duration=duration, repeat=repeat)
    amplitude = _largest_force(config, own, start, _peaks_per_newton(linear, unit, ringing))
    return replace(unit, amplitude=_rounded(amplitude, 2), start=start)


def _first_mode(config: Config) -> float:
    """Return the frequency, in rad/s, of the slowest mode that moves the tip."""
    modes = modes_of(config)
    return float(modes.frequencies[modes.first_at_tip])


@dataclass(frozen=True)
class _Peaks:
    """The largest magnitude of some columns of a trace, under bursts of 1 N."""

    columns: dict[str, float]
    build_up: float
    """How many times larger the motion may yet become, if the bursts go on without end."""


def _peaks_per_newton(linear: Config, unit: Bursts, ringing: Trace) -> _Peaks:
    """Simulate the bursts of 1 N, and return the peak values of the response.

    If the vibration does not decay or the simulation gives no usable peaks, return an upper bound instead: the response
    of an undamped beam at resonance.
    """
    energy, time = ringing["beam_energy"], ringing["time"]
    if energy[-1] < energy[0]:
        trace = _run_offline(unit.added_to(linear), max(_SIZING_RUN_S, _SIZING_RUN_BURSTS * unit.repeat))
        peaks = {name: _peak(trace, name) for name in trace}
        # This is the share of a ringing's amplitude that is left after as long as that run lasted.
        left = float(energy[-1] / energy[0]) ** float(trace["time"][-1] / time[-1] / 2)
        if trace["time"][-1] >= unit.repeat and 0 < peaks["beam_energy"] < math.inf and left < 1:
            return _Peaks(peaks, build_up=1 / (1 - left))
    compliance = float(np.sum(modes_of(linear).tip_shapes[TIP_DEFLECTION] ** 2))
    swing = math.pi * unit.duration * unit.frequency_hz * compliance
    return _Peaks({"tip_deflection": swing, "beam_energy": swing**2 / compliance / 2}, build_up=_SIZING_RUN_BURSTS)


def _largest_force(config: Config, own: Trace, start: float, peaks: _Peaks) -> float:
    """Return the amplitude of the bursts, in N.

    This force moves the tip about as far as it moves in `own`, the run without bursts. The force is reduced if it would
    come too near a trip limit or the range of the electronics.
    """
    length = length_of(config)
    swing = min(max(_peak(own, "tip_deflection"), _smallest_swing(config)), _LARGEST_SWING * length)
    forces = [swing / peaks.columns["tip_deflection"]]
    # A limit bounds the energy, but motions add as the square roots of their energies.
    for name, power in (("tip_deflection", 1.0), ("beam_energy", 0.5)):
        if limit := getattr(config.limits, name):
            room = limit**power - _peak(own, name, start) ** power
            if room <= 0:  # The config trips by itself, and no force can prevent that.
                room = limit**power
            forces.append(_SHARE_OF_LIMIT * room / (peaks.build_up * peaks.columns[name] ** power))
    for name, largest in _ranges(config):
        if peak := peaks.columns.get(name):
            forces.append(_SHARE_OF_RANGE * largest / peak)
    return min(forces)


def _ranges(config: Config) -> Iterator[tuple[str, float]]:
    """Yield a column's name and its largest usable value, for each ADC, DAC, voltage limit and slew rate limit."""
    first_mode = _first_mode(config)
    channels = channels_of(config)
    for sensor in channels.sensors:
        if sensor.chain.adc:
            yield f"{sensor.prefix}_{sensor.name}", sensor.chain.adc.range
    for actuator in channels.actuators:
        chain = actuator.chain
        for largest in (chain.dac and chain.dac.range, chain.limit, chain.slew_rate and chain.slew_rate / first_mode):
            if largest:
                yield f"voltage_{actuator.name}", largest


def _linear_and_at_rest(config: Config) -> Config:
    """Return a copy of the config that starts at rest and is linear, so that its motion is proportional to a force.

    The copy has no disturbances, moves, sensor noise, sensor offsets, nonlinear parts or trip limits.
    """
    removed = dict.fromkeys(["initial", "disturbances", "trajectory", *nonlinear_parts(config)])
    silent = config.sensor.noise_removed()
    return config.updated({**removed, **silent, "limits": {"tip_deflection": math.inf, "beam_energy": math.inf}})


def _run_offline(config: Config, duration: float) -> Trace:
    """Run the closed loop offline. Do not verify the controller: the real run does that."""
    ticks = round(min(duration / require_loop(config).time_step, _MOST_OFFLINE_TICKS))
    return run_unverified(config, ticks)[0]


def _ring_down_time(ringing: Trace) -> float:
    """Return the last time at which the tip's deflection is above the fraction _RUNG_DOWN of its initial size."""
    tip = np.abs(ringing["tip_deflection"])
    return float(ringing["time"][tip > _RUNG_DOWN * tip[0]][-1])


def _last_stimulus(config: Config) -> float:
    """Return the latest time at which a move ends, or the first occurrence of a disturbance ends.

    For a disturbance that has no end, its start time counts instead.
    """
    times = [end for _, end in config.trajectory.spans]
    for disturbance in config.disturbances:
        table_end = float(disturbance.table.places[-1]) if disturbance.table else 0.0
        times.append(disturbance.start + (disturbance.duration or table_end))
    return max(times, default=0.0)


def _smallest_swing(config: Config) -> float:
    return _SMALLEST_SWING * length_of(config)


def _peak(trace: Trace, column: str, start: float = 0.0) -> float:
    """Return the column's largest magnitude from the time `start` on. A value that is not a number is left out."""
    return float(np.fmax.reduce(np.abs(trace[column][trace["time"] >= start]), initial=0.0))


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
