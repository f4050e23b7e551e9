"""Extend the KYP certificate to a law that is positive real but not strictly, because Re G is 0 at 0 Hz or at infinity.

Such a law, like PPF or a resonant law, has no strict certificate, and a check in floating point needs a strict one. But
its inverse is a lossless part plus a law of lower order,

    1/G(s) = m·s + n/s + H(s),      with m ≥ 0 and n ≥ 0.

If Re H > 0 at a frequency, then Re G > 0 there too. The terms are taken off one by one, as in the synthesis of a ladder
network, until the remainder is strictly positive real and has a KYP certificate.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hil.control.certificate import Certificate
from hil.control.kyp import null_space, same_response
from hil.control.response import response, rounding_factor
from hil.control.system import System
from hil.numerics.arrays import Complexes, Floats

_ROUNDINGS = 100  # a constant term counts as zero if it is within this many rounding errors of zero


class Step(NamedTuple):
    """One step of a ladder: G = 1/(m·s + n/s + the rest)."""

    m: float
    n: float


@dataclass(frozen=True, eq=False)
class LadderCertificate:
    """Proof that Re G(iω) > 0 for every ω between 0 and infinity, and that G has no unstable pole."""

    steps: tuple[Step, ...]
    remainder: Certificate

    def response(self, frequencies: Floats) -> Complexes:
        """Return the ladder's G(iω) at each ω > 0, in rad/s."""
        last = self.remainder
        value = response(System(last.A, last.b, last.c, last.d), frequencies)
        for step in reversed(self.steps):
            value = 1 / (step.m * 1j * frequencies + step.n / (1j * frequencies) + value)
        return value

    def holds_for(self, system: System) -> bool:
        """Say whether the certificate is valid, and is that of `system`. Nothing of the search is used for this."""
        valid = all(0 <= weight < np.inf for step in self.steps for weight in step) and self.remainder.holds()
        return valid and same_response(system, self.response, but_at_the_ends=bool(self.steps))

    def to_dict(self) -> dict[str, Any]:
        return {"steps": [step._asdict() for step in self.steps], "remainder": self.remainder.to_dict()}


def without_lossless_part(system: System) -> tuple[Step, System] | None:
    """Take one step off a stable G that is zero at infinity, at 0 Hz or at both. Return the step and H, or None."""
    if not system.order:
        return None
    settled = np.linalg.solve(system.A, system.b)
    size = abs(system.d) + float(np.linalg.norm(system.c) * np.linalg.norm(settled))
    blocks_constants = not zero_if_rounding(system.d - float(system.c @ settled), size, system)
    if system.d > 0 and blocks_constants:
        A = system.A - np.outer(system.b, system.c) / system.d
        m, rest = 0.0, System(A, system.b / system.d, -system.c / system.d, 1 / system.d)
    elif system.d == 0 and system.c @ system.b > 0:
        m, rest = _without_slope(system)
    else:
        return None
    n, rest = _without_integrator(rest.balanced()) if blocks_constants and rest.order else (0.0, rest)
    return Step(m, n), rest.balanced()


def _without_slope(system: System) -> tuple[float, System]:
    """Split 1/G into m·s + H, for a G with d = 0.

    In coordinates where the first state is G's output, that state obeys ẏ = A₁₁·y + A₁₂·x + (cᵀb)·u. Solving this for
    the input u gives both terms.
    """
    gain = float(system.c @ system.b)
    backward = np.column_stack([system.b / gain, null_space(system.c, system.b)])
    A = np.asarray(np.linalg.solve(backward, system.A @ backward), float)
    size = float(np.linalg.norm(system.c) * np.linalg.norm(np.abs(system.A) @ np.abs(system.b))) / gain
    constant = zero_if_rounding(-A[0, 0], size, system)
    return 1 / gain, System(A[1:, 1:], A[1:, 0], -A[0, 1:] / gain, constant / gain)


def _without_integrator(system: System) -> tuple[float, System]:
    """Split a system that has one pole at 0 into n/s + H."""
    left, _, right = np.linalg.svd(system.A)
    backward = np.column_stack([right[-1], null_space(left[:, -1], right[-1])])
    parted = system.transformed(np.asarray(np.linalg.inv(backward), float), backward)
    return float(parted.c[0] * parted.b[0]), System(parted.A[1:, 1:], parted.b[1:], parted.c[1:], system.d)


def zero_if_rounding(value: float, size: float, system: System) -> float:
    """Return `value`, or 0 if it is within the rounding error of a sum of this `size` over the system's states."""
    return 0.0 if abs(value) <= _ROUNDINGS * rounding_factor(system) * size else float(value)
