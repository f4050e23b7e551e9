"""The poles, the trace and the margins of a sampled loop, from the plain data of its config.

Only the beam's modes and the channels' weights come from `hil`. The tick, the signal chain, the shunts and the
feedback blocks are written again here, with SciPy and python-control.
"""

import math
from collections import deque
from functools import reduce
from typing import NamedTuple

import control
import numpy as np
import scipy.linalg
import scipy.signal

from hil.config.schema import build_config
from hil.plant.channels import ACCELERATION, VELOCITY
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of

MARGINAL = 1e-11
"""A pole is on the unit circle if it grows or decays by less than this in a tick. docs/analyses.md allows as much."""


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


def from_polynomials(numerator, denominator):
    """Return A, B, C and D of a transfer function whose coefficients are in descending powers."""
    numerator, denominator = (np.trim_zeros(np.array(one, float), "f") for one in (numerator, denominator))
    order = len(denominator) - 1
    numerator = np.pad(numerator, (order + 1 - len(numerator), 0)) / denominator[0]
    if not order:
        return static_gain([numerator])
    # SciPy's tf2ss drops leading coefficients below 1e-14, which a small gain may have.
    A = scipy.linalg.companion(denominator)
    return A, np.eye(order, 1), numerator[None, 1:] + numerator[0] * A[:1], numerator[None, :1]


def static_gain(D):
    D = np.array(D, float)
    return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D


def in_series(first, second):
    (A, B, C, D), (a, b, c, d) = first, second
    return np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]]), np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D


def in_parallel(systems):
    A, B, C, D = zip(*systems, strict=True)
    return scipy.linalg.block_diag(*A), np.vstack(B), np.hstack(C), sum(D)


def balanced(A, B, C, D):
    """Return the system with its states scaled so that the rows and the columns of A have like sizes."""
    if not len(A):
        return A, B, C, D
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=True, permute=False)
    return A, B / scale[:, None], C * scale, D


def rewired(system, inputs, outputs, input_count, output_count):
    """Return the system with its inputs and outputs at these indices of longer lists."""
    A, B, C, D = system
    gather, scatter = np.eye(input_count)[inputs], np.eye(output_count)[:, outputs]
    return A, B @ gather, scatter @ C, scatter @ D @ gather


def named_kind(keys):
    """Return A, B, C and D of a named kind's K(s). The input of a PID law is the reading minus the setpoint."""
    if keys["kind"] == "pid":
        terms = [([-keys.get("kp", 0)], [1])]
        if keys.get("ki"):
            terms.append(([-keys["ki"]], [1, 0]))
        if keys.get("kd"):
            terms.append(([-keys["kd"], 0], [1 / (2 * np.pi * keys["filter_hz"]), 1]))
        return in_parallel([from_polynomials(*term) for term in terms])
    gain, omega = keys["gain"], 2 * np.pi * keys["frequency_hz"]
    if keys["kind"] == "irc":
        return from_polynomials([gain * omega], [1, omega])
    numerator = {"ppf": [gain * omega**2], "resonant": [-gain, 0, 0]}[keys["kind"]]
    return from_polynomials(numerator, [1, 2 * keys["damping_ratio"] * omega, omega**2])


def realised(keys):
    """Return A, B, C and D of a block as it is written, in s or in z."""
    inputs, outputs = len(keys["sensors"]), len(keys["actuators"])
    if "kind" in keys:
        return named_kind(keys)
    if "sos" in keys:
        return reduce(in_series, [from_polynomials(row[:3], row[3:]) for row in keys["sos"]])
    if "poles" in keys:
        zeros, poles = ([complex(*np.atleast_1d(root)) for root in keys[name]] for name in ("zeros", "poles"))
        return from_polynomials(*map(np.atleast_1d, (keys["gain"] * np.poly(zeros).real, np.poly(poles).real)))
    if "numerator" in keys:
        top, bottom = keys["numerator"], keys["denominator"]
        if not isinstance(top[0], list):
            return from_polynomials(top, bottom)
        entries = np.ndindex(outputs, inputs)
        return in_parallel(
            [rewired(from_polynomials(top[i][j], bottom[i][j]), [j], [i], inputs, outputs) for i, j in entries]
        )
    if "A" in keys:
        return *(np.array(keys[name], float) for name in "ABC"), np.array(keys.get("D", np.zeros((outputs, inputs))))
    return static_gain(keys["D"])


