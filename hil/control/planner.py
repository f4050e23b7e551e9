"""Plan rest-to-rest moves of the tip, and the feedforward voltages that cause them."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from hil.config.beam import Tip
from hil.config.chain import Actuator
from hil.config.conflicts import departures_from_the_paper
from hil.config.controller import CHANNELS
from hil.config.schema import Config, require_beam, require_loop
from hil.config.stimuli import Waypoint
from hil.config.wiring import has_own_channels
from hil.control.flatness import MOMENT, flat_series, for_crank_nicolson
from hil.errors import InputError
from hil.numerics.arrays import Floats, Pair
from hil.numerics.jit import inner
from hil.plant.modes import solve_modes

_SMOOTHNESS = 12
"""The number of derivatives of a transition that are zero at its ends. The series may use only those."""
_COEFFICIENTS = 2 * _SMOOTHNESS + 2
_DROPPED = 2  # the number of further terms, which estimate the error of cutting the series off
_MOST_DROPPED = 1e-2
FEWEST_TICKS = 20
_HEAD = 4  # the index of a move's last row: its start and its length in ticks, and then its four final values

Rest = tuple[float, ...]
"""A state of rest: the tip's angle and deflection, and the two voltages that hold the tip there."""
AT_HOME: Rest = (0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Move:
    """One planned move of the tip.

    `start` and `end` are in seconds. `tip_angle` and `tip_deflection` are the values at the end of the move. Each
    actuator has a peak voltage, in V, and a peak slew rate, in V/s.
    """

    start: float
    end: float
    tip_angle: float
    tip_deflection: float
    peak_voltage: Pair
    peak_slew_rate: Pair


@dataclass(frozen=True, eq=False)
class Plan:
    """The planned moves of a trajectory, the warnings about them, and the same moves as a table for compiled code."""

    moves: list[Move]
    warnings: list[str]
    table: Floats
    """The input of `planned`, with five rows for each move.

    Four rows hold the Chebyshev coefficients of the angle, the deflection and both voltages. The last row holds the
    move's start and length in ticks, and the final values of those four signals.
    """


def plan_moves(config: Config, actuator_gain: Pair, rest_before: Rest = AT_HOME) -> Plan:
    """Plan a move to each waypoint of the config's trajectory. The first move starts from `rest_before`."""
    trajectory = config.trajectory
    dt = require_loop(config).time_step
    plan = Plan([], [], np.zeros((len(trajectory.waypoints), _HEAD + 1, _COEFFICIENTS)))
    if not trajectory.waypoints:
        return plan
    series = _series_in_volts(config, actuator_gain)
    rest = np.array(rest_before)
    for index, (waypoint, (start, end)) in enumerate(zip(trajectory.waypoints, trajectory.spans, strict=True)):
        place = f"trajectory.waypoints[{index}]"
        duration = waypoint.duration
        if duration < FEWEST_TICKS * dt * (1 - 1e-9):
            raise InputError(
                f"{place}.duration is {duration:g} s; a move needs {FEWEST_TICKS} ticks of {dt:g} s, or more"
            )
        terms = series.transpose(0, 2, 1) @ _flat_change(series[:2, :, 0], waypoint, rest[:2], place)
        terms *= (2 / duration) ** np.arange(terms.shape[1])
        curves, dropped = (terms[:, part] @ _transition()[part] for part in (np.s_[:-_DROPPED], np.s_[-_DROPPED:]))
        curves[:, 0] += rest
        rest = rest + terms[:, 0]
        rest[np.abs(rest) < 1e-13 * np.abs(terms[:, 0])] = 0.0  # a move back to zero ends at exactly zero
        plan.table[index, :_HEAD] = curves
        plan.table[index, _HEAD, :6] = (start / dt, duration / dt, *rest)

        volts = _peaks(curves[MOMENT:])
        slew = _peaks(chebyshev.chebder(curves[MOMENT:], scl=2 / duration, axis=1))
        plan.moves.append(Move(start, end, float(rest[0]), float(rest[1]), volts, slew))
        if np.greater(_peaks(dropped[MOMENT:]), _MOST_DROPPED * np.array(volts)).any():
            plan.warnings.append(f"{place} is too fast for this beam: its plan will be inexact; give it more time")
        if (reach := _peaks(curves[:MOMENT])[1]) > (limit := config.limits.tip_deflection or np.inf):
            plan.warnings.append(f"{place} takes the tip to {reach:.4g} m, but limits.tip_deflection is {limit:g}")
        for name, peak, rate in zip(CHANNELS, volts, slew, strict=True):
            for need in _shortfalls(getattr(config.actuator, name), f"actuator.{name}", peak, rate):
                plan.warnings.append(f"{place}, at {start:g} s, needs {need}; make the move smaller or slower")
    return plan


def _last_begun(table: Floats, time: int) -> Floats:
    """Return a table of only the last move that has begun by `time`, in ticks. It is empty if no move has begun."""
    return table[: np.searchsorted(table[:, _HEAD, 0], time, "right")][-1:]


def destination(table: Floats, time: int) -> Rest:
    """Return the tip's angle, its deflection and both voltages at the end of the last move that has begun.

    `time` is the present tick. If no move has begun by then, all four values are 0.
    """
    begun = _last_begun(table, time)
    return tuple(begun[0, _HEAD, 2:6].tolist()) if len(begun) else AT_HOME


def redirected(table: Floats, time: int, move: Floats) -> tuple[Floats, int]:
    """Cancel the moves in `table` that have not begun by `time`, and add `move` in their place.

    Return the new table, and the tick at which `move` starts. That tick is `time`, or the end of the move in progress
    if that is later. `move` is the table of one move, planned from `destination(table, time)`. Times are in ticks.
    """
    joined = np.concatenate([_last_begun(table, time), move])
    start = max(time, math.ceil(joined[0, _HEAD, :2].sum())) if len(joined) > 1 else time
    joined[-1, _HEAD, 0] = start
    return joined, start


def _series_in_volts(config: Config, actuator_gain: Pair) -> Floats:
    """Return the power series of `flat_series`, with the loads converted to actuator voltages.

    The series use the tip mass and the tip inertia in `[trajectory]` if those are given, or else those in `[tip]`.
    """
    beam, trajectory = require_beam(config, "a planned move"), config.trajectory
    if extras := departures_from_the_paper(config):
        raise InputError(f"a move cannot be planned for a rig with {extras[0]}, because the planner does not model it")
    actuated = [index for index, gain in enumerate(actuator_gain) if gain]
    if not actuated and has_own_channels(config):
        raise InputError(
            "a move is planned only for the paper's actuators, angle and deflection, and this rig has neither"
        )
    if not actuated:
        raise InputError("there are trajectory.waypoints, but the beam has no actuator: both actuator gains are 0")
    believed = Tip(
        mass=config.tip.mass if trajectory.tip_mass is None else trajectory.tip_mass,
        inertia=config.tip.inertia if trajectory.tip_inertia is None else trajectory.tip_inertia,
    )
    series = flat_series(beam, believed, solve_modes(beam, believed), actuated, _SMOOTHNESS + 1 + _DROPPED)
    for index in actuated:
        series[MOMENT + index] /= actuator_gain[index]
    loop = require_loop(config)
    return for_crank_nicolson(series, loop.time_step) if loop.integrator == "crank-nicolson" else series


def _flat_change(static: Floats, waypoint: Waypoint, present: Floats, place: str) -> Floats:
    """Return how far each flat output must move to reach the waypoint from the `present` angle and deflection.

    A flat output is a variable from which the planner derives the whole motion and the voltages.
    `static` is the matrix that takes the flat outputs to the tip's angle and deflection at rest.
    """
    given = waypoint.tip_angle, waypoint.tip_deflection
    change = np.array([0.0 if value is None else value - now for value, now in zip(given, present, strict=True)])
    if static.shape[1] == 2:
        return np.asarray(np.linalg.solve(static, change), float)
    if None not in given:
        raise InputError(
            f"{place} has both a tip_angle and a tip_deflection, but a beam with one actuator can set one "
            "of them only; remove the other"
        )
    chosen = 1 - given.index(None)
    return np.asarray(change[chosen] / static[chosen])


@cache
def _transition() -> Floats:
    """Return the Chebyshev coefficients of a curve that rises smoothly from 0 to 1 over the interval [−1, 1].

    Row n is for the curve's derivative of order n.
    """
    rise = chebyshev.chebint(chebyshev.chebpow([0.5, 0, -0.5], _SMOOTHNESS), lbnd=-1)
    derivatives = np.zeros((_SMOOTHNESS + 1 + _DROPPED, _COEFFICIENTS))
    for order, row in enumerate(derivatives):
        row[: _COEFFICIENTS - order] = chebyshev.chebder(rise / rise.sum(), order)
    return derivatives


def _peaks(curves: Any) -> Pair:
    first, second = np.abs(chebyshev.chebval(np.linspace(-1, 1, 2001), curves.T)).max(axis=1).tolist()
    return first, second


def _shortfalls(actuator: Actuator, place: str, volts: float, slew_rate: float) -> list[str]:
    """Describe each limit of the actuator that this peak voltage or this slew rate exceeds."""
    limits = (
        ("limit", actuator.limit, volts, "V"),
        ("dac.range", actuator.dac and actuator.dac.range, volts, "V"),
        ("slew_rate", actuator.slew_rate, slew_rate, "V/s"),
    )
    return [
        f"{needed:.4g} {unit}, but {place}.{key} is {limit:g}"
        for key, limit, needed, unit in limits
        if limit and needed > limit
    ]


@inner
def planned(table: Floats, signal: int, time: float) -> float:
    """Return one planned signal at `time`, in ticks.

    `signal` is 0 for the tip's angle, 1 for the tip's deflection, 2 for the angle actuator's feedforward voltage,
    and 3 for the deflection actuator's feedforward voltage.
    """
    move, beyond = -1, len(table)
    while beyond - move > 1:
        middle = (move + beyond) // 2
        move, beyond = (middle, beyond) if table[middle, _HEAD, 0] < time else (move, middle)
    if move < 0:
        return 0.0
    x = 2 * (time - table[move, _HEAD, 0]) / table[move, _HEAD, 1] - 1
    value: float = table[move, _HEAD, 2 + signal]
    if x < 1:
        near = far = 0.0
        for power in range(_COEFFICIENTS - 1, 0, -1):  # Clenshaw's recurrence
            near, far = table[move, signal, power] + 2 * x * near - far, near
        value = table[move, signal, 0] + x * near - far
    return value
