"""Suggest changes that may make a law pass verification. Each change is verified before the user sees it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hil.config.controller import Channel
from hil.control.poles import examine_poles
from hil.control.response import response, telling_frequencies
from hil.control.system import realise

_SHARES = (1e-3, 1e-1)  # the margins to aim for, as shares of the largest |G|, the smallest first
_MOST_SHOWN = 5  # the advice prints a numerator only if it has at most this many coefficients


class Remedy(NamedTuple):
    """A change to a law: new values for some of its config keys, and a sentence that advises the change."""

    settings: dict[str, Any]
    advice: str


def candidates(channel: Channel, margin: float) -> Iterator[Remedy]:
    """Yield possible remedies, each of which adds a larger constant to G(s) than the one before.

    `margin` is the present minimum of Re G. Nothing is yielded if the law has a pole that is not stable, because adding
    a constant does not move a pole.
    """
    system = realise(channel).balanced()
    if examine_poles(system).frequency is None:
        size = float(np.abs(response(system, telling_frequencies(system))).max())
        for share in _SHARES if 0 < size < math.inf else ():
            yield raised_by(channel, _rounded_up(max(-margin, 0.0) + share * size))


def raised_by(channel: Channel, constant: float) -> Remedy:
    """Return the remedy that adds `constant` to G(s), and sets a negative k to zero.

    The remedy uses the form in which the channel was given: matrices or a transfer function.
    """
    settings: dict[str, Any] = {"k": 0.0} if channel.k < 0 else {}
    steps = ["set k = 0"] if channel.k < 0 else []
    if constant and channel.numerator is None:
        settings["d"] = float(f"{(channel.d or 0.0) + constant:.12g}")
        steps.append(f"set d = {settings['d']!r}")
    elif constant:
        numerator = np.polyadd(channel.numerator or (), constant * np.array(channel.denominator)).tolist()
        if len(numerator) <= _MOST_SHOWN:
            numerator = [float(f"{value:.12g}") for value in numerator]
            steps.append(f"set numerator = {numerator!r}, which adds {constant:g} to G")
        else:
            steps.append(f"add {constant:g} times the denominator to the numerator")
        settings["numerator"] = numerator
    return Remedy(settings, f"it passes if you {' and '.join(steps)}")


def _rounded_up(value: float) -> float:
    """Round up to two significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.2g}")
