"""Loads from outside the loop. Each starts and ends on a tick, and is constant over each tick."""

import math
from collections.abc import Sequence

import numpy as np

from hil.config.run import MAX_TICKS, Loop
from hil.config.stimuli import TARGET_UNITS, Disturbance
from hil.numerics.arrays import Floats, Records
from hil.numerics.jit import inner
from hil.plant.noise import gaussian, stream_key

FIRST_VOLTAGE = list(TARGET_UNITS).index("voltage")

_CONSTANT, _SWEEP, _NOISE, _TABLE = range(4)
_SHAPES = {"impulse": _CONSTANT, "step": _CONSTANT, "sine": _SWEEP, "chirp": _SWEEP, "noise": _NOISE, "table": _TABLE}
_SOURCE = np.dtype(
    [("key", "u8")]
    + [(name, "i8") for name in ("target", "shape", "start", "stop", "period", "length", "first", "last")]
    + [(name, "f8") for name in ("amplitude", "phase", "cycles", "sweep")]
)
"""`cycles` and `sweep` are per tick and per tick squared. A table is rows `first` to `last` of the points.

A source with a `period` acts for the first `length` ticks of each period. A period of 0 means that it acts once.
"""


def build_disturbances(
    disturbances: tuple[Disturbance, ...], loop: Loop, actuators: Sequence[str] = ()
) -> tuple[Records, Floats]:
    """Return a record for each disturbance, and the points of all their tables as rows of (time in ticks, value).

    `actuators` has the names of the rig's actuators, which a disturbance of a voltage needs.
    """
    sources = np.zeros(len(disturbances), _SOURCE)
    points = np.zeros((0, 2))
    dt = loop.time_step
    for index, (source, given) in enumerate(zip(sources, disturbances, strict=True)):
        ticks = 1 if given.kind == "impulse" else round(min((given.duration or math.inf) / dt, MAX_TICKS))
        source["target"], source["shape"] = list(TARGET_UNITS).index(given.target), _SHAPES[given.kind]
        if given.actuator:
            source["target"] += actuators.index(given.actuator)
        source["start"] = round(min(given.start / dt, MAX_TICKS))
        source["stop"] = source["start"] + ticks
        if given.repeat:
            source["period"] = round(min(given.repeat / dt, MAX_TICKS))
            source["length"] = ticks
            source["stop"] = source["start"] + MAX_TICKS
        source["amplitude"] = (given.amplitude or 0.0) / (dt if given.kind == "impulse" else 1)
        source["phase"], source["cycles"] = given.phase or 0.0, (given.frequency_hz or 0.0) * dt
        if given.end_frequency_hz:
            source["sweep"] = (given.end_frequency_hz * dt - source["cycles"]) / ticks
        source["key"] = stream_key(loop.seed, f"disturbances[{index}]")
        if given.table:
            source["first"] = len(points)
            points = np.concatenate([points, np.column_stack([given.table.places / dt, given.table.values])])
            source["last"] = len(points) - 1
    return sources, points


@inner
def disturb(sources: Records, points: Floats, tick: int, loads: Floats, voltages: int) -> None:
    """Write the total disturbances during `tick` to `loads`.

    They are the tip moment, the tip force and the base acceleration, and then the voltages of `voltages` actuators.
    """
    loads[0] = loads[1] = loads[2] = 0.0
    for index in range(voltages):
        loads[FIRST_VOLTAGE + index] = 0.0
    for index in range(len(sources)):
        source = sources[index]
        if not source["start"] <= tick < source["stop"]:
            continue
        age, value = tick - source["start"], source["amplitude"]
        if source["period"]:
            age %= source["period"]
            if age >= source["length"]:
                continue
        if source["shape"] == _SWEEP:
            cycles = (source["cycles"] + source["sweep"] * (age + 0.5) / 2) * (age + 0.5)
            value *= math.sin(2 * math.pi * (cycles % 1) + source["phase"])
        elif source["shape"] == _NOISE:
            value *= gaussian(source["key"], tick)
        elif source["shape"] == _TABLE:
            value = _table_mean(points, source["first"], source["last"], age)
        loads[source["target"]] += value


@inner
def _table_mean(points: Floats, first: int, last: int, age: int) -> float:
    """Return the mean of a disturbance's table during one tick, with linear interpolation between its points.

    The table is the rows `first` to `last` of `points`. The tick begins `age` ticks after the table starts. Using the
    mean gives the correct impulse even for a pulse that is shorter than a tick.
    """
    row, beyond = first, last
    while beyond - row > 1:
        middle = (row + beyond) // 2
        row, beyond = (middle, beyond) if points[middle, 0] <= age else (row, middle)
    area = 0.0
    while row < last and points[row, 0] < age + 1:
        begin, end = max(points[row, 0], age), min(points[row + 1, 0], age + 1)
        if end > begin:
            share = ((begin + end) / 2 - points[row, 0]) / (points[row + 1, 0] - points[row, 0])
            area += (end - begin) * (points[row, 1] + share * (points[row + 1, 1] - points[row, 1]))
        row += 1
    return area
