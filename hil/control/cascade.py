"""Convert a law to a well-conditioned state-space form, using exact arithmetic.

A high-order polynomial or a companion matrix defines a law exactly, but computing with either in double precision gives
large errors. This module finds the poles to full precision, and builds a cascade: a chain of small systems, called
sections. Each real pole or complex pair has one section.

Each stable section sends its input to the next section through an all-pass filter. The responses of the states are then
orthonormal (the Takenaka-Malmquist basis). The output therefore loses no accuracy by cancellation, even if poles are
close together or repeated.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import flint
import numpy as np

from hil.config.controller import Channel
from hil.numerics.arrays import EPS, Floats

Polynomial = Any
"""A polynomial in s with rational coefficients, as FLINT holds it."""

_ROOT_BITS = 128
_NEAR_AXIS = 1e-9  # a pole with more damping than this is never put on the imaginary axis
_PRECISION_LOCK = threading.Lock()  # FLINT's working precision belongs to the whole process


class _Section(NamedTuple):
    """One stage of the cascade, for one real pole or complex pair.

    With the input u, its states x obey ẋ = A·x + b·u. The input of the next stage is u + tap·x.
    """

    A: Floats
    b: Floats
    tap: Floats
    denominator: Polynomial
    passed_on: Polynomial
    """The numerator of the transfer function from this section's input to the next one's."""


def cascade_form(channel: Channel) -> tuple[Floats, Floats, Floats, float] | None:
    """Return the `cascade_of` one channel's law G(s)."""
    if channel.numerator is None or channel.denominator is None:
        fraction = fraction_of_matrices(channel.A or (), channel.b or (), channel.c or (), channel.d or 0.0)
        return cascade_of(*fraction, from_coefficients=False)
    numerator, denominator = map(polynomial, channel.fraction())
    return cascade_of(numerator, denominator, from_coefficients=True)


def cascade_of(
    numerator: Polynomial, denominator: Polynomial, from_coefficients: bool
) -> tuple[Floats, Floats, Floats, float] | None:
    """Return the state-space matrices A, b, c and d of a law, as a chain of first-order and second-order systems.

    `from_coefficients` says that the user gave the denominator as one polynomial, whose coefficients were rounded.

    Return None if the law has a repeated pole that is unstable or on the imaginary axis. Raise an OverflowError if a
    value is too large for a double.

    Every pole is kept, even a pole that a zero cancels. A is block upper triangular, so its eigenvalues are those of
    its diagonal blocks.
    """
    leading = denominator[denominator.degree()]
    numerator, denominator = numerator / leading, denominator / leading
    sections = [_section(pole) for pole in _poles(denominator, from_coefficients)]
    d = numerator[denominator.degree()]
    outputs = _outputs(numerator - d * math.prod(section.denominator for section in sections), sections)
    if outputs is None:
        return None
    sections.reverse()
    b = np.concatenate([section.b for section in sections])
    A = np.triu(np.outer(b, np.concatenate([section.tap for section in sections])))
    first = 0
    for section in sections:
        own = slice(first, first + len(section.b))
        A[own, own] = section.A
        first = own.stop
    return A, b, np.array(outputs), rounded(d)


def exact(value: float) -> Any:
    return flint.fmpq(*float(value).as_integer_ratio())


def rounded(value: Any) -> float:
    return int(value.p) / int(value.q)


def polynomial(coefficients: Sequence[float]) -> Polynomial:
    """Return the exact polynomial with these coefficients. The highest power comes first, as in a config."""
    return flint.fmpq_poly([exact(value) for value in reversed(coefficients)])


def fraction_of_matrices(A: Any, b: Any, c: Any, d: float) -> tuple[Polynomial, Polynomial]:
    """Return the numerator and the denominator of cᵀ(sI − A)⁻¹b + d, with no rounding."""
    matrix = flint.fmpq_mat([[exact(value) for value in row] for row in A])
    column = flint.fmpq_mat([[exact(value)] for value in b])
    row = flint.fmpq_mat([[exact(value) for value in c]])
    denominator = matrix.charpoly()
    return (matrix - column * row).charpoly() + (exact(d) - 1) * denominator, denominator


