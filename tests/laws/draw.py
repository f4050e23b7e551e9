"""Seeded laws, each a constant plus a sum of sections, and the forms in which a user may give them."""

from fractions import Fraction
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg

import hil
from tests.laws.exact import exact_verdict, plus, times

FAMILIES = ("lags", "band-passes", "resonances", "resonances and a lag", "one sign flipped", "leading resonances")
FORMS = ("transfer function", "modal", "companion", "rotated")


class Law(NamedTuple):
    family: str
    d: float
    lags: tuple
    """(c, p) for each c/(s + p)."""
    resonances: tuple
    """(c₁, c₂, r, ω) for each (c₁·s + c₂·ω)/(s² + r·s + ω²)."""


def draw(seed):
    """Frequencies lie between 10 Hz and 10 kHz. Every second law of a family has a feedthrough."""
    random = np.random.default_rng(seed)
    family, turn = FAMILIES[seed % len(FAMILIES)], seed // len(FAMILIES)
    gain = 10 ** random.uniform(-6, 1)

    def frequencies(count):
        evenly = random.random() < 0.3
        return 2 * np.pi * (np.geomspace(10, 1e4, count) if evenly else 10 ** random.uniform(1, 4, count))

    def size():
        return gain * 10 ** random.uniform(-1, 1)

    lags = [(size() * p, p) for p in frequencies({"lags": random.integers(1, 9)}.get(family, int("lag" in family)))]
    count = {"lags": 0, "band-passes": random.integers(1, 5)}.get(family, 1 + turn // 2 % 30)
    resonances = []
    for omega in frequencies(count):
        r = 2 * omega * 10 ** random.uniform(*((-1, 0.3) if family == "band-passes" else (-2.5, -1)))
        peak = size()
        lead = random.uniform(0, 0.2) if family == "leading resonances" else 0.0
        resonances.append((peak * r, peak * r * lead, r, omega))
    if family == "one sign flipped":
        c, _, r, omega = resonances.pop(random.integers(count))
        resonances.append((-c * 10 ** random.uniform(-2, 0), 0.0, r, omega))
    return Law(family, turn % 2 * gain * 10 ** random.uniform(-3, 0), tuple(lags), tuple(resonances))


def multiplied_out(law, number):
    """The numerator and the denominator, with the constant first, in the arithmetic of the type `number`."""
    terms = [([number(c)], [number(p), 1]) for c, p in law.lags]
    for section in law.resonances:
        first, second, r, omega = map(number, section)
        terms.append(([second * omega, first], [omega * omega, r, 1]))

    def added(one, other):
        return plus(times(one[0], other[1]), times(other[0], one[1])), times(one[1], other[1])

    return reduce(added, terms, ([number(law.d)], [1]))


@lru_cache(maxsize=1)
def modal_verdict(law):
    return exact_verdict(*multiplied_out(law, Fraction))


def in_form(law, form, seed):
    """Return the keys of a channel, and the exact verdict on the numbers in them.

    A rotation rounds every entry, so that form's verdict is the modal one's.
    """
    if form in ("modal", "rotated"):
        blocks = [[[-p]] for _, p in law.lags] + [[[-r, -omega], [omega, 0]] for *_, r, omega in law.resonances]
        A = scipy.linalg.block_diag(*blocks)
        b = np.array([1.0] * len(law.lags) + [1.0, 0.0] * len(law.resonances))
        c = np.array([c for c, _ in law.lags] + [c for section in law.resonances for c in section[:2]])
        if form == "rotated":
            turn = np.linalg.qr(np.random.default_rng(seed).normal(size=A.shape))[0]
            A, b, c = turn @ A @ turn.T, turn @ b, turn @ c
        return {"A": A, "b": b, "c": c, "d": law.d}, modal_verdict(law)

    if form == "transfer function":
        numerator, denominator = multiplied_out(law, float)
        channel = {"numerator": numerator[::-1], "denominator": [float(value) for value in denominator[::-1]]}
        return channel, exact_verdict(numerator, denominator)

    rest, denominator = multiplied_out(law._replace(d=0.0), float)
    order = len(denominator) - 1
    A = np.vstack([-np.array(denominator[-2::-1]), np.eye(order - 1, order)])
    numerator = plus(map(Fraction, rest), [Fraction(law.d) * Fraction(value) for value in denominator])
    channel = {"A": A, "b": np.eye(order)[0], "c": rest[order - 1 :: -1], "d": law.d}
    return channel, exact_verdict(numerator, denominator)


def judge(channel):
    return hil.verify(hil.Config().updated({"controller.angle": channel})).channels["angle"]


def compare(seed):
    """For each form of one law: the form, the exact verdict, and the verdict of `hil`."""
    found = []
    for form in FORMS:
        channel, exact = in_form(draw(seed), form, seed)
        try:
            found.append((form, exact, judge(channel).verdict))
        except hil.HilError:
            found.append((form, exact, "refused"))
    return found
