"""The compiled step of the beam. It advances every mode in one pass, and allocates nothing."""

import numpy as np

from hil.config.run import Integrator
from hil.numerics.arrays import Floats, Records, aligned_zeros
from hil.numerics.jit import inner
from hil.numerics.simd import LANES, broadcast, fma, fnma, load, plus, store, summed, times
from hil.plant.channels import TIP_ANGLE, TIP_COORDINATES, TIP_DEFLECTION, Channels
from hil.plant.integrators import INTEGRATORS
from hil.plant.modes import Modes

# The rows of a mode table, which has one column for each mode. From SHAPES on, there is one row for each coordinate.
X, V, OFFSET, BASE, XX, XV, VV, LOSS_XX, LOSS_XV, LOSS_VV, SHAPES = range(11)
_ANGLE, _DEFLECTION = SHAPES + TIP_ANGLE, SHAPES + TIP_DEFLECTION

COORDINATE = np.dtype([(name, "f8") for name in ("position", "motion", "free_response", "load", "planned")])
"""The state of one coordinate.

`motion` is how far it moved in the last tick, and `free_response` is how far it would move in the next with no load.
Only implicit coupling needs the free response, and keeps it up to date.
"""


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
    return table


def tick_compliance(table: Floats) -> Floats:
    """Return the matrix of how far each coordinate moves in one tick, from rest, under a unit load.

    Entry (i, j) is the motion of coordinate i under a unit load on coordinate j. One more column, the last, gives the
    motion under a unit acceleration of the base.
    """
    loads = np.vstack([table[SHAPES:], table[BASE]])
    return np.asarray(np.sum(-table[XX] * loads[:-1, None] * loads[None], axis=2))


def measure(table: Floats, coordinates: Records) -> float:
    """Update the `coordinates` from the present modal state in `table`, and return the beam's energy.

    Each coordinate gets its position and its free response, which is how far it would move in one tick with no load.
    """
    x, v = table[X], table[V]
    coordinates["position"] = np.sum(table[SHAPES:] * x, axis=1)
    coordinates["free_response"] = np.sum(table[SHAPES:] * (table[XX] * x + table[XV] * v), axis=1)
    return float(np.sum(x**2 + v**2) / 2)


@inner
def step_modes(
    table: Floats, coordinates: Records, base: float, damped: bool, implicit: bool
) -> tuple[float, float, float]:
    """Advance every mode by one tick, and update the `coordinates`.

    The coordinates' loads and the base acceleration `base` are constant during the tick. Return the beam's energy, the
    energy lost to damping in this tick, and the work done by the base in this tick.

    The main loop over the modes also computes the tip's two coordinates, which every rig has. Any other coordinate
    needs extra, shorter loops.
    """
    beyond_tip = len(coordinates) > TIP_COORDINATES
    if beyond_tip:
        _sum_offsets(table, coordinates)
    moment, force = broadcast(coordinates[TIP_ANGLE]["load"]), broadcast(coordinates[TIP_DEFLECTION]["load"])
    angle = deflection = free_angle = free_deflection = squares = loss = shaken = broadcast(0.0)
    for i in range(0, table.shape[1], LANES):
        to_angle, to_deflection = load(table, (_ANGLE, i)), load(table, (_DEFLECTION, i))
        xx, xv = load(table, (XX, i)), load(table, (XV, i))
        x, v = load(table, (X, i)), load(table, (V, i))
        e = fnma(fnma(x, to_angle, moment), to_deflection, force)  # the distance from the loaded equilibrium
        if beyond_tip:
            e = plus(e, load(table, (OFFSET, i)))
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
    for index in range(TIP_COORDINATES, len(coordinates)):
        position = free_response = broadcast(0.0)
        for i in range(0, table.shape[1], LANES):
            shape, x = load(table, (SHAPES + index, i)), load(table, (X, i))
            free = fma(times(load(table, (XX, i)), x), load(table, (XV, i)), load(table, (V, i)))
            position, free_response = fma(position, shape, x), fma(free_response, shape, free)
        _move(coordinates, index, summed(position), summed(free_response))
    return summed(squares) / 2, summed(loss) if damped else 0.0, summed(shaken) * base if base else 0.0


@inner
def _sum_offsets(table: Floats, coordinates: Records) -> None:
    """Set the table's OFFSET row to minus each mode's static displacement under the additional loads.

    The additional loads are those on all coordinates except the tip's angle and deflection.
    """
    for i in range(0, table.shape[1], LANES):
        offset = broadcast(0.0)
        for index in range(TIP_COORDINATES, len(coordinates)):
            offset = fnma(offset, load(table, (SHAPES + index, i)), broadcast(coordinates[index]["load"]))
        store(table, (OFFSET, i), offset)


@inner
def _move(coordinates: Records, index: int | np.intp, position: float, free_response: float) -> None:
    coordinate = coordinates[index]
    coordinate["motion"] = position - coordinate["position"]
    coordinate["position"] = position
    coordinate["free_response"] = free_response
