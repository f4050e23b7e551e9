"""Seeded loops: a small patch rig under one to three feedback blocks, as the plain data of a config."""

from functools import cache, reduce
from itertools import pairwise

import numpy as np
import scipy.optimize
import scipy.signal

from hil.plant.modes import modes_of
from tests.loops.exact import MARGINAL, Loop, Plant, balanced, block_of, in_parallel, realised, rewired, rig_of

KINDS = ("ppf", "irc", "resonant", "pid")
MIMO_FORMS = ("state space", "transfer function", "static gain")
SISO_FORMS = (*MIMO_FORMS, "zeros and poles", "sections", *KINDS)
SENSORS = ("displacement", "velocity", "acceleration", "strain", "charge", "voltage")

# Nodes lie on twentieths of the length, so that no element is tiny.
_STATIONS = ((1, 4), (5, 8), (10, 13))
_POINTS = (8, 13, 16, 20)


def pick(random, options):
    return options[random.integers(len(options))]


def between(random, low, high):
    """Return a number whose logarithm is uniform."""
    return float(low * (high / low) ** random.random())


def draw_beam(random):
    length, ratio = round(random.uniform(0.2, 0.6), 2), between(random, 0.003, 0.03)
    layer = {"material": pick(random, ("aluminium", "steel", "brass")), "thickness": random.uniform(1e-3, 3e-3)}
    dampings = (
        {"damping_ratio": ratio},
        {"damping_ratio": 0.02, "modal_damping": [ratio / 2, ratio]},
        {"rayleigh": {"stiffness": between(random, 2e-5, 3e-4)}},
        {"rayleigh": {"mass": between(random, 0.2, 3), "stiffness": between(random, 2e-6, 5e-5)}},
    )
    beam = {"length": length, "width": 0.03, "layers": [layer], **pick(random, dampings)}
    if random.random() < 0.25:
        beam["clamp_stiffness"] = between(random, 50, 2000)
    if random.random() < 0.3:
        at = length * pick(random, _POINTS) / 20
        beam["masses"] = [{"at": at, "mass": between(random, 2e-3, 3e-2), "inertia": pick(random, (0.0, 1e-6))}]
    return beam


def draw_patches(random, length):
    """Return one to four patches. They fill the stations from the root on, often in pairs that face each other."""
    count, places = random.integers(1, 5), []
    for station in _STATIONS:
        sides = pick(random, (("top", "bottom"), ("bottom", "top"), ("top", "bottom"), ("top",), ("both",)))
        places += [(side, *station) for side in sides]
    patches = {}
    for index, (side, start, end) in enumerate(places[:count]):
        patches[f"p{index}"] = patch = {
            "side": side,
            "start": length * start / 20,
            "length": length * (end - start) / 20,
            "width": random.uniform(0.015, 0.03),
            "thickness": random.uniform(2e-4, 5e-4),
            "material": pick(random, ("PZT-5A", "PZT-5H")),
            "gain_factor": pick(random, (1.0, 1.0, 0.8, -0.9)),
        }
        if side == "both":
            patch["wiring"] = pick(random, ("parallel", "series"))
    return patches


def draw_actuators(random, count, length, free):
    """Return the actuators, and take the patches that they drive out of `free`."""
    actuators = {}
    for name in ("drive", "aux", "third")[:count]:
        if free and random.random() < 0.75:
            in_pair = len(free) > 2 and random.random() < 0.2
            actuators[name] = {"patch": [free.pop(0), free.pop(0)] if in_pair else free.pop(0)}
        else:
            at = length * pick(random, _POINTS) / 20
            actuators[name] = {"kind": "force", "at": at, "gain": between(random, 1e-3, 1)}
    return actuators


def draw_sensors(random, length, free, actuators):
    """Return one to four sensors. A charge sensor may read a driven patch, and a strain gauge may lie on a patch."""
    sensors, driven = {}, [keys["patch"] for keys in actuators.values() if "patch" in keys]
    for name in ("s3", "s1", "s4", "s2")[: random.integers(1, 5)]:
        kind = pick(random, SENSORS + ("charge", "voltage") * 2 * bool(free))
        if kind in ("charge", "voltage") and free:
            keys = {"kind": kind, "patch": free.pop(0)}
        elif kind in ("charge", "voltage") and driven:
            keys = {"kind": "charge", "patch": pick(random, driven)}
        elif kind in ("displacement", "velocity", "acceleration"):
            keys = {"kind": kind, "at": length * pick(random, (1.0, random.uniform(0.2, 1)))}
        else:
            keys = {
                "kind": "strain",
                "at": length * random.uniform(0.06, 0.39),
                "side": pick(random, ("top", "bottom")),
            }
        usual = {"displacement": 1e3, "strain": 1e6, "charge": 1e7}.get(keys["kind"], 0.1)
        sensors[name] = keys | {"gain": pick(random, (1.0, usual, usual * between(random, 0.1, 10)))}
    return sensors


