"""The closed loop as a linear system in discrete time, with the linear parts of its signal chain.

The gains of the sensors and the actuators cancel around the loop, so everything is in mechanical units. The beam turns
the actuators' loads into the motion y at each sensor. The electronics of each law turn y into the opposing load Θ.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.linalg

from hil.analysis.pairs import channel_pair
from hil.analysis.shunt_models import one_tick, shunt_voltages
from hil.config.chain import Actuator, Sensor
from hil.config.controller import Channel, Controller
from hil.config.run import Loop
from hil.config.schema import Config, require_loop
from hil.control.system import System, realise
from hil.numerics.arrays import Complexes, Floats
from hil.plant.actuator import amplifier_lag, creep_lags, lag_factors
from hil.plant.channels import Channels
from hil.plant.integrators import INTEGRATORS
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of
from hil.plant.sensor import leak

_TERMS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Hardware:
    """The parts of the loop other than the controller: the beam's modes, the channels and the timing."""

    frequencies: Floats
    damping: Floats
    channels: Channels
    coordinates: Floats
    """The matrix that takes the modal displacements x to each coordinate that a channel reads or loads."""
    loop: Loop


def hardware_of(config: Config, channels: Channels | None = None) -> Hardware:
    """Return the config's loop without its controller. If `channels` are given, they replace the config's channels."""
    modes = modes_of(config)
    channels = channels or channels_of(config)
    return Hardware(modes.frequencies, modes.damping, channels, channels.coordinates(modes), require_loop(config))


class _Law:
    """One law in discrete time. `triangle` is the Schur form of its matrix A, which makes `response` fast."""

    def __init__(self, channel: Channel, time_step: float, implicit: bool) -> None:
        self.system = system = realise(channel).balanced()
        self.k = channel.k
        self._dt = time_step
        self._implicit = implicit
        self.triangle = self._basis = system.A
        if system.order:
            self.triangle, self._basis = scipy.linalg.schur(self.system.A, "complex")

    def response(self, z: Complexes) -> Complexes:
        """Return the law's load Θ per unit of motion y at each z.

        The states are integrated by Crank-Nicolson. Their response at z therefore equals the continuous response at
        s = (2/Δt)(z − 1)/(z + 1).
        """
        law, dt = self.system, self._dt
        s = 2 / dt * (z - 1) / (z + 1)
        b = self._basis.conj().T @ law.b
        states = np.zeros((law.order, len(z)), complex)
        for row in reversed(range(law.order)):
            states[row] = (b[row] + self.triangle[row] @ states) / (s - self.triangle[row, row])
        held = self.k + s * (law.c @ self._basis @ states)
        if self._implicit:
            return np.asarray((z + 1) / 2 * held + law.d * (z - 1) / dt)
        return np.asarray(held + law.d * (1 - 1 / z) / dt)


def law_stiffness(channel: Channel, time_step: float, implicit: bool, z: Complexes) -> Complexes:
    """Return the discrete law's load Θ per unit of motion y at each z, without any signal chain."""
    return _Law(channel, time_step, implicit).response(z)


class Electronics:
    """The path from a sensor to an actuator: the charge amplifier's leak, the law, the amplifier's lag, and creep."""

    def __init__(self, sensor: Sensor, law: _Law, actuator: Actuator, time_step: float) -> None:
        self._law = law
        self._dt = time_step
        self._chain = _chain_systems(sensor, time_step) + _chain_systems(actuator, time_step)

    def poles(self) -> Complexes:
        """Return the poles, in z, of the law and of the signal chain."""
        half = np.diag(self._law.triangle) * self._dt / 2
        return np.concatenate([(1 + half) / (1 - half), *(np.diag(part.A) for part in self._chain)], dtype=complex)

    def response(self, z: Complexes) -> Complexes:
        """Return the load Θ per unit of motion y at each z."""
        return _through(self._chain, z, self._law.response(z))

    def sampled_system(self) -> System:
        """Return the path from the sensor to the actuator as one discrete-time system, under sampled coupling.

        The system's state starts with the law's state ζ and the sensed motion y, both from the previous tick.
        """
        law, dt, n = self._law.system, self._dt, self._law.system.order
        R = np.linalg.inv(np.eye(n) - dt / 2 * law.A)
        A = np.vstack([np.column_stack([2 * R - np.eye(n), -R @ law.b]), np.zeros(n + 1)])
        b = np.append(R @ law.b, 1.0)
        c = np.append(law.c, 0.0)
        sampled = System(A, b, c @ A - law.d / dt * np.eye(n + 1)[n], self._law.k + float(c @ b) + law.d / dt)
        return reduce(_in_series, self._chain, sampled)


