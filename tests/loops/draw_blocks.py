"""Draw feedback blocks in every form, for a rig that has been drawn."""

from functools import reduce

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from tests.loops.draw_rigs import between, pick
from tests.loops.exact_blocks import balanced, block_of, in_parallel, realised, rewired

KINDS = ("ppf", "irc", "resonant", "pid")
MIMO_FORMS = ("state space", "transfer function", "static gain")
SISO_FORMS = (*MIMO_FORMS, "zeros and poles", "sections", *KINDS)


def draw_wiring(random, data, period):
    """Return a block's channels, in any order, and its time step. A period of 0 makes it continuous."""
    several, wiring = random.random() < 0.5, {}
    for role in ("sensor", "actuator"):
        count = pick(random, (1, 2, 2, 3)) if several else 1
        wiring[f"{role}s"] = random.permutation(list(data[role])).tolist()[:count]
    return wiring | ({"time_step": round(period * data["loop"]["time_step"], 12)} if period else {})


def draw_section(random, plant, time_step, may_grow=False):
    """Return a section of order 1 or 2 near one of the first two modes: in z if there is a `time_step`, or in s."""
    omega = plant.modes.frequencies[pick(random, (0, 0, 1))] * between(random, 0.6, 2)
    omega = min(omega, random.uniform(1.5, 2.5) / (time_step or plant.time_step))
    ringing = [1, 2 * between(random, 0.05, 0.9) * omega, omega**2]
    sections = (
        ([omega], [1, omega]),
        ([1, omega * random.uniform(-0.3, 0.5)], [1, 2 * omega]),
        ([omega**2], ringing),
        ([omega, 0], ringing),
        ([1, omega * random.uniform(-0.5, 1), omega**2 * between(random, 0.2, 3)], ringing),
    )
    numerator, denominator = pick(random, sections)
    if may_grow and random.random() < 0.3:  # a law that is unstable alone needs a least gain, as well as a largest
        numerator, denominator = [omega], [1, -between(random, 0.01, 0.2)]
    if time_step:
        method = pick(random, ("zoh", "bilinear"))
        (numerator,), denominator, _ = scipy.signal.cont2discrete((numerator, denominator), time_step, method)
    return np.trim_zeros(np.array(numerator, float), "f"), np.array(denominator, float)


def multiplied_out(sections):
    numerator, denominator = (reduce(np.convolve, side, [1.0]).tolist() for side in zip(*sections, strict=True))
    return {"numerator": numerator, "denominator": denominator}


def draw_named(random, plant, kind):
    first = plant.modes.frequencies[0]
    hertz = plant.modes.frequencies[pick(random, (0, 0, 1))] * between(random, 0.8, 1.6) / (2 * np.pi)
    if kind == "irc":
        return {"kind": kind, "gain": 1.0, "frequency_hz": hertz}
    if kind != "pid":
        return {"kind": kind, "gain": 1.0, "frequency_hz": hertz, "damping_ratio": between(random, 0.05, 0.7)}
    return {
        "kind": kind,
        "kp": random.uniform(-0.5, 1),
        "ki": pick(random, (0.0, first * between(random, 0.05, 1))),
        "kd": pick(random, (0.0, 1.0, 1.0)) * between(random, 0.3, 3) / first,
        "filter_hz": first * between(random, 2, 10) / (2 * np.pi),
    }


def draw_siso(random, plant, form, time_step):
    """Return the keys of a law with one input and one output, before its gain is chosen."""
    if form in KINDS:
        return draw_named(random, plant, form)
    sections = [draw_section(random, plant, time_step, may_grow=not n) for n in range(random.integers(1, 3))]
    if form == "sections":
        rows = []
        for numerator, denominator in sections:
            row = np.array([np.pad(numerator, (len(denominator) - len(numerator), 0)), denominator])
            spare = 3 - len(denominator)  # SciPy pads a first-order section on the right in z, and on the left in s
            rows.append(np.pad(row, ((0, 0), (0, spare) if time_step else (spare, 0))).ravel())
        return {"sos": (np.array(rows) * pick(random, (1.0, 1.0, 2.5))).tolist()}
    if form == "zeros and poles":
        keys = {"gain": 1.0}
        for name, polynomials in zip(("zeros", "poles"), zip(*sections, strict=True), strict=True):
            roots = [complex(root) for polynomial in polynomials for root in np.roots(polynomial)]
            keys[name] = [[root.real, root.imag] if root.imag else root.real for root in roots]
        return keys
    scale = pick(random, (1.0, 0.04))
    return multiplied_out([*sections, ([scale], [scale])])


