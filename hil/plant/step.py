"""The compiled step of the beam. It advances every mode in one pass, and allocates nothing."""

from typing import Any

import numpy as np

from hil.config.run import Integrator
from hil.numerics.arrays import Floats, Records, aligned_zeros
from hil.numerics.jit import inner, outlined
from hil.numerics.simd import LANES, broadcast, fma, fnma, load, plus, store, summed, times
from hil.plant.channels import TIP_ANGLE, TIP_COORDINATES, TIP_DEFLECTION, Channels
from hil.plant.integrators import INTEGRATORS
from hil.plant.modes import Modes

# The rows of a mode table, which has one column for each mode. From SHAPES on, there is one row for each coordinate.
X, V, SCRATCH, BASE, XX, XV, VV, LOSS_XX, LOSS_XV, LOSS_VV, SHAPES = range(11)
_ANGLE, _DEFLECTION = SHAPES + TIP_ANGLE, SHAPES + TIP_DEFLECTION
_AT_ONCE = 4  # one pass over the modes serves four coordinates, so that their sums do not wait for each other

COORDINATE = np.dtype([(name, "f8") for name in ("position", "motion", "free_response", "load", "planned")])
"""The state of one coordinate.

`motion` is how far it moved in the last tick, and `free_response` is how far it would move in the next with no load.
Only implicit coupling and shunts need the free response, and keep it up to date. For a velocity or acceleration sensor,
`position` is the velocity, and `motion` is the change in the velocity.
"""
RANGES = np.dtype([(name, "i8") for name in ("first_read", "loaded", "free_end", "first_rate")])
"""Indices that divide the coordinates, so that a step computes only what is needed. `Channels` describes three of them.

The coordinates from `first_read` up to `free_end` need their free responses.
"""


def coordinate_ranges(channels: Channels, implicit: bool) -> tuple[int, int, int, int]:
    """Return the values of RANGES."""
    free_end = channels.first_rate if implicit else channels.loaded_count if channels.shunts else 0
    return channels.first_read, channels.loaded_count, free_end, channels.first_rate


