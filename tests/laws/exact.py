"""The verdict on a transfer function in exact integer arithmetic. It shares no code and no library with `hil`.

A polynomial is a list of Python integers or fractions, with the constant first.
"""

import math
from fractions import Fraction
from itertools import pairwise, zip_longest


def times(first, second):
    product = [0] * (len(first) + len(second) - 1)
    for i, a in enumerate(first):
        for j, b in enumerate(second):
            product[i + j] += a * b
    return product


def plus(first, second):
    return [a + b for a, b in zip_longest(first, second, fillvalue=0)]


def whole(polynomial):
    """The polynomial times a positive number that makes each coefficient an integer."""
    fractions = [Fraction(value) for value in polynomial]
    scale = math.lcm(*(value.denominator for value in fractions))
    return [int(value * scale) for value in fractions]


def mirrored(polynomial):
    return [value * (-1) ** power for power, value in enumerate(polynomial)]


def is_hurwitz(denominator):
    """Routh's test, with each row divided by its greatest common divisor."""
    highest_first = denominator[::-1]
    upper, lower = highest_first[::2], highest_first[1::2]
    while lower:
        if upper[0] <= 0 or lower[0] <= 0:
            return False
        row = [lower[0] * a - upper[0] * b for a, b in zip_longest(upper[1:], lower[1:], fillvalue=0)]
        common = math.gcd(*row) or 1
        upper, lower = lower, [value // common for value in row]
    return True


def shifted(polynomial):
    """p(x + 1)."""
    result = list(polynomial)
    for first in range(len(result) - 1):
        for index in range(len(result) - 2, first - 1, -1):
            result[index] += result[index + 1]
    return result


def dips_below_zero(polynomial, depth=0):
    """Whether p(x) < 0 for some x > 0. The half-line is split at 1 until Descartes' rule of signs decides."""
    signs = [value > 0 for value in polynomial if value]
    if not (signs[0] and signs[-1]):
        return True
    if all(a == b for a, b in pairwise(signs)):
        return False
    assert depth < 900 and sum(polynomial), "it touches zero at a positive frequency, which no law here does"
    # Scaling x by a power of two puts the geometric mean of the roots at 1, so each split halves them.
    used = [power for power, value in enumerate(polynomial) if value]
    polynomial = polynomial[used[0] : used[-1] + 1]
    degree = len(polynomial) - 1
    bits = round((polynomial[0].bit_length() - polynomial[-1].bit_length()) / degree)
    scaled = [
        value << (bits * power if bits > 0 else -bits * (degree - power)) for power, value in enumerate(polynomial)
    ]
    return any(dips_below_zero(shifted(half), depth + 1) for half in (scaled, scaled[::-1]))


def exact_verdict(numerator, denominator):
    """The verdict on a law with a positive leading coefficient in its denominator, and no pole on the axis."""
    numerator, denominator = whole(numerator), whole(denominator)
    if not is_hurwitz(denominator):
        return "not-passive"
    # Re G(iω) has the sign of the even part of N(s)·D(−s), which is a polynomial in ω².
    real_part = mirrored(times(numerator, mirrored(denominator))[::2])
    order = len(denominator) - 1
    if dips_below_zero(real_part):
        return "not-passive"
    strict_at_infinity = any(real_part[order - 1 :])
    return "spr" if real_part[0] > 0 and strict_at_infinity else "positive-real"
