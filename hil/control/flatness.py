"""Express the tip's motion and loads as power series in s = d/dt, for the planning of moves.

The series act on the *flat outputs* f: two signals whose values and time derivatives determine the whole motion of the
beam and the loads that cause it. Here they are the bending moment at the clamp, and its slope along the beam there.

With z = s² for an undamped beam, the deflection is u = Σ φₖ(x)·zᵏ·f, where (Λφₖ″)″ = −μφₖ₋₁. For k ≥ 1, φₖ and its
first three derivatives are zero at the clamp. Rayleigh damping αM + βK makes z = (s² + αs)/(1 + βs), and multiplies the
loads by 1 + βs.
"""

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from hil.config.beam import Beam, Tip
from hil.numerics.arrays import Floats
from hil.plant import section
from hil.plant.modes import Modes

ANGLE, DEFLECTION, MOMENT, FORCE = range(4)

_PANELS, _POINTS = 32, 10


def flat_series(beam: Beam, tip: Tip, modes: Modes, actuated: list[int], terms: int) -> Floats:
    """Return the power series in s = d/dt that give the tip's motion and loads from the flat outputs.

    A flat output is a signal whose value and time derivatives determine the whole motion and the loads. There is one
    flat output for each `actuated` channel. The load on a channel that is not actuated is zero.

    The axes of the result are the signal (angle, deflection, moment, force), the flat output, and the power of s.
    """
    in_z = _series_in_z(beam, tip, terms)
    if len(actuated) == 1:
        idle = in_z[FORCE - actuated[0]]
        in_z = np.array([[_times(first, idle[1]) - _times(second, idle[0])] for first, second in in_z])
        in_z[FORCE - actuated[0]] = 0.0
    alpha, beta = _matching_rayleigh(modes)
    series = _substituted(in_z, _times(np.array([(-beta) ** k for k in range(terms)]), np.array([0.0, alpha, 1.0])))
    series[MOMENT:, :, 1:] += beta * series[MOMENT:, :, :-1]
    return series


def for_crank_nicolson(series: Floats, time_step: float) -> Floats:
    """Convert the series of `flat_series` to those of a beam that is stepped by Crank-Nicolson.

    For that beam, s becomes (2/Δt)·tanh(sΔt/2), and the load is the mean of its values at the two ends of a tick.
    Sample the resulting loads in the middle of each tick.
    """
    powers = np.arange(series.shape[-1])
    exponential = np.cumprod(np.append(1.0, time_step / 2 / powers[1:]))
    cosh, sinh = exponential * (powers % 2 == 0), exponential * (powers % 2 == 1)
    times_cosh = scipy.linalg.toeplitz(np.eye(1, len(powers))[0], cosh)
    stepped = _substituted(series, 2 / time_step * scipy.linalg.solve_triangular(times_cosh, sinh, trans="T"))
    stepped[MOMENT:] = stepped[MOMENT:] @ times_cosh
    return stepped


def _substituted(series: Floats, variable: Floats) -> Floats:
    """Return the power series that results when the series `variable` replaces the variable of `series`."""
    powers = [np.eye(1, len(variable))[0]]
    while len(powers) < len(variable):
        powers.append(_times(powers[-1], variable))
    return np.asarray(series @ np.array(powers))


def _times(series: Floats, factor: Floats) -> Floats:
    return np.convolve(series, factor)[: len(series)]


def _matching_rayleigh(modes: Modes) -> tuple[float, float]:
    """Return the Rayleigh damping coefficients α and β that give the damping ratios of the first two modes.

    These two modes are chosen because a planned move can excite them.
    """
    omega = modes.frequencies[:2]
    alpha, beta = np.linalg.solve(np.column_stack([1 / omega, omega]), 2 * modes.damping[:2])
    return float(alpha), float(beta)


def _series_in_z(beam: Beam, tip: Tip, terms: int) -> Floats:
    """Return the tip's motion and loads for the undamped beam, as power series in z = s².

    The first axis of the result is the signal: angle, deflection, moment or force. The second is the flat output on
    which the series acts: the bending moment at the clamp, or its slope there. The third is the power of z.
    """
    x, weights = section.gauss_points(section.panels(beam, _PANELS), _POINTS)
    mass, rigidity = section.mass_per_length(beam, x), section.flexural_rigidity(beam, x)
    points, _ = legendre.leggauss(_POINTS)
    to_series = np.linalg.inv(legendre.legvander(points, _POINTS - 1))
    within_panel = legendre.legval(points, legendre.legint(to_series, lbnd=-1))

    def integral(values: Floats) -> tuple[Floats, Floats]:
        """Return the integrals of `values` from the clamp to each quadrature point, and from the clamp to the tip.

        Each index on the first axis of `values` is a separate function to integrate.
        """
        totals = (values * weights).sum(axis=2)
        before = np.cumsum(totals, axis=1) - totals
        return before[..., None] + values @ within_panel * weights.sum(axis=1)[:, None] / 2, totals.sum(axis=1)

    series = np.zeros((4, 2, terms + 1))
    moment = np.array([np.ones_like(x), x / beam.length])
    tip_moment, tip_shear = np.ones(2), np.array([0.0, 1 / beam.length])
    for k in range(terms):
        slope, tip_angle = integral(moment / rigidity)
        deflection, tip_deflection = integral(slope)
        series[:, :, k] += tip_angle, tip_deflection, tip_moment, -tip_shear
        series[MOMENT:, :, k + 1] = tip.inertia * tip_angle, tip.mass * tip_deflection
        shear, tip_shear = integral(-mass * deflection)
        moment, tip_moment = integral(shear)
    return series[:, :, :terms]
