"""A Lyapunov certificate that a discrete linear system is stable, and a check that is independent of its solver."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hil.control.certificate import definite
from hil.numerics.arrays import Floats

_MOST_DOUBLINGS = 64
_SCALINGS = 3
_NEGLIGIBLE = 1e-100  # smaller entries would become denormal numbers, which are slow


@dataclass(frozen=True, eq=False)
class LyapunovCertificate:
    """Proof that x ← A·x decays to zero from every state: P is positive definite, and so is P − AᵀPA.

    xᵀPx is then an energy that falls in every step.
    """

    A: Floats
    P: Floats
    steps: int = 1
    """The number of matrices whose product is A. Each product adds to the rounding error that the check allows for."""

    def holds(self) -> bool:
        """Say whether the certificate is valid. Each inequality must have a margin larger than its rounding error."""
        A, P = self.A, self.P
        if not (np.isfinite(A).all() and np.isfinite(P).all() and np.array_equal(P, P.T) and definite(P, np.abs(P))):
            return False
        after = A.T @ P @ A
        sizes = np.abs(P) + (1 + self.steps) * np.abs(A).T @ np.abs(P) @ np.abs(A)
        return definite(P - (after + after.T) / 2, sizes)


def find_lyapunov(matrix: Floats, radius: float, steps: int = 1) -> LyapunovCertificate | None:
    """Return a checked certificate for a `matrix` whose largest eigenvalue has the size `radius`, or None.

    The certificate's A is the matrix with its states scaled by powers of two, which changes no eigenvalue.

    P is the sum of (Mᵀ)ᵏ·Mᵏ for M = A/ρ, where ρ lies between the radius and 1. Each round doubles the number of terms
    (Smith's method). The solver of SciPy and python-control is not used, because it inverts I + A, and Crank-Nicolson
    puts a beam's high modes very close to −1.
    """
    if not radius < 1:
        return None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        # Every mode has 1 on the diagonal, which would hide how badly the other states are scaled.
        _, (scale, _) = scipy.linalg.matrix_balance(matrix - np.diag(np.diag(matrix)), permute=False, separate=True)
        for _ in range(_SCALINGS):
            A = matrix * scale / scale[:, None]
            certificate = LyapunovCertificate(A, _summed_squares(A / ((1 + radius) / 2)), steps)
            if certificate.holds():
                return certificate
            # The check needs each state to lose a fair share of its own energy, so give all states a similar energy.
            scale = scale / 2.0 ** np.round(np.log2(np.diag(certificate.P)) / 2)
    return None


def _summed_squares(power: Floats) -> Floats:
    P = np.eye(len(power))
    for _ in range(_MOST_DOUBLINGS):
        if not 0.5 < np.linalg.norm(power) < np.inf:
            break
        power[np.abs(power) < _NEGLIGIBLE] = 0.0
        P += power.T @ (P @ power)
        power = power @ power
    return (P + P.T) / 2
