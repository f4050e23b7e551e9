"""One tick of a rig, written apart from the product. Only the modes and the channels' weights come from `hil`."""

import math

import numpy as np
import scipy.linalg
import scipy.signal

from hil.config.schema import build_config
from hil.plant.channels import ACCELERATION, VELOCITY
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of


def rig_of(data):
    """Return the config of the rig alone, without its feedback blocks."""
    return build_config({key: value for key, value in data.items() if key != "feedback"}, {}, "rig")


def mode_transitions(modes, time_step, integrator):
    """Return each mode's 2×2 matrix for one tick of ė = ω·v and v̇ = −ω·e − 2ζω·v."""
    rates = np.array([[[0, w], [-w, -2 * z * w]] for w, z in zip(modes.frequencies, modes.damping, strict=True)])
    if integrator == "exponential":
        return scipy.linalg.expm(rates * time_step)
    return np.linalg.solve(np.eye(2) - rates * time_step / 2, np.eye(2) + rates * time_step / 2)


def lagged(state, target, ticks):
    """Return the last value and the mean, over one tick, of a lag whose time constant is `ticks`."""
    return target + (state - target) * math.exp(-1 / ticks), target - (state - target) * ticks * math.expm1(-1 / ticks)


class Plant:
    """One tick of a rig: the state s becomes A·s + B·volts, and the readings are C·s.

    The mean voltages on the electrodes during that tick are E·s + F·volts. Limits are left out of these matrices.
    """

    def __init__(self, data):
        config = rig_of(data)
        self.time_step = config.loop.time_step
        self.modes = modes_of(config)
        self.channels = channels = channels_of(config)
        self.sensors = [sensor.name for sensor in channels.sensors]
        self.actuators = [actuator.name for actuator in channels.actuators]
        self.limits = np.array([actuator.chain.limit or np.inf for actuator in channels.actuators])
        self._weights = channels.coordinates(self.modes)
        self.transitions = mode_transitions(self.modes, self.time_step, config.loop.integrator)

        sizes = self._state_sizes()
        ends = np.cumsum(list(sizes.values()))
        self._places = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
        # A tick is linear, so a tick from each column of the identity gives a column of its matrices.
        order = ends[-1]
        identity = np.eye(order + len(self.actuators))
        after, voltages = self._tick({name: identity[at] for name, at in self._places.items()}, identity[order:])
        self.A, self.B = np.hsplit(np.vstack([after[name] for name in sizes]), [order])
        self.E, self.F = np.hsplit(voltages, [order])
        self.C = np.eye(order)[self._places["readings"]]
        self.start = self._released(config.initial.tip_deflection)

    def _state_sizes(self):
        channels, count = self.channels, len(self.modes.frequencies)
        sizes = {"x": count, "v": count, "shunt voltages": len(channels.shunts), "currents": len(channels.shunts)}
        for actuator in channels.actuators:
            sizes["amplifier", actuator.name] = 1 if actuator.chain.bandwidth_hz else 0
            sizes["creep", actuator.name] = actuator.chain.creep.decades if actuator.chain.creep else 0
        return sizes | {"measured": len(channels.sensors), "readings": len(channels.sensors)}

    def _released(self, tip_deflection):
        """Return the state of a beam that is bent and at rest. A leaky sensor has lost nothing yet."""
        state = np.zeros((len(self.A), 1))
        x = state[self._places["x"]] = self.modes.static_bend(tip_deflection)[:, None]
        measured = self._measure(x, 0 * x, 0 * x, np.zeros((len(self._weights), 1)))
        state[self._places["measured"]] = state[self._places["readings"]] = measured
        return state

    def _tick(self, before, volts):
        """Return the parts of the state after one tick, and the voltages on the electrodes."""
        after = dict(before)
        loads, voltages = np.zeros((len(self._weights), volts.shape[1])), []
        for actuator, command in zip(self.channels.actuators, volts, strict=True):
            voltage, effective = self._amplify(actuator, command, before, after)
            voltages.append(voltage)
            loads[actuator.coordinate] += actuator.gain * effective
        if self.channels.shunts:
            loads[[shunt.coordinate for shunt in self.channels.shunts]] = self._solve_shunts(loads, before, after)
        after["x"], after["v"] = self._move(before["x"], before["v"], loads)
        after["measured"] = self._measure(after["x"], after["v"], before["v"], loads)
        after["readings"] = after["measured"].copy()
        for index, sensor in enumerate(self.channels.sensors):
            if sensor.chain.leakage_time:  # the reading lags behind τ times the rate of the measured quantity
                ticks = sensor.chain.leakage_time / self.time_step
                change = after["measured"][index] - before["measured"][index]
                after["readings"][index] = lagged(before["readings"][index], ticks * change, ticks)[0]
        return after, np.array(voltages)

    def _amplify(self, actuator, command, before, after):
        """Advance an actuator's lags. Return the voltage on its electrode, and the voltage that loads the beam."""
        chain, voltage = actuator.chain, command
        if chain.bandwidth_hz:
            ticks = 1 / (2 * np.pi * chain.bandwidth_hz * self.time_step)
            after["amplifier", actuator.name], (voltage,) = lagged(before["amplifier", actuator.name], command, ticks)
        if not chain.creep:
            return voltage, voltage
        first = chain.creep.onset * math.exp(np.euler_gamma) * math.sqrt(10) / self.time_step
        lags = [lagged(state, voltage, first * 10**n) for n, state in enumerate(before["creep", actuator.name])]
        after["creep", actuator.name] = np.array([last for last, _ in lags])
        return voltage, voltage + chain.creep.per_decade * sum(mean for _, mean in lags)

    def _move(self, x, v, loads):
        """Return x and v after one tick under constant loads on the coordinates."""
        static = self._weights.T @ loads
        (xx, xv), (vx, vv) = self.transitions.transpose(1, 2, 0)[..., None]
        return static + xx * (x - static) + xv * v, vx * (x - static) + vv * v

    def _solve_shunts(self, loads, before, after):
        """Advance the shunts by the midpoint rule, and return their mean voltages V.

        A port holds the charge q = y + C·w, where w = V + κ and the actuators cause κ. The circuit obeys
        V = −R·ī − L·Δi/Δt, with Δq = ī·Δt and Δi = 2(ī − i). The unknowns are V and the mean current ī.
        """
        shunts, capacitance, dt = self.channels.shunts, self.channels.shunt_capacitance, self.time_step
        own = [shunt.coordinate for shunt in shunts]
        R, L = np.diag([shunt.resistance for shunt in shunts]), np.diag([shunt.inductance for shunt in shunts])
        w, current = before["shunt voltages"], before["currents"]
        kappa = np.linalg.solve(capacitance, self.channels.cross_matrix(shunts) @ loads)
        unshunted = self._weights[own] @ (self._move(before["x"], before["v"], loads)[0] - before["x"])
        per_volt = self._weights[own] @ self._move(0, 0, np.eye(len(loads))[:, own])[0]
        impedance, admittance = R + 2 * L / dt, (per_volt + 2 * capacitance) / dt
        source = (unshunted + 2 * capacitance @ (kappa - w)) / dt  # ī = source + admittance·V
        V = np.linalg.solve(np.eye(len(own)) + impedance @ admittance, 2 * L @ current / dt - impedance @ source)
        after["shunt voltages"] = 2 * (V + kappa) - w
        after["currents"] = (L > 0) @ (2 * (source + admittance @ V) - current)  # a resistor remembers no current
        return V

    def _measure(self, x, v, earlier_v, loads):
        """Return each sensor's quantity times its gain. The cross terms act with the loads of the last tick."""
        omega = self.modes.frequencies[:, None]
        motions = {VELOCITY: omega * v, ACCELERATION: omega * (v - earlier_v) / self.time_step}
        direct = self.channels.cross_matrix(self.channels.sensors) @ loads
        return np.array(
            [
                sensor.gain * (self._weights[sensor.coordinate] @ motions.get(sensor.derivative, x) + crossed)
                for sensor, crossed in zip(self.channels.sensors, direct, strict=True)
            ]
        )