class Block(NamedTuple):
    """A discrete block that takes all the rig's readings, less `setpoint`, and gives all its voltages."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    period: int
    """The number of ticks from one sample to the next."""
    setpoint: float


def block_of(keys, plant):
    """Return a block as it runs on this plant."""
    period = round(keys.get("time_step", plant.time_step) / plant.time_step)
    system = realised(keys)
    if len(system[0]) and ("kind" in keys or "time_step" not in keys):
        system = scipy.signal.cont2discrete(balanced(*system), period * plant.time_step, "bilinear")[:4]
    inputs = [plant.sensors.index(name) for name in keys["sensors"]]
    outputs = [plant.actuators.index(name) for name in keys["actuators"]]
    system = rewired(system, inputs, outputs, len(plant.sensors), len(plant.actuators))
    return Block(*system, period=period, setpoint=keys.get("setpoint", 0.0))


class Stepper:
    """The blocks as they run from tick 0 on. Each array has a column for each of several runs."""

    def __init__(self, blocks, states=None):
        self.blocks = blocks
        self.states = states or [np.zeros((len(block.A), 1)) for block in blocks]
        self._held = [None] * len(blocks)
        self._tick = 0

    def step(self, readings):
        """Take this tick's readings, and return the sum of the blocks' volts, before any delay."""
        for index, (A, B, C, D, period, setpoint) in enumerate(self.blocks):
            if self._tick % period == 0:
                x, y = self.states[index], readings - setpoint
                self._held[index] = C @ x + D @ y
                self.states[index] = A @ x + B @ y
        self._tick += 1
        return sum(self._held)


class Loop:
    """A rig under its feedback blocks."""

    def __init__(self, data, plant=None):
        self.plant = plant or Plant(data)
        self.blocks = [block_of(keys, self.plant) for keys in data["feedback"].values()]
        self.delay = data["loop"].get("delay_ticks", 0)
        self.periods = {block.period for block in self.blocks}
        self.frame = math.lcm(*self.periods)

    @property
    def is_single(self):
        """Whether the loop has one actuator and one period, so that it has one loop gain."""
        return len(self.plant.actuators) == len(self.periods) == 1

    def frame_matrix(self, gain=1.0, delay=None):
        """Return the matrix that advances the loop by one frame, with its volts multiplied by `gain`.

        Every block samples at the start of a frame, so the held volts are not a part of the state.
        """
        plant, delay = self.plant, self.delay if delay is None else delay
        sizes = [len(plant.A), *[len(plant.actuators)] * delay, *(len(block.A) for block in self.blocks)]
        state, *rest = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        waiting = deque(rest[:delay])
        stepper = Stepper([block._replace(setpoint=0.0) for block in self.blocks], rest[delay:])
        for _ in range(self.frame):
            waiting.append(gain * stepper.step(plant.C @ state))
            state = plant.A @ state + plant.B @ waiting.popleft()
        return np.vstack([state, *waiting, *stepper.states])

    def growth_rate(self, gain=1.0, delay=None):
        """Return the growth rate of the worst pole, in 1/s."""
        radius = abs(np.linalg.eigvals(self.frame_matrix(gain, delay))).max()
        return math.log(radius) / (self.frame * self.plant.time_step)

    def max_delay_ticks(self, most):
        """Return the largest stable delay, counting up from the configured delay and stopping at `most`."""
        unstable = (delay for delay in range(self.delay, most + 1) if self.growth_rate(delay=delay) > 0)
        return next(unstable, most + 1) - 1

    def trace(self, ticks):
        """Return the columns of a run. A row has a tick's readings, and the voltages of the tick before it.

        An amplifier's limit acts here, but a PID law has no anti-windup.
        """
        plant, stepper = self.plant, Stepper(self.blocks)
        state, at_rest = plant.start, np.zeros((len(plant.actuators), 1))
        waiting = deque([at_rest] * self.delay)
        rows = [np.vstack([plant.C @ state, at_rest])]
        for _ in range(ticks):
            waiting.append(stepper.step(plant.C @ state))
            volts = np.clip(waiting.popleft(), -plant.limits[:, None], plant.limits[:, None])
            voltages = plant.E @ state + plant.F @ volts
            state = plant.A @ state + plant.B @ volts
            rows.append(np.vstack([plant.C @ state, voltages]))
        names = [f"reading_{name}" for name in plant.sensors] + [f"voltage_{name}" for name in plant.actuators]
        return dict(zip(names, np.hstack(rows), strict=True))

    def loop_gain(self):
        """Return L = −K·P of a single loop, with its delay, as a python-control system at the blocks' rate."""
        assert self.is_single
        plant, period = self.plant, self.frame
        delay = from_polynomials([1], [1] + [0] * self.delay)
        A, B, C, D = in_series(delay, (plant.A, plant.B, plant.C, np.zeros((len(plant.C), 1))))
        held = sum(np.linalg.matrix_power(A, power) for power in range(period)) @ B
        P = control.ss(np.linalg.matrix_power(A, period), held, C, D, period * plant.time_step)
        return -control.ss(*in_parallel([block[:4] for block in self.blocks]), P.dt) * P