def scaled(keys, factor):
    """Return the keys of a block whose volts are `factor` times as large."""

    def times(value):
        return [times(item) for item in value] if isinstance(value, list) else float(value * factor)

    if "sos" in keys:
        first, *others = keys["sos"]
        return keys | {"sos": [times(first[:3]) + first[3:], *others]}
    return keys | {
        name: times(keys[name]) for name in ("gain", "kp", "ki", "kd", "numerator", "C", "D") if name in keys
    }


class Weigher:
    """Chooses the size and the sign of each path from a sensor to an actuator, so that every path matters."""

    def __init__(self, random, plant, delay):
        self._random, self._plant, self._delay = random, plant, delay
        # The plant's response is taken near 0 Hz, and at the first three modes as the integrator has them.
        poles = np.linalg.eigvals(plant.transitions[:3])[:, 0]
        self._angles = np.append(1e-3, abs(np.angle(poles)))
        self._responses = self._response(plant.A, plant.B, plant.C, self._angles)

    @staticmethod
    def _response(A, B, C, angles):
        return C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B[None])

    def weighed(self, keys):
        """Scale a SISO block to a loop gain of about 1 at a resonance, and mostly with the sign that damps it."""
        A, B, C, D, period, _ = block_of(keys, self._plant)
        K = self._response(A, B, C, self._angles * period) + D
        late = np.exp(-1j * self._angles * (self._delay + (period - 1) / 2))
        gains = np.trace(K @ self._responses, axis1=1, axis2=2) * late
        strongest = gains[1 + np.argmax(abs(gains[1:]))]
        if len(A) and abs(np.linalg.eigvals(A)).max() > 1 - 1e-9:  # only negative feedback holds an integrator
            sign = np.sign(gains[0].imag) or 1.0
        else:
            sign = -np.sign(strongest.real) * pick(self._random, (1,) * 9 + (-1,))
        return scaled(keys, sign * between(self._random, 0.4, 1) / abs(strongest))


def draw_block(random, plant, weigher, wiring):
    """Return the keys of one block, in any form that its number of channels allows."""
    sensors, actuators, time_step = wiring["sensors"], wiring["actuators"], wiring.get("time_step")
    shape = len(actuators), len(sensors)
    form = pick(random, SISO_FORMS if shape == (1, 1) else (*MIMO_FORMS, *MIMO_FORMS[:2]))
    if shape == (1, 1) and form not in ("state space", "static gain"):
        keys = weigher.weighed(wiring | draw_siso(random, plant, form, time_step))
        if form == "pid" and random.random() < 0.6:
            keys["setpoint"] = float(0.3 * (plant.C @ plant.start)[plant.sensors.index(sensors[0]), 0])
        return keys

    # No two paths share a pole, so every realisation of the block has the same poles.
    paths = {}
    for i, j in np.ndindex(shape):
        sections = [([1.0], [1.0]) if form == "static gain" else draw_section(random, plant, time_step)]
        channels = {"sensors": [sensors[j]], "actuators": [actuators[i]]}
        paths[i, j] = weigher.weighed(wiring | channels | multiplied_out(sections))
    if min(shape) > 1 and random.random() < 0.3:
        paths[0, 1] |= {"numerator": [0.0], "denominator": [1.0]}
    if form == "transfer function":
        rows, columns = map(range, shape)
        return wiring | {
            name: [[paths[i, j][name] for j in columns] for i in rows] for name in ("numerator", "denominator")
        }
    A, B, C, D = in_parallel([rewired(in_volts(path), [j], [i], *shape[::-1]) for (i, j), path in paths.items()])
    if form == "static gain":
        return wiring | {"D": D.tolist()}
    turn = np.linalg.qr(random.normal(size=A.shape))[0]
    matrices = {"A": turn @ A @ turn.T, "B": turn @ B, "C": C @ turn.T} | ({"D": D} if D.any() else {})
    return wiring | {name: matrix.tolist() for name, matrix in matrices.items()}


def in_volts(path):
    """Return A, B, C and D of a path, with states of about the size of its volts, so that a rotation loses no path."""
    A, B, C, D = balanced(*realised(path))
    size = np.linalg.norm(C) or 1.0
    return A, B * size, C / size, D
