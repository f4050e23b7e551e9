"""The loop from tick to tick, with the linear parts of its signal chain.

The piezo gains cancel around the loop, so all is in mechanical units: the beam takes a load to a motion y, and
each driven channel's electronics take y to the opposing load Θ.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.linalg

from hil.config.chain import Actuators, Sensors
from hil.config.controller import CHANNELS, Channel, Controller
from hil.config.run import Loop
from hil.config.schema import Config, require_beam, require_loop
from hil.control.system import System, balancing_scale, realise
from hil.numerics.arrays import Complexes, Floats
from hil.plant.actuator import amplifier_lag, creep_lags, lag_factors
from hil.plant.integrators import INTEGRATORS
from hil.plant.modes import solve_modes
from hil.plant.sensor import leak

_TERMS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Hardware:
    """All of the loop but its controller."""

    frequencies: Floats
    damping: Floats
    port: Floats
    sensors: Sensors
    actuators: Actuators
    loop: Loop


def hardware_of(config: Config) -> Hardware:
    modes = solve_modes(require_beam(config), config.tip)
    return Hardware(modes.frequencies, modes.damping, modes.port, config.sensor, config.actuator, require_loop(config))


class _Law:
    def __init__(self, channel: Channel, time_step: float, implicit: bool) -> None:
        system = realise(channel)
        self.system, self.k = system.scaled(balancing_scale(system)), channel.k
        self._dt, self._implicit = time_step, implicit
        self.triangle = self._basis = system.A
        if system.order:
            self.triangle, self._basis = scipy.linalg.schur(self.system.A, "complex")

    def response(self, z: Complexes) -> Complexes:
        """Θ/y. The law's states follow Crank-Nicolson, so they answer as they would at the bilinear s."""
        s, law, dt = 2 / self._dt * (z - 1) / (z + 1), self.system, self._dt
        states, b = np.zeros((law.order, len(z)), complex), self._basis.conj().T @ law.b
        for row in reversed(range(law.order)):
            states[row] = (b[row] + self.triangle[row] @ states) / (s - self.triangle[row, row])
        held = self.k + s * (law.c @ self._basis @ states)
        return np.asarray(
            (z + 1) / 2 * held + law.d * (z - 1) / dt if self._implicit else held + law.d * (1 - 1 / z) / dt
        )


def law_stiffness(channel: Channel, time_step: float, implicit: bool, z: Complexes) -> Complexes:
    """Θ/y of the discrete law alone."""
    return _Law(channel, time_step, implicit).response(z)


class Electronics:
    """One channel: the charge amplifier's leak, the law, the power amplifier's lag, and creep."""

    def __init__(self, hardware: Hardware, name: str, channel: Channel, time_step: float) -> None:
        actuator = getattr(hardware.actuators, name)
        self._law, self._dt = _Law(channel, time_step, hardware.loop.coupling == "implicit"), time_step
        self._chain = []
        if getattr(hardware.sensors, name).leakage_time:
            kept, passed = leak(getattr(hardware.sensors, name), time_step)
            self._chain.append(System(np.array([[kept]]), np.array([kept - 1]), np.array([passed]), passed))
        if actuator.bandwidth_hz:
            self._chain.append(_lags(np.array([amplifier_lag(actuator, time_step)]), 0.0, 1.0))
        if actuator.creep:
            self._chain.append(_lags(creep_lags(actuator, time_step), 1.0, actuator.creep.per_decade))

    def poles(self) -> Complexes:
        half = np.diag(self._law.triangle) * self._dt / 2
        return np.concatenate([(1 + half) / (1 - half), *(np.diag(part.A) for part in self._chain)], dtype=complex)

    def response(self, z: Complexes) -> Complexes:
        """Θ/y."""
        gain = self._law.response(z)
        for part in self._chain:
            gain = gain * (part.d + np.sum(part.b * part.c / (z[:, None] - np.diag(part.A)), axis=1))
        return np.asarray(gain)

    def sampled_system(self) -> System:
        """In discrete time. The law's state is its ζ and y of the tick before."""
        law, dt, n = self._law.system, self._dt, self._law.system.order
        R = np.linalg.inv(np.eye(n) - dt / 2 * law.A)
        A = np.vstack([np.column_stack([2 * R - np.eye(n), -R @ law.b]), np.zeros(n + 1)])
        b, c = np.append(R @ law.b, 1.0), np.append(law.c, 0.0)
        sampled = System(A, b, c @ A - law.d / dt * np.eye(n + 1)[n], self._law.k + float(c @ b) + law.d / dt)
        return reduce(_in_series, self._chain, sampled)


