"""The classical margins of a single loop, from python-control on a finely resolved frequency response."""

import math

import control
import numpy as np
import scipy.linalg
import scipy.signal


def response_of(system):
    """Return a function that gives a discrete SISO system's response at z = exp(i·angle), for many angles at once."""
    # The readings range from nanocoulombs to kilovolts, so B and C are balanced together with A.
    whole = scipy.linalg.lapack.dgebal(np.block([[system.A, system.B], [system.C, system.D]]), scale=True)[0]
    (A, B), (C, D) = (np.hsplit(rows, [-1]) for rows in np.vsplit(whole, [-1]))
    T, Q = scipy.linalg.schur(A, output="complex")
    b, c = Q.conj().T @ B[:, 0], C[0] @ Q

    def response(angles):
        z = np.exp(1j * angles)
        x = np.zeros((len(T), len(z)), complex)
        for row in reversed(range(len(T))):
            x[row] = (b[row] + T[row, row + 1 :] @ x[row + 1 :]) / (z - T[row, row])
        return c @ x + D[0, 0]

    return response


_EDGE = 1e-9  # how near to 0 Hz and to the Nyquist frequency the grid goes, in radians for each sample
_NEGLIGIBLE = 1e-5  # a loop gain below this, or above its inverse, gives a gain margin beyond 100 dB


def resolved_response(L):
    """Return angles from 0 to π and the response of L at them, so close that a spline can join them.

    The grid starts around each pole, with the loop open and closed. An interval is then halved while the response
    changes across it by more than 5% of its distance from 0 or from −1.
    """
    response = response_of(L)
    poles = np.concatenate([L.poles(), control.feedback(L).poles()])
    poles = poles[(abs(poles) > 0.9) & (poles.imag >= 0)]
    around = np.angle(poles)[:, None] + np.outer(1 - abs(poles), [-9, -3, -1, -0.3, 0.3, 1, 3, 9])
    ends = np.geomspace(_EDGE, 0.01, 30)
    angles = np.concatenate([np.linspace(0.02, np.pi - 0.02, 300), ends, np.pi - ends, around.ravel()])
    angles = np.unique(np.clip(angles, _EDGE, np.pi - _EDGE).round(10))
    values = response(angles)
    while True:
        room = np.minimum(np.maximum(abs(values), _NEGLIGIBLE), abs(1 + values))
        coarse = (abs(np.diff(values)) > 0.05 * np.minimum(room[1:], room[:-1])) & (np.diff(angles) > 1e-12)
        after = np.flatnonzero(coarse) + 1
        if not len(after):
            return angles, values
        middles = (angles[after - 1] + angles[after]) / 2
        angles, values = np.insert(angles, after, middles), np.insert(values, after, response(middles))


def classical_margins(L):
    """Return python-control's margins of a discrete loop gain, under the names that `hil margins` gives them.

    Its polynomial method loses every digit at these orders, and its own grid steps over lightly damped modes, so it is
    given a resolved response. It does not look at 0 Hz or at the Nyquist frequency, so those two are added here. An
    infinite margin is None.
    """
    angles, values = resolved_response(L)
    gains, phases, distances, *_ = control.stability_margins(control.frd(values, angles), returnall=True)
    ends = values[[0, -1]]
    on_the_axis = ends[abs(ends.imag) < -0.01 * ends.real]
    decibels = [
        20 * math.log10(gain) for gain in (*gains, *1 / abs(on_the_axis)) if _NEGLIGIBLE < gain < 1 / _NEGLIGIBLE
    ]
    return {
        "gain_margin_db": min(decibels, key=abs, default=None),
        "phase_margin_deg": min(phases.tolist(), key=abs, default=None),
        "modulus_margin": float(min(*distances, *abs(1 + ends))),
    }
