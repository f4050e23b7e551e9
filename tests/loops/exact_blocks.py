"""Feedback blocks as discrete systems, written apart from the product with SciPy and python-control."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal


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