def _lags(lags: Floats, direct: float, weight: float) -> System:
    """direct·input + weight·Σ (the mean over a tick of each lag's output)."""
    decay, mean = lag_factors(lags)
    return System(np.diag(decay), 1 - decay, weight * mean, direct + weight * float(np.sum(1 - mean)))


def _in_series(first: System, second: System) -> System:
    A = np.block([[first.A, np.zeros((first.order, second.order))], [np.outer(second.b, first.c), second.A]])
    b, c = np.concatenate([first.b, second.b * first.d]), np.concatenate([second.d * first.c, second.c])
    return System(A, b, c, first.d * second.d)


class LinearLoop:
    def __init__(self, hardware: Hardware, controller: Controller, time_step: float) -> None:
        self.time_step = time_step
        self.electronics = [Electronics(hardware, *item, time_step) for item in controller.driven.items()]
        self._port = hardware.port[[CHANNELS.index(name) for name in controller.driven]]
        increments = INTEGRATORS[hardware.loop.integrator](hardware.frequencies * time_step, hardware.damping)
        self._xx, self._xv, self._vv = xx, xv, vv = increments[:3]
        spread = np.sqrt(((xx - vv) / 2 - xv) * ((xx - vv) / 2 + xv) + 0j)
        self._shifted_poles = (xx + vv) / 2 + spread, (xx + vv) / 2 - spread  # less 1

    def mode_poles(self) -> tuple[Complexes, Floats]:
        """The poles of the modes with no negative frequency, and a bound on the residue of each in y/load."""
        poles, other = np.concatenate(self._shifted_poles), np.concatenate(self._shifted_poles[::-1])
        xx, xv, vv, size = (np.tile(part, 2) for part in (self._xx, self._xv, self._vv, np.sum(self._port**2, axis=0)))
        residues = size * np.abs(xx * (vv - poles) + xv**2) / np.maximum(np.abs(poles - other), 1e-14)
        return 1 + poles[poles.imag >= 0], residues[poles.imag >= 0]

    def gain(self, z: Complexes) -> Complexes:
        """The loop gain with no delay: a square matrix over the driven channels for each z."""
        xx, xv, vv, (first, second), size = self._xx, self._xv, self._vv, self._shifted_poles, len(self._port)
        products = (self._port[:, None] * self._port[None]).reshape(size * size, -1).T
        weights = np.hstack([(xx * vv + xv**2)[:, None] * products, -xx[:, None] * products]).astype(complex)
        pieces = np.array_split(z[:, None] - 1, 1 + len(z) * len(xx) // _TERMS_AT_ONCE)
        sums = np.concatenate([1 / ((w - first) * (w - second)) @ weights for w in pieces]).reshape(-1, 2, size, size)
        beam = sums[:, 0] + (z - 1)[:, None, None] * sums[:, 1]
        return np.asarray(np.column_stack([part.response(z) for part in self.electronics])[:, :, None] * beam)

    def order(self, delay: int) -> int:
        return 2 * len(self._xx) + sum(len(part.poles()) + 1 + delay for part in self.electronics)

    def sampled_poles(self, delay: int) -> Complexes:
        """Every pole of the closed loop under sampled coupling."""
        xx, xv, vv, count = self._xx, self._xv, self._vv, len(self._xx)
        line = System(np.eye(delay, k=-1), np.eye(1, delay)[0], np.eye(1, delay, delay - 1)[0], float(delay == 0))
        systems = [_in_series(part.sampled_system(), line) for part in self.electronics]
        beam = np.block([[np.diag(1 + xx), np.diag(xv)], [np.diag(-xv), np.diag(1 + vv)]])
        matrix, first = scipy.linalg.block_diag(beam, *(system.A for system in systems)), 2 * count
        for system, port in zip(systems, self._port, strict=True):
            own, opposed = slice(first, first + system.order), np.concatenate([xx * port, -xv * port])
            matrix[: 2 * count, :count] += system.d * np.outer(opposed, port)
            matrix[: 2 * count, own], matrix[own, :count] = np.outer(opposed, system.c), np.outer(system.b, port)
            first = own.stop
        return np.asarray(scipy.linalg.eigvals(matrix, overwrite_a=True))
