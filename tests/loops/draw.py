"""Seeded loops: a small patch rig under one to three feedback blocks, as the plain data of a config."""

from functools import cache
from itertools import pairwise

import numpy as np
import scipy.optimize
import scipy.signal

from tests.loops.draw_blocks import Weigher, draw_block, draw_wiring, scaled
from tests.loops.draw_rigs import add_chains, between, draw_rig, pick
from tests.loops.exact import MARGINAL, Loop
from tests.loops.exact_plant import Plant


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
