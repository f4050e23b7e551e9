"""Extend the KYP certificate to a law that is positive real but not strictly, because Re G is 0 at 0 Hz or at infinity.

Such a law, like PPF or a resonant law, has no strict certificate, and a check in floating point needs a strict one. But
its inverse is a lossless term plus a law of lower order,

    1/G(s) = m·s + H(s)      or      1/G(s) = m/s + H(s),      with m > 0.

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
    """One step of a ladder: G = 1/(weight·s^power + the rest), where the power is 1 or −1."""

    power: int
    weight: float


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
            value = 1 / (step.weight * (1j * frequencies) ** step.power + value)
        return value

    def holds_for(self, system: System) -> bool:
        """Say whether the certificate is valid, and is that of `system`. Nothing of the search is used for this."""
        valid = all(0 < step.weight < np.inf for step in self.steps) and self.remainder.holds()
        return valid and same_response(system, self.response, but_at_the_ends=bool(self.steps))

    def to_dict(self) -> dict[str, Any]:
        return {"steps": [step._asdict() for step in self.steps], "remainder": self.remainder.to_dict()}


def without_lossless_term(system: System) -> tuple[Step, System] | None:
    """Take one step off a stable G that is zero at infinity or at 0 Hz. Return the step and H, or None."""
    if system.order and system.d == 0:
        return _at_infinity(system)
    if system.order and (mirrored := _reciprocal(system)).d == 0 and (found := _at_infinity(mirrored)):
        return Step(-1, found[0].weight), _reciprocal(found[1])
    return None


def _at_infinity(system: System) -> tuple[Step, System] | None:
    """Split 1/G into m·s + H, for a G with d = 0.

    In coordinates where the first state is G's output, that state obeys ẏ = A₁₁·y + A₁₂·x + (cᵀb)·u. Solving this for
    the input u gives both terms.
    """
    gain = float(system.c @ system.b)
    if not gain > 0:
        return None
    backward = np.column_stack([system.b / gain, null_space(system.c, system.b)])
    A = np.asarray(np.linalg.solve(backward, system.A @ backward), float)
    size = float(np.abs(system.c) @ np.abs(system.A) @ np.abs(system.b)) / gain
    constant = _zero_if_rounding(-A[0, 0], size, system)
    return Step(1, 1 / gain), System(A[1:, 1:], A[1:, 0], -A[0, 1:] / gain, constant / gain).balanced()


def _reciprocal(system: System) -> System:
    """Return G(1/s), which is positive real if G is."""
    if not system.order:
        return system
    inverse = np.asarray(np.linalg.inv(system.A), float)
    b = inverse @ system.b
    size = abs(system.d) + float(np.abs(system.c) @ np.abs(inverse) @ np.abs(system.b))
    return System(inverse, b, -system.c @ inverse, _zero_if_rounding(system.d - float(system.c @ b), size, system))


def _zero_if_rounding(value: float, size: float, system: System) -> float:
    return 0.0 if abs(value) <= _ROUNDINGS * rounding_factor(system) * size else float(value)