def _poles(denominator: Polynomial, from_coefficients: bool) -> list[complex]:
    """Return each real pole and, of each complex pair, the pole with the positive imaginary part.

    Poles that are not stable come first. Within each group, the poles are in order of increasing magnitude.
    """
    poles = []
    with _PRECISION_LOCK, flint.ctx.workprec(_ROOT_BITS):
        for root, multiplicity in denominator.numer().complex_roots():
            pole = complex(root)
            if not math.isfinite(abs(pole)):
                raise OverflowError("a pole is beyond the range of a double")
            if pole.imag > 0 and _on_axis(denominator, root, from_coefficients):
                pole = complex(0.0, pole.imag)
            if pole.imag >= 0:
                poles += [pole] * multiplicity
    return sorted(poles, key=lambda pole: (pole.real < 0, abs(pole)))


def _on_axis(denominator: Polynomial, root: Any, from_coefficients: bool) -> bool:
    """Say whether the pole `root` should count as lying on the imaginary axis.

    It does if its real part is so small that rounding could have caused it. Such rounding occurs when undamped factors
    are multiplied together to give the coefficients of the denominator.
    """
    damping = abs(float(root.real / abs(root)))
    if damping > _NEAR_AXIS or damping < EPS or not from_coefficients:
        return damping < EPS
    sizes = flint.arb_poly([abs(value) for value in denominator.coeffs()])
    shift = sizes(abs(root)) / abs(root * flint.acb_poly(denominator.derivative())(root))
    return not damping > denominator.degree() * EPS * float(shift)


def _section(pole: complex) -> _Section:
    """Build the stage of the cascade that has this pole.

    Its denominator is s + loss for a real pole, and s² + loss·s + ω² for a complex pair.
    """
    omega = abs(pole)
    loss = -pole.real * (2 if pole.imag else 1)
    gain = math.sqrt(2 * loss if loss > 0 else omega or 1.0)
    tap = -gain if loss > 0 else 0.0
    through_tap = exact(gain) * exact(tap)
    if not pole.imag:
        denominator = polynomial([1.0, loss])
        return _Section(np.array([[-loss]]), np.array([gain]), np.array([tap]), denominator, denominator + through_tap)
    denominator = flint.fmpq_poly([exact(omega) ** 2, exact(loss), 1])
    A = np.array([[-loss, -omega], [omega, 0.0]])
    passed_on = denominator + flint.fmpq_poly([0, through_tap])
    return _Section(A, np.array([gain, 0.0]), np.array([tap, 0.0]), denominator, passed_on)


def _outputs(numerator: Polynomial, sections: list[_Section]) -> list[float] | None:
    """Return the output vector c with which the cascade of `sections` has the given `numerator`.

    The degree of `numerator` must be lower than that of the product of the sections' denominators. The entries of c run
    from the last section to the first. Return None if no such c can be found.

    Only the states of the last section have that section's poles. Its entries of c therefore follow from the remainder
    of `numerator` after division by its denominator. The last section is then removed, and the same method is applied
    to the sections that remain.
    """
    inputs = [flint.fmpq_poly([1])]
    for section in sections[:-1]:
        inputs.append(inputs[-1] * section.passed_on)
    outputs = []
    for section, given in zip(reversed(sections), reversed(inputs), strict=True):
        common, inverse, _ = (given % section.denominator).xgcd(section.denominator)
        if common != 1:
            return None
        own = numerator % section.denominator * inverse % section.denominator
        numerator = (numerator - own * given) // section.denominator
        gain = exact(section.b[0])
        parts = [own[0] / gain] if len(section.b) == 1 else [own[1] / gain, own[0] / gain / exact(section.A[1, 0])]
        outputs += [rounded(part) for part in parts]
    return outputs
