"""A Kalman-Yakubovich-Popov (KYP) certificate, and a check that is independent of the solver that found it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.numerics.arrays import EPS, Floats


@dataclass(frozen=True, eq=False)
class Certificate:
    """Proof that G(s) = cᵀ(sI − A)⁻¹b + d is strictly positive real.

    P is symmetric and positive definite, ε > 0, δ ≥ 0 (δ > 0 if d > 0), and

        [ −(AᵀP + PA + εP)    c − Pb   ]
        [    (c − Pb)ᵀ       2(d − δ)  ]   is positive semidefinite.
    """

    A: Floats
    b: Floats
    c: Floats
    d: float
    P: Floats
    epsilon: float
    delta: float
    transform: Floats
    """The state of (A, b, c) is transform·ζ, for the controller's own state ζ."""

    def matrix(self) -> Floats:
        """Return the block matrix [[−(AᵀP + PA + εP), c − Pb], [(c − Pb)ᵀ, 2(d − δ)]], which must be semidefinite."""
        PA = self.P @ self.A
        return _bordered(-(PA + PA.T + self.epsilon * self.P), self.c - self.P @ self.b, 2 * (self.d - self.delta))

    def holds(self) -> bool:
        """Say whether the certificate is valid. Each inequality must have a margin larger than its rounding error."""
        if not all(np.isfinite(value).all() for value in vars(self).values()):
            return False
        if not (self.epsilon > 0 and (self.delta > 0 or self.delta == self.d == 0)):
            return False
        if not (np.array_equal(self.P, self.P.T) and definite(self.P, np.abs(self.P))):
            return False
        matrix = self.matrix()
        P = np.abs(self.P)
        PA = P @ np.abs(self.A)
        sizes = _bordered(PA + PA.T + self.epsilon * P, np.abs(self.c) + P @ np.abs(self.b), 2 * self.d)
        if not matrix[-1, :-1].any():  # Pb = c to the last bit, as d = 0 demands
            return bool(matrix[-1, -1] >= 0) and definite(matrix[:-1, :-1], sizes[:-1, :-1])
        return definite(matrix, sizes)

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}


def _bordered(block: Floats, column: Floats, corner: float) -> Floats:
    return np.block([[block, column[:, None]], [column[None], np.array([[corner]])]])


def definite(matrix: Floats, sizes: Floats) -> bool:
    """Say whether `matrix` is positive definite, with a margin that is larger than its rounding error.

    Each entry of `matrix` was computed as a sum. `sizes` gives the sum of the absolute values of the same terms, from
    which the rounding error is estimated. The matrix is first scaled to a unit diagonal. This keeps the signs of its
    eigenvalues, and makes the test independent of units.
    """
    if not matrix.size:
        return True
    diagonal = np.diag(matrix)
    if not (diagonal > 0).all():
        return False
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    rounding = (len(matrix) + 2) * EPS * np.linalg.norm(sizes * scale, 2)
    return bool(np.linalg.eigvalsh(matrix * scale)[0] > rounding)
