"""The compiled step of the beam: every mode, one pass, no allocation."""

import numpy as np

from hil.config.run import Integrator
from hil.numerics.arrays import Floats, Pair, aligned_zeros
from hil.numerics.jit import inner
from hil.numerics.simd import LANES, broadcast, fma, fnma, load, plus, store, summed, times
from hil.plant.integrators import INTEGRATORS
from hil.plant.modes import Modes

# The rows of a mode table, which has one column a mode.
X, V, PORT_ANGLE, PORT_DEFLECTION, BASE, XX, XV, VV, LOSS_XX, LOSS_XV, LOSS_VV = range(11)


def mode_table(modes: Modes, time_step: float, integrator: Integrator) -> Floats:
    """The state and coefficients of every mode, at rest. Empty modes fill the last vector."""
    count = len(modes.frequencies)
    table = aligned_zeros(LOSS_VV + 1, -(-count // LANES) * LANES)
    table[PORT_ANGLE : PORT_DEFLECTION + 1, :count] = modes.port
    table[BASE, :count] = modes.base
    table[XX:, :count] = INTEGRATORS[integrator](modes.frequencies * time_step, modes.damping)
    return table


def tick_compliance(table: Floats) -> Floats:
    """The 2×3 matrix S for which (moment, force, base acceleration), held for a tick, move the tip by S times them."""
    loads = table[PORT_ANGLE : BASE + 1]
    return np.asarray(np.sum(-table[XX] * loads[:2, None] * loads[None], axis=2))


def measure(table: Floats) -> tuple[Pair, Pair, float]:
    """What `step_modes` returns of the present state: the tip, its coast and the energy."""
    x, v, port = table[X], table[V], table[PORT_ANGLE : PORT_DEFLECTION + 1]
    tip = np.sum(port * x, axis=1)
    coast = np.sum(port * (table[XX] * x + table[XV] * v), axis=1)
    return (tip[0], tip[1]), (coast[0], coast[1]), float(np.sum(x**2 + v**2) / 2)


@inner
def step_modes(
    table: Floats, damped: bool, moment: float, force: float, base: float
) -> tuple[Pair, Pair, float, float, float]:
    """Advance one tick under a held tip load and base acceleration.

    Returns the tip's angle and deflection; their coast, which is how far they would move in the next
    tick with no load; the beam's energy; the energy lost to damping in this tick; and the base's work in it.
    """
    angle = deflection = coast_angle = coast_deflection = squares = loss = shaken = broadcast(0.0)
    for i in range(0, table.shape[1], LANES):
        to_angle, to_deflection = load(table, (PORT_ANGLE, i)), load(table, (PORT_DEFLECTION, i))
        xx, xv, x, v = load(table, (XX, i)), load(table, (XV, i)), load(table, (X, i)), load(table, (V, i))
        e = fnma(fnma(x, to_angle, broadcast(moment)), to_deflection, broadcast(force))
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
        coast = fma(times(xx, x), xv, v)
        angle, deflection = fma(angle, to_angle, x), fma(deflection, to_deflection, x)
        coast_angle = fma(coast_angle, to_angle, coast)
        coast_deflection = fma(coast_deflection, to_deflection, coast)
        squares = fma(fma(squares, x, x), v, v)
    tip, coasts = (summed(angle), summed(deflection)), (summed(coast_angle), summed(coast_deflection))
    return tip, coasts, summed(squares) / 2, summed(loss), summed(shaken) * base


@inner
def implicit_motion(compliance: Floats, coast: Pair, pushed: Pair, stiffness: Pair) -> Pair:
    """The tip's motion Δy in a tick whose load is `pushed` − `stiffness`·Δy, channel by channel.

    It solves (I + S·diag(stiffness))·Δy = coast + S·pushed.
    """
    free_0 = coast[0] + compliance[0, 0] * pushed[0] + compliance[0, 1] * pushed[1]
    free_1 = coast[1] + compliance[1, 0] * pushed[0] + compliance[1, 1] * pushed[1]
    m00, m01 = 1 + compliance[0, 0] * stiffness[0], compliance[0, 1] * stiffness[1]
    m10, m11 = compliance[1, 0] * stiffness[0], 1 + compliance[1, 1] * stiffness[1]
    inverse = 1 / (m00 * m11 - m01 * m10)
    return (m11 * free_0 - m01 * free_1) * inverse, (m00 * free_1 - m10 * free_0) * inverse
