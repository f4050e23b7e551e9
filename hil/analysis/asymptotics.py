"""The paper's formula for the high eigenvalues: λₙ = i·[((n − ½)π/h)² + constant] + O(1/n)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

from hil.config.beam import Beam, Tip
from hil.numerics.arrays import Floats
from hil.plant import section

_DEGREE = 64


@dataclass(frozen=True)
class Asymptote:
    """The two constants of the paper's formula for high eigenvalues, λₙ ≈ i·[((n − ½)π/h)² + constant]."""

    h: float
    """The integral ∫(μ/Λ)^¼ dx over the beam, for the mass per length μ and the flexural rigidity Λ."""
    constant: float

    def frequency(self, mode: int) -> float | None:
        """Return the formula's Im λ, in rad/s, for the beam's `mode`, counted from 1.

        Modes 1 and 2 belong to the tip body, and give None. For the other modes, the formula's n is `mode` − 1.
        """
        return ((mode - 1.5) * math.pi / self.h) ** 2 + self.constant if mode > 2 else None


def why_no_asymptote(beam: Beam, tip: Tip) -> str | None:
    """Return the reason why the paper's eigenvalue formula does not apply to this beam, or None if it applies."""
    if not (tip.mass and tip.inertia):
        return "it needs both a tip mass and a tip inertia"
    return "it needs a smooth beam, with no steps or tables" if len(section.knots(beam)) > 2 else None


def asymptote(beam: Beam, tip: Tip) -> Asymptote | None:
    """Return the constants of the paper's eigenvalue formula, or None if the formula does not apply.

    μ is the mass per length, Λ is the flexural rigidity, L is the length, M is the tip mass, and h = ∫(μ/Λ)^¼ dx. The
    constant is (4h·μ(L)^¾·Λ(L)^¼/M − I)/(2h²), with I = ∫(α₂ − ⅜α₃² − 1½·dα₃/dy) dy.

    To get α₃ and α₂, write the beam's equation in the variable y, where p = dy/dx = (μ/Λ)^¼/h. Then divide the equation
    by p⁴. α₃ is the coefficient of u_yyy, and α₂ is the coefficient of u_yy. The paper omits the division from its α₂.
    """
    if why_no_asymptote(beam, tip):
        return None
    span = [0, beam.length]
    log_mass = Chebyshev.interpolate(lambda x: np.log(section.mass_per_length(beam, x)), _DEGREE, span)
    log_rigidity = Chebyshev.interpolate(lambda x: np.log(section.flexural_rigidity(beam, x)), _DEGREE, span)
    log_p = (log_mass - log_rigidity) / 4
    points, weights = (part[0] for part in section.gauss_points(np.array(span, float), 2 * _DEGREE))
    h = float(weights @ np.exp(log_p(points)))

    def coefficients(x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return p, α₂ and α₃ at the positions x. The docstring of `asymptote` defines these three values.

        Each variable for a derivative is divided by the function itself. For example, `dp` is p′/p.
        """
        p = np.exp(log_p(x)) / h
        dp, d_rigidity = log_p.deriv()(x), log_rigidity.deriv()(x)
        ddp, dd_rigidity = log_p.deriv(2)(x) + dp**2, log_rigidity.deriv(2)(x) + d_rigidity**2
        return p, (3 * dp**2 + 4 * ddp + 6 * d_rigidity * dp + dd_rigidity) / p**2, (6 * dp + 2 * d_rigidity) / p

    p, alpha2, alpha3 = coefficients(points)
    integral = weights @ ((alpha2 - 3 / 8 * alpha3**2) * p) - 1.5 * np.diff(coefficients(np.array(span, float))[2])[0]
    at_tip = math.exp(0.75 * log_mass(beam.length) + 0.25 * log_rigidity(beam.length))
    return Asymptote(h, float(4 * h * at_tip / tip.mass - integral) / (2 * h**2))