def chain_response(table: Sensor | Actuator, time_step: float, z: Complexes) -> Complexes:
    """Return the response, at each z, of the linear parts of one sensor's or actuator's signal chain."""
    return _through(_chain_systems(table, time_step), z, np.ones_like(z))


def _chain_systems(table: Sensor | Actuator, time_step: float) -> list[System]:
    if isinstance(table, Sensor):
        kept, passed = leak(table, time_step)
        leaking = System(np.array([[kept]]), np.array([kept - 1]), np.array([passed]), passed)
        return [leaking] if table.leakage_time else []
    parts = [_lags(np.array([amplifier_lag(table, time_step)]), 0.0, 1.0)] if table.bandwidth_hz else []
    return [*parts, _lags(creep_lags(table, time_step), 1.0, table.creep.per_decade)] if table.creep else parts


def _through(parts: list[System], z: Complexes, gain: Complexes) -> Complexes:
    """Multiply `gain` by the response of each part. The matrix A of every part is diagonal."""
    for part in parts:
        gain = gain * (part.d + np.sum(part.b * part.c / (z[:, None] - np.diag(part.A)), axis=1))
    return np.asarray(gain)


def _lags(lags: Floats, direct: float, weight: float) -> System:
    """Return the system whose output is direct·input + weight·Σ (each lag's output, averaged over a tick)."""
    decay, mean = lag_factors(lags)
    return System(np.diag(decay), 1 - decay, weight * mean, direct + weight * float(np.sum(1 - mean)))


def _in_series(first: System, second: System) -> System:
    A = np.block([[first.A, np.zeros((first.order, second.order))], [np.outer(second.b, first.c), second.A]])
    b = np.concatenate([first.b, second.b * first.d])
    c = np.concatenate([second.d * first.c, second.c])
    return System(A, b, c, first.d * second.d)