def draw_rig(random, single):
    """Return a rig with no signal chain. Its first mode turns by 0.03 to 0.3 rad in a tick."""
    beam = draw_beam(random)
    length = beam["length"]
    patches = draw_patches(random, length)
    free = list(patches)
    actuators = draw_actuators(random, 1 if single else pick(random, (1, 2, 2, 3)), length, free)
    shunted = [free.pop(0) for _ in range(min(len(free), pick(random, (0, 0, 0, 0, 1, 1, 2))))]
    sensors = draw_sensors(random, length, free, actuators)

    nodes = [part["at"] for part in (*actuators.values(), *beam.get("masses", ())) if "at" in part]
    nodes += [patch["start"] + share * patch["length"] for patch in patches.values() for share in (0, 1)]
    beam["elements"] = max(int(random.integers(4, 15)), len({round(20 * at / length) for at in (*nodes, length)}))
    data = {
        "beam": beam,
        "patch": patches,
        "actuator": actuators,
        "sensor": sensors,
        "initial": {"tip_deflection": 1e-3},
    }
    if random.random() < 0.2:
        data["tip"] = {"mass": between(random, 1e-3, 2e-2)}

    omega = float(modes_of(rig_of(data)).frequencies[0])
    for name in shunted:
        impedance = 1 / (omega * 1e-7)  # a patch has about 100 nF
        inductance = pick(random, (0.0, impedance / omega * between(random, 0.03, 2)))
        shunt = {"patch": name, "resistance": impedance * between(random, 0.05, 2), "inductance": inductance}
        data.setdefault("shunt", {})[f"across_{name}"] = shunt
    data["loop"] = {
        "time_step": float(f"{between(random, 0.03, 0.3) / omega:.2g}"),
        "coupling": "sampled",
        "integrator": pick(random, ("exponential", "exponential", "crank-nicolson")),
        "delay_ticks": pick(random, (0, 0, 0, 1, 1, 2, 3, 4, 5)),
    }
    return data


def add_chains(random, data, wirings):
    """Give a signal chain to some of the channels that the blocks use."""
    rate = 1 / data["loop"]["time_step"]
    for name, keys in data["actuator"].items():
        if any(name in wiring["actuators"] for wiring in wirings):
            if random.random() < 0.25:
                keys["bandwidth_hz"] = rate * between(random, 0.03, 1)
            if random.random() < 0.08:
                onset, decades = between(random, 0.003, 0.1), int(random.integers(1, 5))
                keys["creep"] = {"per_decade": random.uniform(0.01, 0.03), "onset": onset, "decades": decades}
            if random.random() < 0.2:
                keys["limit"] = between(random, 1, 100)
    for name, keys in data["sensor"].items():
        if any(name in wiring["sensors"] for wiring in wirings) and random.random() < 0.15:
            keys["leakage_time"] = between(random, 0.02, 2)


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


def choose_gain(random, loop):
    """Return a factor for all the blocks that puts the loop on one side of a boundary of stability, near or far.

    Return None if the search finds no boundary.
    """

    @cache
    def growth(exponent):
        return loop.growth_rate(10**exponent) * loop.plant.time_step

    brackets = []
    lowest = -3.0 if any((abs(np.linalg.eigvals(block.A)) > 1 + 1e-9).any() for block in loop.blocks) else -0.6
    for low, high in pairwise(np.arange(lowest, 3.7, 0.6).tolist()):
        if (growth(low) > MARGINAL) != (growth(high) > MARGINAL):
            brackets.append((low, high))
        if growth(high) > MARGINAL and (brackets or growth(high) > 1e-2):
            break
    if not brackets:
        return None
    low, high = pick(random, brackets)
    if min(growth(low), growth(high)) > -MARGINAL:  # one pole stays on the unit circle, such as an unseen integrator's
        return 10 ** pick(random, (low, high))
    distance = between(random, 1e-4, 1e-2) if random.random() < 0.45 else random.uniform(0.02, 0.7)
    boundary = scipy.optimize.brentq(growth, low, high, xtol=distance / 5)
    stable_side = -1 if growth(low) < 0 else 1
    return 10 ** (boundary + stable_side * distance * (1 if random.random() < 0.56 else -1))


