"""The integrators, which advance each mode by one tick under a constant load.

With e = x − x_static, a mode obeys ė = ω·v and v̇ = −ω·e − 2ζω·v. A tick adds

    Δe =  xx·e + xv·v
    Δv = −xv·e + vv·v

The coefficients give the change and not the new state, so that a slow mode loses no digits when ω·Δt is small.
"""

from typing import NamedTuple

import numpy as np

from hil.numerics.arrays import Floats


class Increments(NamedTuple):
    """The coefficients of one tick for each mode: Δe = xx·e + xv·v, and Δv = −xv·e + vv·v.

    e is the mode's displacement from its static position, and v is its velocity. In the tick, damping removes the
    energy loss_xx·e² + loss_xv·e·v + loss_vv·v².
    """

    xx: Floats
    xv: Floats
    vv: Floats
    loss_xx: Floats
    loss_xv: Floats
    loss_vv: Floats


def crank_nicolson(angle: Floats, damping: Floats) -> Increments:
    """Return the coefficients that advance each mode by one tick with Crank-Nicolson, the paper's scheme.

    `angle` is ω·Δt, and `damping` is the damping ratio ζ. Damping removes the energy 2ζω·Δt·v̄² in a tick. Here
    v̄ = Δe/(ω·Δt) is the mode's mean velocity, and Δe is the change in its displacement.
    """
    half = angle / 2
    determinant = 1 + 2 * damping * half + half**2
    xx, xv = -2 * half**2 / determinant, angle / determinant
    weight = 2 * damping / angle
    return Increments(xx, xv, xx - 2 * damping * xv, weight * xx**2, 2 * weight * xx * xv, weight * xv**2)


def exponential(angle: Floats, damping: Floats) -> Increments:
    """Return the coefficients that advance each mode by one tick with the exact solution of its equation.

    `angle` is ω·Δt, and `damping` is the damping ratio ζ. Damping removes the energy ∫2ζω·v² dt in a tick. This equals
    the decrease in ½(e² + v²), where e is the displacement from the static position and v is the velocity.
    """
    # The eigenvalues are ω(−ζ ± r): complex below critical damping, real above it.
    r = np.sqrt((damping**2 - 1).astype(np.complex128))
    fast = -(damping + r) * angle
    slow = -angle / (damping + r)
    ringing = damping < 1
    fast.real[ringing] = slow.real[ringing] = -(damping * angle)[ringing]
    slow.imag = -fast.imag
    gap = slow - fast
    even = ((np.expm1(slow) + np.expm1(fast)) / 2).real
    chord = np.divide(-np.expm1(-gap), gap, out=np.ones_like(gap), where=gap != 0)
    xv = (angle * np.exp(slow) * chord).real
    xx, vv = even + damping * xv, even - damping * xv
    damped = damping > 0  # an undamped mode loses nothing, so its rounding must show in the residual
    loss_xx = -(xx + (xx**2 + xv**2) / 2) * damped
    loss_xv = -xv * (xx - vv) * damped
    loss_vv = -(vv + (vv**2 + xv**2) / 2) * damped
    return Increments(xx, xv, vv, loss_xx, loss_xv, loss_vv)


INTEGRATORS = {"crank-nicolson": crank_nicolson, "exponential": exponential}