class LinearLoop:
    """The beam, its shunts and the electronics of each driven law, closed into one loop in discrete time.

    Each law reads the sensor and drives the actuator that have its name. The two need not be at the same place.
    """

    def __init__(self, hardware: Hardware, controller: Controller, time_step: float) -> None:
        self.time_step = time_step
        self.electronics = []
        pairs = [channel_pair(hardware.channels, name) for name in controller.driven]
        for (sensor, actuator), channel in zip(pairs, controller.driven.values(), strict=True):
            law = _Law(channel, time_step, hardware.loop.coupling == "implicit")
            self.electronics.append(Electronics(sensor.chain, law, actuator.chain, time_step))
        self._channels, self._rows = hardware.channels, hardware.coordinates
        shunted = [shunt.coordinate for shunt in hardware.channels.shunts]
        self._loaded = [actuator.coordinate for _, actuator in pairs]
        self._sensor_rows = self._rows[[sensor.coordinate for sensor, _ in pairs] + shunted]
        self._actuator_rows = self._rows[self._loaded + shunted]
        self._increments = INTEGRATORS[hardware.loop.integrator](hardware.frequencies * time_step, hardware.damping)[:3]
        xx, xv, vv = self._increments
        spread = np.sqrt(((xx - vv) / 2 - xv) * ((xx - vv) / 2 + xv) + 0j)
        self._shifted_poles = (xx + vv) / 2 + spread, (xx + vv) / 2 - spread  # each mode's two poles, minus 1

    def mode_poles(self) -> tuple[Complexes, Floats]:
        """Return the beam's poles in the upper half of the z-plane, and an upper bound on each pole's residue.

        The residues are those of the transfer function from the actuators' loads to the sensed motion y. Shunts
        move the poles. The bound is then infinite, so that every pole is treated as one that matters.
        """
        if self._channels.shunts:
            moved = scipy.linalg.eigvals(self._one_tick()[0], overwrite_a=True)
            return moved[moved.imag >= 0], np.full(np.sum(moved.imag >= 0), 1e200)
        poles = np.concatenate(self._shifted_poles)
        partners = np.concatenate(self._shifted_poles[::-1])
        coupling = np.linalg.norm(self._sensor_rows, axis=0) * np.linalg.norm(self._actuator_rows, axis=0)
        xx, xv, vv = np.tile(self._increments, 2)
        residues = np.tile(coupling, 2) * np.abs(xx * (vv - poles) + xv**2) / np.maximum(abs(poles - partners), 1e-14)
        return 1 + poles[poles.imag >= 0], residues[poles.imag >= 0]

    def gain(self, z: Complexes) -> Complexes:
        """Return the loop gain without delay. For each z, it is a square matrix with one row for each driven law."""
        xx, xv, vv = self._increments
        first, second = self._shifted_poles
        size, laws = len(self._sensor_rows), len(self.electronics)
        products = (self._sensor_rows[:, None] * self._actuator_rows[None]).reshape(size * size, -1).T
        weights = np.hstack([(xx * vv + xv**2)[:, None] * products, -xx[:, None] * products]).astype(complex)
        pieces = np.array_split(z[:, None] - 1, 1 + len(z) * len(xx) // _TERMS_AT_ONCE)
        sums = np.concatenate([1 / ((w - first) * (w - second)) @ weights for w in pieces]).reshape(-1, 2, size, size)
        beam = sums[:, 0] + (z - 1)[:, None, None] * sums[:, 1]
        if size > laws:  # a shunt's circuit is solved at the middle of the tick
            charges = ((z + 1) / 2)[:, None, None] * beam[:, laws:]
            s = 2 / self.time_step * (z - 1) / (z + 1)
            voltages = shunt_voltages(self._channels, s, charges[:, :, laws:], charges[:, :, :laws])
            beam = beam[:, :laws, :laws] + beam[:, :laws, laws:] @ voltages
        return np.asarray(np.column_stack([part.response(z) for part in self.electronics])[:, :, None] * beam)

    def order(self, delay: int) -> int:
        """Return the number of states of the closed loop, with a delay of `delay` ticks."""
        plant = 2 * len(self._increments[0]) + 2 * len(self._channels.shunts)
        return plant + sum(len(part.poles()) + 1 + delay for part in self.electronics)

    def _one_tick(self) -> tuple[Floats, Floats]:
        return one_tick(self._channels, self._rows, self._increments, self.time_step)

    def sampled_poles(self, delay: int) -> Complexes:
        """Return every pole, in z, of the closed loop under sampled coupling, with a delay of `delay` ticks."""
        count = len(self._increments[0])
        delay_line = System(np.eye(delay, k=-1), np.eye(1, delay)[0], np.eye(1, delay, delay - 1)[0], float(delay == 0))
        systems = [_in_series(part.sampled_system(), delay_line) for part in self.electronics]
        plant, loads = self._one_tick()
        matrix = scipy.linalg.block_diag(plant, *(system.A for system in systems))
        first = len(plant)
        for system, sensor_row, loaded in zip(systems, self._sensor_rows, self._loaded, strict=False):
            own = slice(first, first + system.order)
            matrix[: len(plant), :count] -= system.d * np.outer(loads[:, loaded], sensor_row)
            matrix[: len(plant), own] = -np.outer(loads[:, loaded], system.c)
            matrix[own, :count] = np.outer(system.b, sensor_row)
            first = own.stop
        return np.asarray(scipy.linalg.eigvals(matrix, overwrite_a=True))