def attempt(random, single):
    """Return the data of a loop, or None if its gain has no boundary of stability."""
    data = draw_rig(random, single)
    periods = [pick(random, (0, 0, 0, 1, 1, 2, 2, 3, 4, 5, 6)) for _ in range(pick(random, (1, 2, 2, 3)))]
    if single:
        periods = [pick(random, (0, 1)) if periods[0] < 2 else periods[0] for _ in periods[: random.integers(1, 3)]]
    wirings = [draw_wiring(random, data, period) for period in periods]
    add_chains(random, data, wirings)
    plant = Plant(data)
    weigher = Weigher(random, plant, data["loop"]["delay_ticks"])
    blocks = {f"k{index}": draw_block(random, plant, weigher, wiring) for index, wiring in enumerate(wirings)}
    if gain := choose_gain(random, Loop(data | {"feedback": blocks}, plant)):
        return data | {"feedback": {name: scaled(keys, gain) for name, keys in blocks.items()}}
    return None


@cache
def draw(seed):
    """Return the data of one loop. Do not change it.

    Every fourth seed gives a single loop, which has one actuator and one period. The worst pole is either on the unit
    circle to rounding, or at least 1e-9 from it, so that rounding does not decide any verdict.
    """
    random = np.random.default_rng(seed)
    while True:
        if data := attempt(random, single=seed % 4 == 0):
            per_tick = abs(Loop(data).growth_rate()) * data["loop"]["time_step"]
            if not MARGINAL / 100 < per_tick < MARGINAL * 100:
                return data


def form_of(keys):
    marks = {"sos": "sections", "poles": "zeros and poles", "numerator": "transfer function", "A": "state space"}
    return keys.get("kind") or next((form for key, form in marks.items() if key in keys), "static gain")


@cache
def solved(seed):
    """Return the growth rate of a seed's loop in 1/s, and whether the loop is stable, unstable or marginal."""
    data = draw(seed)
    growth = Loop(data).growth_rate()
    return growth, "marginal" if abs(growth) * data["loop"][
        "time_step"
    ] < MARGINAL else "stable" if growth < 0 else "unstable"


def features(seed):
    """Return the names of what a loop has, so that a survey can count them."""
    data, (growth, truth) = draw(seed), solved(seed)
    loop = Loop(data)
    blocks, actuators, sensors = (data[table].values() for table in ("feedback", "actuator", "sensor"))
    used = {name for keys in blocks for name in keys["sensors"]}
    found = {
        truth: True,
        f"{truth}, within 3% in gain of the boundary": truth != "marginal"
        and any(loop.growth_rate(gain) * growth < 0 for gain in (0.97, 1.03)),
        f"{truth}, with the worst pole moved by 10%": truth != "marginal"
        and abs(loop.growth_rate(0.0) / growth - 1) > 0.1,
        "MIMO": any(len(keys["sensors"]) > 1 and len(keys["actuators"]) > 1 for keys in blocks),
        "multi-rate": len(loop.periods) > 1,
        "slower than the tick": loop.frame > 1,
        "delayed": loop.delay,
        "single loop": loop.is_single,
        "cross terms": any(sensor.cross_terms and sensor.name in used for sensor in loop.plant.channels.sensors),
        "shunt": "shunt" in data,
        "force actuator": any("at" in keys for keys in actuators),
        data["loop"]["integrator"]: True,
    }
    names = {name for name, present in found.items() if present}
    names |= {f"{data['sensor'][name]['kind']} sensor" for name in used}
    names |= {f"{form_of(keys)}, {'discrete' if 'time_step' in keys else 'continuous'}" for keys in blocks}
    parts = {"clamp_stiffness", "masses", "rayleigh", "modal_damping", "bandwidth_hz", "creep", "limit", "leakage_time"}
    return names | {key for keys in (data["beam"], *actuators, *sensors) for key in keys if key in parts}