def response_of(system):
    """Return a function that gives a discrete SISO system's response at z = exp(i·angle), for many angles at once."""
    # The readings range from nanocoulombs to kilovolts, so B and C are balanced together with A.
    whole = scipy.linalg.lapack.dgebal(np.block([[system.A, system.B], [system.C, system.D]]), scale=True)[0]
    (A, B), (C, D) = (np.hsplit(rows, [-1]) for rows in np.vsplit(whole, [-1]))
    T, Q = scipy.linalg.schur(A, output="complex")
    b, c = Q.conj().T @ B[:, 0], C[0] @ Q

    def response(angles):
        z = np.exp(1j * angles)
        x = np.zeros((len(T), len(z)), complex)
        for row in reversed(range(len(T))):
            x[row] = (b[row] + T[row, row + 1 :] @ x[row + 1 :]) / (z - T[row, row])
        return c @ x + D[0, 0]

    return response


_EDGE = 1e-9  # how near to 0 Hz and to the Nyquist frequency the grid goes, in radians for each sample
_NEGLIGIBLE = 1e-5  # a loop gain below this, or above its inverse, gives a gain margin beyond 100 dB


def resolved_response(L):
    """Return angles from 0 to π and the response of L at them, so close that a spline can join them.

    The grid starts around each pole, with the loop open and closed. An interval is then halved while the response
    changes across it by more than 5% of its distance from 0 or from −1.
    """
    response = response_of(L)
    poles = np.concatenate([L.poles(), control.feedback(L).poles()])
    poles = poles[(abs(poles) > 0.9) & (poles.imag >= 0)]
    around = np.angle(poles)[:, None] + np.outer(1 - abs(poles), [-9, -3, -1, -0.3, 0.3, 1, 3, 9])
    ends = np.geomspace(_EDGE, 0.01, 30)
    angles = np.concatenate([np.linspace(0.02, np.pi - 0.02, 300), ends, np.pi - ends, around.ravel()])
    angles = np.unique(np.clip(angles, _EDGE, np.pi - _EDGE).round(10))
    values = response(angles)
    while True:
        room = np.minimum(np.maximum(abs(values), _NEGLIGIBLE), abs(1 + values))
        coarse = (abs(np.diff(values)) > 0.05 * np.minimum(room[1:], room[:-1])) & (np.diff(angles) > 1e-12)
        after = np.flatnonzero(coarse) + 1
        if not len(after):
            return angles, values
        middles = (angles[after - 1] + angles[after]) / 2
        angles, values = np.insert(angles, after, middles), np.insert(values, after, response(middles))


def classical_margins(L):
    """Return python-control's margins of a discrete loop gain, under the names that `hil margins` gives them.

    Its polynomial method loses every digit at these orders, and its own grid steps over lightly damped modes, so it is
    given a resolved response. It does not look at 0 Hz or at the Nyquist frequency, so those two are added here. An
    infinite margin is None.
    """
    angles, values = resolved_response(L)
    gains, phases, distances, *_ = control.stability_margins(control.frd(values, angles), returnall=True)
    ends = values[[0, -1]]
    on_the_axis = ends[abs(ends.imag) < -0.01 * ends.real]
    decibels = [
        20 * math.log10(gain) for gain in (*gains, *1 / abs(on_the_axis)) if _NEGLIGIBLE < gain < 1 / _NEGLIGIBLE
    ]
    return {
        "gain_margin_db": min(decibels, key=abs, default=None),
        "phase_margin_deg": min(phases.tolist(), key=abs, default=None),
        "modulus_margin": float(min(*distances, *abs(1 + ends))),
    }
