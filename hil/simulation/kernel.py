"""The compiled tick that offline, lockstep and real-time runs share."""

import math
from typing import NamedTuple

import numpy as np

from hil.control.law import advance, stored_energy
from hil.control.planner import planned
from hil.numerics.arrays import Drive, Floats, Pair, Records
from hil.numerics.intrinsics import flush_denormals, restore_denormals
from hil.numerics.jit import compiled, inner
from hil.plant.actuator import actuate, effective_voltage
from hil.plant.disturbances import disturb
from hil.plant.faults import apply_actuator_faults, apply_sensor_faults
from hil.plant.sensor import read, reading_at_rest
from hil.plant.step import implicit_motion, step_modes

RUNNING, DEFLECTION_LIMIT, ENERGY_LIMIT, NOT_FINITE = range(4)

_PAIRS = ("sensor", "actuator", "tip", "coast", "charge", "command", "voltage", "answer")
_WITHIN_A_TICK = ("effective", "slope", "load", "stiffness")
_PLAN = ("planned", "feedforward", "tracking_error")
_NUMBERS = ("time_step", "max_deflection", "max_energy", "energy", "initial_energy")
LEDGER = ("port_work", "disturbance_work", "damping_loss", "actuator_loss")
_COUNTS = ("tick", "clock", "row", "status", "missed", "unobserved", "certified", "conditioned", "damped")
GROUPS = ("actuated", "disturbed", "tracked", "driven", "fed_through")
"""Whether a row has each of telemetry.columns.GROUPS."""
STATE = np.dtype(
    [("compliance", "f8", (2, 3)), ("disturbance", "f8", 3), ("drive", "f8", 4)]
    + [(name, "f8", 2) for name in _PAIRS + _WITHIN_A_TICK + _PLAN]
    + [(name, "f8") for name in _NUMBERS + LEDGER]
    + [(name, "i8") for name in _COUNTS + GROUPS]
)
"""The rig's scalars.

`clock` times disturbances, moves and noise: it is the tick, until a reset or a restore turns it back. `unobserved` says
that the beam has reached the tick but has yet to be sensed; `conditioned`, that readings are not the bare charges.
"""


class KernelState(NamedTuple):
    """Everything that a tick reads and writes."""

    states: Records
    """One record of STATE."""
    modes: Floats
    sensors: Records
    actuators: Records
    sources: Records
    points: Floats
    moves: Floats
    rows: Floats
    channels: Records
    tables: Floats
    faults: Records


@inner
def _move_beam(parts: KernelState, volts: Pair, feedthrough: Pair) -> None:
    """Command V + g·Δq and the feedforward for one tick, and keep the ledger."""
    state = parts.states[0]
    a, tip, coast, outside = state["actuator"], state["tip"], state["coast"], state["disturbance"]
    command, voltage, effective = state["command"], state["voltage"], state["effective"]
    command[0], command[1] = volts
    if state["driven"]:
        state["drive"][0], state["drive"][1] = volts
        state["drive"][2], state["drive"][3] = feedthrough
    if state["disturbed"]:
        disturb(parts.sources, parts.points, state["clock"], outside)
    if state["tracked"]:
        for index in range(2):
            state["planned"][index] = planned(parts.moves, index, state["clock"] + 1.0)
            state["feedforward"][index] = planned(parts.moves, index + 2, state["clock"] + 0.5)
            command[index] += state["feedforward"][index]
    if feedthrough[0] != 0 or feedthrough[1] != 0:
        _add_feedthrough(parts, feedthrough)
    for index in range(2):
        passed = apply_actuator_faults(parts.faults, index, state["clock"], command[index])
        voltage[index], effective[index] = actuate(parts.actuators, index, passed)

    moment, force = a[0] * effective[0] + outside[0], a[1] * effective[1] + outside[1]
    stepped = step_modes(parts.modes, state["damped"] != 0, moment, force, outside[2])
    moved, (coast[0], coast[1]), state["energy"], loss, shaken = stepped
    turn, travel = moved[0] - tip[0], moved[1] - tip[1]
    state["port_work"] += a[0] * voltage[0] * turn + a[1] * voltage[1] * travel
    state["actuator_loss"] += a[0] * (voltage[0] - effective[0]) * turn + a[1] * (voltage[1] - effective[1]) * travel
    state["disturbance_work"] += outside[0] * turn + outside[1] * travel + shaken
    state["damping_loss"] += loss
    tip[0], tip[1] = moved
    state["tick"] += 1
    state["clock"] += 1