def mode_table(modes: Modes, channels: Channels, time_step: float, integrator: Integrator) -> Floats:
    """Return the table of the coefficients and the state of every mode, with one column for each mode.

    The beam starts at rest. Columns of zeros are added, so that the number of columns is a multiple of the SIMD width.
    """
    count = len(modes.frequencies)
    shapes = channels.coordinates(modes)
    table = aligned_zeros(SHAPES + len(shapes), -(-count // LANES) * LANES)
    table[BASE, :count] = modes.base
    table[XX:SHAPES, :count] = INTEGRATORS[integrator](modes.frequencies * time_step, modes.damping)
    table[SHAPES:, :count] = shapes
    table[SHAPES + channels.first_rate :, :count] *= modes.frequencies  # these rows act on v, and ẋ = ω·v
    return table


def tick_compliance(table: Floats) -> Floats:
    """Return the matrix of how far each coordinate moves in one tick, from rest, under a unit load.

    Entry (i, j) is the motion of coordinate i under a unit load on coordinate j. One more column, the last, gives the
    motion under a unit acceleration of the base.
    """
    loads = np.vstack([table[SHAPES:], table[BASE]])
    return np.array([np.sum(-table[XX] * row * loads, axis=1) for row in loads[:-1]])


def measure(table: Floats, coordinates: Records, first_rate: int) -> float:
    """Update the `coordinates` from the present modal state in `table`, and return the beam's energy.

    Each coordinate gets its position and its free response, which is how far it would move in one tick with no load.
    """
    x, v = table[X], table[V]
    coordinates["position"] = np.sum(table[SHAPES:] * x, axis=1)
    coordinates["position"][first_rate:] = np.sum(table[SHAPES + first_rate :] * v, axis=1)
    coordinates["free_response"] = np.sum(table[SHAPES:] * (table[XX] * x + table[XV] * v), axis=1)
    return float(np.sum(x**2 + v**2) / 2)


@inner
def step_modes(
    table: Floats, coordinates: Records, ranges: Any, base: float, damped: bool, implicit: bool
) -> tuple[float, float, float, float]:
    """Advance every mode by one tick, and update the `coordinates`. `ranges` is one record of RANGES.

    The coordinates' loads and the base acceleration `base` are constant during the tick. Return the beam's energy, the
    energy lost to damping in this tick, the work done by the base, and the work done by the loads on the coordinates
    that are not read.

    The main loop over the modes also computes the tip's two coordinates, which every rig has. Any other coordinate
    needs extra, shorter loops.
    """
    beyond_tip = ranges["loaded"] > TIP_COORDINATES
    potential = _sum_offsets(table, coordinates, ranges["loaded"]) if beyond_tip else 0.0
    moment, force = broadcast(coordinates[TIP_ANGLE]["load"]), broadcast(coordinates[TIP_DEFLECTION]["load"])
    angle = deflection = free_angle = free_deflection = squares = loss = shaken = broadcast(0.0)
    for i in range(0, table.shape[1], LANES):
        to_angle, to_deflection = load(table, (_ANGLE, i)), load(table, (_DEFLECTION, i))
        xx, xv = load(table, (XX, i)), load(table, (XV, i))
        x, v = load(table, (X, i)), load(table, (V, i))
        e = fnma(fnma(x, to_angle, moment), to_deflection, force)  # the distance from the loaded equilibrium
        if beyond_tip:
            e = plus(e, load(table, (SCRATCH, i)))
        if base:
            e = fnma(e, load(table, (BASE, i)), broadcast(base))
        if damped:
            by_e = fma(times(load(table, (LOSS_XX, i)), e), load(table, (LOSS_XV, i)), v)
            loss = plus(loss, fma(times(by_e, e), times(load(table, (LOSS_VV, i)), v), v))
        change = fma(times(xv, v), xx, e)
        if base:
            shaken = fma(shaken, load(table, (BASE, i)), change)
        x, v = plus(x, change), plus(v, fnma(times(load(table, (VV, i)), v), xv, e))
        store(table, (X, i), x)
        store(table, (V, i), v)
        angle, deflection = fma(angle, to_angle, x), fma(deflection, to_deflection, x)
        if implicit:
            free = fma(times(xx, x), xv, v)
            free_angle, free_deflection = fma(free_angle, to_angle, free), fma(free_deflection, to_deflection, free)
        squares = fma(fma(squares, x, x), v, v)
    _move(coordinates, np.intp(TIP_ANGLE), summed(angle), summed(free_angle) if implicit else 0.0)
    _move(coordinates, np.intp(TIP_DEFLECTION), summed(deflection), summed(free_deflection) if implicit else 0.0)
    unread_work = _update_others(table, coordinates, ranges, potential) if len(coordinates) > TIP_COORDINATES else 0.0
    return summed(squares) / 2, summed(loss) if damped else 0.0, summed(shaken) * base if base else 0.0, unread_work


@outlined
def _sum_offsets(table: Floats, coordinates: Records, loaded: int) -> float:
    """Set the table's SCRATCH row to minus each mode's static displacement under the loads that are not at the tip.

    Return the potential energy of those loads.
    """
    for first in range(TIP_COORDINATES, loaded, _AT_ONCE):
        a, b, c, d = _group(first, loaded)
        on_a = broadcast(coordinates[a]["load"])
        on_b = broadcast(coordinates[b]["load"] if b > a else 0.0)
        on_c = broadcast(coordinates[c]["load"] if c > b else 0.0)
        on_d = broadcast(coordinates[d]["load"] if d > c else 0.0)
        for i in range(0, table.shape[1], LANES):
            offset = load(table, (SCRATCH, i)) if first > TIP_COORDINATES else broadcast(0.0)
            offset = fnma(fnma(offset, load(table, (SHAPES + a, i)), on_a), load(table, (SHAPES + b, i)), on_b)
            offset = fnma(fnma(offset, load(table, (SHAPES + c, i)), on_c), load(table, (SHAPES + d, i)), on_d)
            store(table, (SCRATCH, i), offset)
    return _potential(table)


@inner
def _potential(table: Floats) -> float:
    total = broadcast(0.0)
    for i in range(0, table.shape[1], LANES):
        total = fma(total, load(table, (SCRATCH, i)), load(table, (X, i)))
    potential: float = summed(total)
    return potential


@outlined
def _update_others(table: Floats, coordinates: Records, ranges: Any, potential: float) -> float:
    """Update the coordinates that are read from the modes' new state, and return the work done on the others.

    `potential` is the result of `_sum_offsets` before the step.
    """
    first_read, first_rate, free_end = ranges["first_read"], ranges["first_rate"], ranges["free_end"]
    for row, start, end in ((X, first_read, first_rate), (V, first_rate, len(coordinates))):
        for first in range(start, end, _AT_ONCE):
            sums = _weighted_sums(table, row, first, end)
            for index in range(first, min(first + _AT_ONCE, end)):
                _move(coordinates, index, sums[index - first], 0.0)
    work = 0.0
    if first_read > TIP_COORDINATES:
        work = potential - _potential(table)
        for index in range(first_read, ranges["loaded"]):
            work -= coordinates[index]["load"] * coordinates[index]["motion"]
    if free_end > first_read:
        for i in range(0, table.shape[1], LANES):
            free = fma(times(load(table, (XX, i)), load(table, (X, i))), load(table, (XV, i)), load(table, (V, i)))
            store(table, (SCRATCH, i), free)
    for first in range(first_read, free_end, _AT_ONCE):
        sums = _weighted_sums(table, SCRATCH, first, free_end)
        for index in range(first, min(first + _AT_ONCE, free_end)):
            coordinates[index]["free_response"] = sums[index - first]
    return work


@inner
def _group(first: int, end: int) -> tuple[int, int, int, int]:
    """Return the four coordinates from `first` on. The one before `end` takes the place of any beyond it."""
    return first, min(first + 1, end - 1), min(first + 2, end - 1), min(first + 3, end - 1)


@inner
def _weighted_sums(table: Floats, row: int, first: int, end: int) -> tuple[float, float, float, float]:
    """Return the sum of one of the table's rows under the weights of each coordinate in a `_group`."""
    a, b, c, d = _group(first, end)
    sum_a = sum_b = sum_c = sum_d = broadcast(0.0)
    for i in range(0, table.shape[1], LANES):
        values = load(table, (row, i))
        sum_a = fma(sum_a, load(table, (SHAPES + a, i)), values)
        sum_b = fma(sum_b, load(table, (SHAPES + b, i)), values)
        sum_c = fma(sum_c, load(table, (SHAPES + c, i)), values)
        sum_d = fma(sum_d, load(table, (SHAPES + d, i)), values)
    return summed(sum_a), summed(sum_b), summed(sum_c), summed(sum_d)


@inner
def _move(coordinates: Records, index: int | np.intp, position: float, free_response: float) -> None:
    coordinate = coordinates[index]
    coordinate["motion"] = position - coordinate["position"]
    coordinate["position"] = position
    coordinate["free_response"] = free_response
