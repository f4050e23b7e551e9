"""The rig's frequency response, from one source to one column of the trace.

The open loop is the continuous plant, with every mode and with the linear parts of its signal chain. The closed loop is
the loop as a run steps it: sampled, with its delay.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hil.analysis.linear_loop import LinearLoop, chain_response, hardware_of
from hil.analysis.margins import instability
from hil.analysis.pairs import channel_pair
from hil.analysis.shunt_models import shunt_voltages
from hil.config.chain import Actuator, Sensor
from hil.config.conflicts import nonlinear_parts
from hil.config.names import unknown_name
from hil.config.schema import Config, require_controller, require_loop
from hil.config.stimuli import TARGET_UNITS
from hil.config.wiring import why_unreached
from hil.errors import InputError
from hil.numerics.arrays import Complexes, Floats
from hil.numerics.blas import one_thread
from hil.plant.actuator import creep_lags
from hil.plant.channels import ACCELERATION, POSITION, TIP_ANGLE, TIP_DEFLECTION, SensorChannel
from hil.plant.integrators import INTEGRATORS
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of

MAX_FREQUENCIES = 100_000

_BASE = -1  # the index of the base's acceleration among the loads, after those of the coordinates
_LOADS = {"tip-moment": TIP_ANGLE, "tip-force": TIP_DEFLECTION, "base-acceleration": _BASE}
_TIP = {"tip_angle": (TIP_ANGLE, "rad"), "tip_deflection": (TIP_DEFLECTION, "m")}
_MODES_SHOWN = 5
_FIRST_POINTS, _HALVINGS, _LARGEST_STEP = 400, 7, 0.2  # the step is in the complex logarithm of the response
_AT_ONCE = 256


def frequency_response(
    config: Config, source: str | None, signal: str | None, hertz: Sequence[float] | None, closed_loop: bool
) -> dict[str, Any]:
    """Return the report of `hil response`. Without `hertz`, choose frequencies that resolve the first few modes."""
    path = _Path(config, source, signal, closed_loop)
    with one_thread(), np.errstate(all="ignore"):
        frequencies = _resolving(path) if hertz is None else _checked(hertz, path.nyquist_hz)
        values = path.response(frequencies)
    if not np.isfinite(values).all():
        raise InputError(
            f"the response at {frequencies[~np.isfinite(values)][0]:g} Hz is not finite; an undamped mode or a pole of "
            "the controller may lie exactly there"
        )
    warnings = instability(hardware_of(config), config.controller) if closed_loop else []
    return {
        "source": path.source,
        "signal": path.signal,
        "source_unit": path.source_unit,
        "signal_unit": path.units[path.signal],
        "closed_loop": closed_loop,
        "frequencies_hz": frequencies.tolist(),
        "magnitude": np.abs(values).tolist(),
        "phase_deg": (np.degrees(np.angle(values + 0j)) + 0.0).tolist(),
        "ignored": nonlinear_parts(config),
        "warnings": warnings,
    }


class _Path:
    """The path from a source to a signal. The loads along it are the source's, each law's, and then each shunt's."""

    def __init__(self, config: Config, source: str | None, signal: str | None, closed_loop: bool) -> None:
        self.modes, self._channels = modes_of(config), channels_of(config)
        channels = self._channels
        self._rows = np.vstack([channels.coordinates(self.modes), self.modes.base])
        self._actuators = {one.name: one for one in channels.actuators if one.gain}
        self._sensors = {f"{one.prefix}_{one.name}": one for one in channels.sensors if one.gain}
        self._shunts = {f"shunt_voltage_{one.name}": index for index, one in enumerate(channels.shunts)}
        self.units = {name: unit for name, (_, unit) in _TIP.items()}
        self.units |= {column: sensor.unit for column, sensor in self._sensors.items()}
        self.units |= dict.fromkeys([*(f"voltage_{name}" for name in self._actuators), *self._shunts], "V")
        self.source, self.signal = self._known_source(config, source), self._known_signal(signal)
        self._driven = self._actuators.get(self.source)
        self.source_unit = "V" if self._driven else TARGET_UNITS[self.source].replace("**", "^").replace("*", " ")
        self._loop = require_loop(config) if closed_loop else None
        self.nyquist_hz = 0.5 / self._loop.time_step if self._loop else math.inf
        self._pairs, self._laws = [], []
        if self._loop:
            controller = require_controller(config)
            self._pairs = [channel_pair(channels, name) for name in controller.driven]
            self._laws = LinearLoop(hardware_of(config, channels), controller, self._loop.time_step).electronics
        self._loaded = [self._driven.coordinate if self._driven else _LOADS[self.source]]
        self._loaded += [actuator.coordinate for _, actuator in self._pairs]
        self._loaded += [shunt.coordinate for shunt in channels.shunts]

    def _known_source(self, config: Config, source: str | None) -> str:
        if source is None:
            source = _only_one(self._actuators, "source", [*self._actuators, *_LOADS])
        if source in self._actuators:
            return source
        load = source.lower().replace("_", "-")
        if load not in _LOADS:
            raise InputError(f"the source: {unknown_name(source, 'source', [*self._actuators, *_LOADS])}")
        if reason := why_unreached(config, load):
            raise InputError(f"the source is {load}, but {reason}")
        return load

    def _known_signal(self, signal: str | None) -> str:
        if signal is None:
            signal = _only_one(self._sensors, "signal", self.units)
        by_name = {sensor.name: column for column, sensor in self._sensors.items()}
        column = signal if signal in self.units else by_name.get(signal, signal.replace("-", "_"))
        if column not in self.units:
            raise InputError(f"the signal: {unknown_name(signal, 'linear signal', self.units)}")
        return column

    def response(self, hertz: Floats) -> Complexes:
        """Return the signal's complex amplitude for a source of amplitude 1, at each frequency."""
        pieces = np.array_split(2j * np.pi * hertz, 1 + len(hertz) // _AT_ONCE)
        try:
            return np.concatenate([self._at(s) for s in pieces])
        except np.linalg.LinAlgError:
            return np.full(len(hertz), np.nan, complex)

    def _at(self, s: Complexes) -> Complexes:
        domain = _Sampled(self, s) if self._loop else _Continuous(self, s)
        channels, laws = self._channels, 1 + len(self._laws)
        loaded = self._rows[self._loaded]

        def motion(coordinates: list[int], modal: Complexes = domain.x) -> Complexes:
            """Return the coordinates' motion under each load, with the axes (frequency, coordinate, load)."""
            return np.asarray((modal[:, None, :] * self._rows[coordinates]) @ loaded.T)

        def crossed(matrix: Floats) -> Floats:
            return np.pad(matrix, ((0, 0), (0, 1)))[:, self._loaded]

        charges = domain.mean[:, None, None] * motion(self._loaded[laws:]) + crossed(
            channels.cross_matrix(channels.shunts)
        )
        voltages = shunt_voltages(channels, domain.s, charges[:, :, laws:], charges[:, :, :laws])
        with_shunts = np.concatenate([np.broadcast_to(np.eye(laws), (len(s), laws, laws)), voltages], axis=1)
        equations = np.tile(np.eye(laws, dtype=complex), (len(s), 1, 1))
        for row, ((sensor, _), law) in enumerate(zip(self._pairs, self._laws, strict=True), 1):
            opposed = law.response(domain.z) * domain.delay
            equations[:, row] += opposed[:, None] * (motion([sensor.coordinate]) @ with_shunts)[:, 0]
        given = np.zeros((len(s), laws, 1), complex)
        given[:, 0, 0] = domain.source * (self._driven.gain * domain.chain(self._driven.chain) if self._driven else 1)
        loads = (with_shunts @ np.linalg.solve(equations, given))[:, :, 0]

        if self.signal in _TIP:
            return np.asarray(np.sum(motion([_TIP[self.signal][0]])[:, 0] * loads, axis=1))
        if self.signal in self._shunts:
            return np.asarray(-loads[:, laws + self._shunts[self.signal]] / domain.z)
        if sensor_ := self._sensors.get(self.signal):
            per_load = self._measured(sensor_, domain, partial(motion, [sensor_.coordinate]))
            per_load = per_load + crossed(channels.cross_matrix((sensor_,))) / domain.z[:, None]
            return np.asarray(sensor_.gain * domain.chain(sensor_.chain) * np.sum(per_load * loads, axis=1))
        actuator = self._actuators[self.signal.removeprefix("voltage_")]
        own = [self._driven == actuator, *(driven == actuator for _, driven in self._pairs)]
        effective = loads[:, :laws] @ np.array(own, float) / actuator.gain
        return np.asarray(effective / domain.chain(Actuator(creep=actuator.chain.creep)) / domain.z)

    def _measured(
        self, sensor: SensorChannel, domain: "_Continuous | _Sampled", motion: Callable[[Complexes], Complexes]
    ) -> Complexes:
        """Return the quantity that a sensor measures under each load, without its cross terms."""
        if sensor.derivative == POSITION:
            return motion(domain.x)[:, 0]
        velocity = motion(domain.v * self.modes.frequencies)[:, 0]
        if sensor.derivative != ACCELERATION:
            return velocity
        return np.asarray(velocity * domain.derivative[:, None] + np.equal(self._loaded, _BASE) / domain.z[:, None])


class _Continuous:
    """The factors of the continuous plant at the frequencies s. `_Sampled` describes each of them."""

    def __init__(self, path: _Path, s: Complexes) -> None:
        ratio = s[:, None] / path.modes.frequencies
        self.x = 1 / (1 + 2 * path.modes.damping * ratio + ratio**2)
        self.v = ratio * self.x
        self.s = self.derivative = s
        self.z = self.mean = self.delay = self.source = np.ones_like(s)

    def chain(self, table: Sensor | Actuator) -> Complexes:
        """Return the response of the linear parts of a signal chain."""
        s = self.s
        if isinstance(table, Sensor):
            return s / (s + 1 / table.leakage_time) if table.leakage_time else np.ones_like(s)
        lags = np.sum(1 / (1 + s[:, None] * creep_lags(table, 1.0)), axis=1)
        crept = 1 + (table.creep.per_decade if table.creep else 0.0) * lags
        return np.asarray(crept / (1 + s / (2 * np.pi * (table.bandwidth_hz or np.inf))))


class _Sampled:
    """The factors of the stepped plant at z = exp(s·Δt). A load is that of the tick which starts at the sample.

    x, v        each mode's state, for a load whose static displacement is 1
    mean        takes a sample to the mean of that sample and the next
    s           the variable of the midpoint rule, which steps the shunts
    derivative  takes a velocity to the mean acceleration in the tick before
    source      a sine that acts during a tick has the value that it reaches in the middle of the tick
    """

    def __init__(self, path: _Path, s: Complexes) -> None:
        assert path._loop is not None
        self._dt = dt = path._loop.time_step
        xx, xv, vv = INTEGRATORS[path._loop.integrator](path.modes.frequencies * dt, path.modes.damping)[:3]
        self.z = np.exp(s * dt)
        change = np.expm1(s * dt)[:, None]
        determinant = (change - xx) * (change - vv) + xv**2
        self.x = (xv**2 - xx * (change - vv)) / determinant
        self.v = xv * change / determinant
        self.mean = (self.z + 1) / 2
        self.s = change[:, 0] / self.mean / dt
        self.derivative = change[:, 0] / self.z / dt
        self.delay = self.z**-path._loop.delay_ticks
        self.source = np.exp(s * dt / 2)

    def chain(self, table: Sensor | Actuator) -> Complexes:
        return chain_response(table, self._dt, self.z)


def _only_one(channels: Collection[str], what: str, choices: Iterable[str]) -> str:
    """Return the default source or signal: that of the rig's actuator or sensor, if the rig has just one."""
    if len(channels) != 1:
        raise InputError(f"give a {what}; this rig has {', '.join(choices)}")
    return next(iter(channels))


def _checked(hertz: Sequence[float], nyquist_hz: float) -> Floats:
    try:
        frequencies = np.atleast_1d(np.array(hertz, float))
    except (TypeError, ValueError):
        raise InputError(f"the frequencies are {hertz!r:.60}; they must be numbers, in Hz") from None
    if frequencies.ndim > 1 or not 1 <= len(frequencies) <= MAX_FREQUENCIES:
        raise InputError(f"the frequencies must be one list of 1 to {MAX_FREQUENCIES} numbers")
    if (wrong := frequencies[~((frequencies >= 0) & (frequencies < 1e15))]).size:
        raise InputError(f"a frequency is {wrong[0]:g} Hz; it must be finite, and not negative")
    if frequencies.max() >= nyquist_hz:
        raise InputError(
            f"a frequency is {frequencies.max():g} Hz, but the closed loop's tick carries only frequencies below "
            f"{nyquist_hz:g} Hz; shorten loop.time_step"
        )
    return frequencies


def _resolving(path: _Path) -> Floats:
    """Return frequencies from a decade below the first mode to beyond the fifth, with more near each peak and dip."""
    natural = path.modes.frequencies[:_MODES_SHOWN] / (2 * np.pi)
    highest = min(1.3 * natural[-1] if len(natural) == _MODES_SHOWN else 3 * natural[-1], 0.999 * path.nyquist_hz)
    beside = np.outer(natural[natural < highest / 1.001], [0.9999, 1.0001]).ravel()
    hertz = np.union1d(np.geomspace(min(natural[0], highest) / 10, highest, _FIRST_POINTS), beside)
    values = path.response(hertz)
    for _ in range(_HALVINGS):
        coarse = np.flatnonzero(
            (np.abs(np.log(values[1:] / values[:-1])) > _LARGEST_STEP) & (np.diff(np.log(hertz)) > 3e-4)
        )
        if not coarse.size:
            break
        middles = np.sqrt(hertz[coarse] * hertz[coarse + 1])
        hertz, values = np.insert(hertz, coarse + 1, middles), np.insert(values, coarse + 1, path.response(middles))
    return hertz