@inner
def _add_feedthrough(parts: KernelState, feedthrough: Pair) -> None:
    """Add g·Δq to each command, where Δq is the change in the reading over the tick that the command acts in.

    For a motion Δy the command is its value at rest + slope·Δy, and the load is `load` − stiffness·Δy.
    """
    state = parts.states[0]
    command, slope, load, stiffness = state["command"], state["slope"], state["load"], state["stiffness"]
    for index in range(2):
        s, a, g = state["sensor"][index], state["actuator"][index], feedthrough[index]
        if state["conditioned"]:
            at_rest = reading_at_rest(parts.sensors, index, state["clock"] + 1, s * state["planned"][index])
            command[index] += g * (at_rest - state["charge"][index])
        slope[index] = g * s * parts.sensors[index]["passed"]
        load[index] = a * effective_voltage(parts.actuators, index, command[index]) + state["disturbance"][index]
        stiffness[index] = -a * parts.actuators[index]["gain"] * slope[index]
    compliance, base = state["compliance"], state["disturbance"][2]
    coast = state["coast"][0] + compliance[0, 2] * base, state["coast"][1] + compliance[1, 2] * base
    motion = implicit_motion(compliance, coast, (load[0], load[1]), (stiffness[0], stiffness[1]))
    command[0] += slope[0] * motion[0]
    command[1] += slope[1] * motion[1]


@inner
def _observe(parts: KernelState) -> None:
    """Sense the charges, let the law answer them, write the trace's row and check the limits."""
    state = parts.states[0]
    tip, charge, s = state["tip"], state["charge"], state["sensor"]
    charge[0], charge[1] = s[0] * tip[0], s[1] * tip[1]
    if state["conditioned"]:
        for index in range(2):
            plan = state["planned"][index]
            charge[index] = read(parts.sensors, index, state["clock"], charge[index], s[index] * plan)
            state["tracking_error"][index] = max(state["tracking_error"][index], abs(tip[index] - plan))
    apply_sensor_faults(parts.faults, parts.sensors, state["clock"], charge)
    state["answer"][0], state["answer"][1] = advance(parts.channels, parts.tables, charge[0], charge[1])
    _write_row(parts)

    if not math.isfinite(state["energy"]):
        state["status"] = NOT_FINITE
    elif abs(tip[1]) > state["max_deflection"]:
        state["status"] = DEFLECTION_LIMIT
    elif state["energy"] > state["max_energy"]:
        state["status"] = ENERGY_LIMIT


@inner
def _write_row(parts: KernelState) -> None:
    """In the order of telemetry.columns."""
    state, rows = parts.states[0], parts.rows
    row, energy = state["row"], state["energy"]
    gained = state["port_work"] + state["disturbance_work"] - state["damping_loss"] - state["actuator_loss"]
    rows[row, 0], rows[row, 1] = state["tick"], state["tick"] * state["time_step"]
    rows[row, 2], rows[row, 3] = state["tip"][0], state["tip"][1]
    rows[row, 4], rows[row, 5] = state["charge"][0], state["charge"][1]
    rows[row, 6], rows[row, 7] = state["voltage"][0], state["voltage"][1]
    rows[row, 8], rows[row, 9], rows[row, 10] = energy, state["port_work"], state["damping_loss"]
    rows[row, 11], rows[row, 12] = energy - state["initial_energy"] - gained, state["missed"]
    at = 13
    if state["actuated"]:
        rows[row, at], rows[row, at + 1] = state["command"][0], state["command"][1]
        rows[row, at + 2] = state["actuator_loss"]
        at += 3
    if state["disturbed"]:
        rows[row, at], rows[row, at + 1] = state["disturbance"][0], state["disturbance"][1]
        rows[row, at + 2], rows[row, at + 3] = state["disturbance"][2], state["disturbance_work"]
        at += 4
    if state["tracked"]:
        rows[row, at], rows[row, at + 1] = state["planned"][0], state["planned"][1]
        rows[row, at + 2], rows[row, at + 3] = state["feedforward"][0], state["feedforward"][1]
        at += 4
    for index in range(2 * (state["driven"] + state["fed_through"])):
        rows[row, at] = state["drive"][index]
        at += 1
    rows[row, at] = energy + stored_energy(parts.channels, parts.tables) if state["certified"] else math.nan
    state["row"] += 1


@compiled
def run(
    parts: KernelState, line: Floats, count: int, drive: Drive, own_law: bool, halt: bool
) -> tuple[int, Pair, Pair]:
    """Take up to `count` ticks, after observing the present one if that is still to do. `halt` leaves the last so.

    Returns the status, the charges and the law's answer. The ticks run under `drive` = (V₁, V₂, g₁, g₂). With
    `own_law`, V is instead the law's answer, passed through `line`, which holds delay_ticks + 1 of them.
    One function serves every kind of run, so all get the same bits.
    """
    state, mode = parts.states[0], flush_denormals()
    v0, v1, g0, g1 = drive
    slot = state["tick"] % len(line)
    for taken in range(-state["unobserved"], count):
        if taken >= 0:
            if state["status"] != RUNNING:
                break
            if own_law:
                line[slot, 0], line[slot, 1] = state["answer"][0], state["answer"][1]
                slot = slot + 1 if slot + 1 < len(line) else 0
                v0, v1 = line[slot, 0], line[slot, 1]
            _move_beam(parts, (v0, v1), (g0, g1))
        state["unobserved"] = halt and taken == count - 1
        if not state["unobserved"]:
            _observe(parts)
    restore_denormals(mode)
    return state["status"], (state["charge"][0], state["charge"][1]), (state["answer"][0], state["answer"][1])
